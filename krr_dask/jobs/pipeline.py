"""A job's stages: ingest, split, fit, evaluate, refit, publish and predict."""

from __future__ import annotations

import hashlib
import logging
import re
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict
from functools import partial
from typing import Any

from krr_dask.arrays import AnyArray
from krr_dask.estimators import persistence
from krr_dask.estimators.base import KernelModel
from krr_dask.features.refusal import Refusal
from krr_dask.formats import model_copies
from krr_dask.jobs import model_access, report, splitting
from krr_dask.jobs.comparison import DEFAULT_MAX_REGRESSION, Comparison
from krr_dask.jobs.contest import Contest
from krr_dask.jobs.evaluation import evaluate
from krr_dask.jobs.fitting import fit_dataset, make_estimator, summary
from krr_dask.jobs.ingesting import Ingest
from krr_dask.jobs.intake import Intake
from krr_dask.jobs.job_file import GAPS, THRESHOLDS, read_options, uncertainty
from krr_dask.jobs.ledger import Ledger, digest
from krr_dask.jobs.predicting import origin_of, predict_to_file
from krr_dask.jobs.publishing import Publisher
from krr_dask.jobs.versions import MODEL, REPORT
from krr_dask.once import Once
from krr_dask.storage import Location
from krr_dask.tables import Dataset, open_dataset
from krr_dask.tables.read.files import is_web, source_fingerprint

logger = logging.getLogger("krr_dask")

# Changing one of these continues the fit from its checkpoint.
BUDGETS = ("tol", "max_passes", "max_time")
EVALUATED = "evaluated.zarr"
REFITTED = (
    " The published model is fitted again with the test rows too, so it has no scores of its own."
)


def _file_digest(path: Location) -> str:
    return hashlib.sha256(path.read()).hexdigest()


@contextmanager
def _naming_keys(table: str) -> Iterator[None]:
    try:
        yield
    except Refusal as refusal:
        raise Refusal(
            f"{refusal} In the job file, that is under [{table}]: {refusal.as_keys()}"
        ) from None


class Pipeline:
    """One run of a job. `start_cluster` is called only by a stage that has work for one."""

    def __init__(self, job: dict[str, Any], start_cluster: Callable[[], object]) -> None:
        self.job, self.start_cluster = job, start_cluster
        self.options = job.get("storage_options")
        self.ledger = Ledger(self._at(job["workdir"]))
        self.publisher = Publisher(job)
        self.contest = Contest(job, self.publisher)
        self.source = job.get("dataset") or self._own("dataset.zarr")
        self.candidate, self.report = self._own(MODEL), self._own(REPORT)
        # With a refit, the model that was evaluated is not the one that is published.
        self.evaluated = self._own(EVALUATED) if job.get("refit") else self.candidate
        self._split_keys: Once[splitting.Keys | None] = Once()

    def _own(self, name: str) -> str:
        return f"{self.job['workdir'].rstrip('/')}/{name}"

    def _at(self, url: str) -> Location:
        return Location(url, self.options)

    def _dataset(self, name: str) -> Dataset:
        return open_dataset(self._own(f"{name}.zarr"), self.options)

    def _model(self, url: str) -> KernelModel:
        return persistence.load(url, storage_options=self.options)

    def run(self) -> dict[str, Any]:
        job, stage = self.job, self.ledger.stage
        self._check_destinations()
        self.publisher.finish()
        result: dict[str, Any] = {"stages": self.ledger.actions}
        inputs: object = None
        if "ingest" in job:
            inputs = (
                Ingest(job, self.source).settings,
                source_fingerprint(job["ingest"]["sources"], self.options),
            )
            result["ingest"], _ = stage(
                "ingest", inputs, self._ingest, lambda: self._dataset("dataset").fingerprint
            )
        dataset = open_dataset(self.source, self.options)
        self._check_kind(dataset)
        # The times or groups need not be in the dataset, and then its fingerprint misses them.
        origin = [inputs] if job["split"].get("time") or job["split"].get("group") else []
        # A plain Zarr group has no fingerprint, so it is split again. The parts have their own.
        result["split"], (train, test) = stage(
            "split",
            (job["split"], dataset.fingerprint or uuid.uuid4().hex, *origin),
            partial(self._split, dataset),
            lambda: [self._dataset(name).fingerprint for name in ("train", "test")],
        )
        result["fit"], model = stage(
            "fit",
            (job["model"], train),
            partial(self._fit, dataset, result["split"], train),
            lambda: model_copies.checked_fingerprint(self._at(self.evaluated)),
        )
        draft = digest(model, test)
        refit_inputs = job["model"], train, test
        is_settled = self.contest.is_settled(self._drafts(model, refit_inputs))
        rival = self.contest.rival_of(draft, is_settled)
        result["metrics"], page = stage(
            "evaluate",
            (model, test, *["refit"] * job.get("refit", False), *filter(None, [rival])),
            partial(self._evaluate, result["split"], draft, rival),
            lambda: _file_digest(self._at(self.report)),
        )
        result["failed_thresholds"] = self._failed_thresholds(result["metrics"])
        if comparison := self.contest.comparison():
            result["comparison"] = asdict(comparison)
            if not is_settled:
                result["failed_thresholds"] += self._regressions(comparison)
        if result["failed_thresholds"]:
            places = {"model": self.evaluated, "report": self.report}
            result |= {"published": False} | {k: str(self._at(url)) for k, url in places.items()}
        else:
            if job.get("refit"):
                result["refit"], model = stage(
                    "refit",
                    refit_inputs,
                    partial(self._refit, dataset, digest(train, test)),
                    lambda: model_copies.checked_fingerprint(self._at(self.candidate)),
                )
            result |= self._decide(model, page, result["metrics"])
        published = model if result["published"] else self.publisher.checked_fingerprint()
        if "predict" in job and published:
            sources, output = job["predict"]["sources"], job["predict"]["output"]
            inputs = job["predict"], published, self._state_of(sources)
            result["predict"], _ = stage(
                "predict", inputs, self._predict, partial(self._state_of, [output])
            )
        elif "predict" in job:
            logger.warning("No model has been published yet, so nothing is predicted.")
        return result

    def _drafts(self, evaluated: str, refit_inputs: object) -> set[str]:
        """The fingerprints of the evaluated model and, if it has one yet, of its refit."""
        if self.ledger.actions["fit"] == "skipped" and self.ledger.has_done("refit", refit_inputs):
            return {evaluated, self._fingerprint(self.candidate) or evaluated}
        return {evaluated}

    def _fingerprint(self, url: str) -> str | None:
        with suppress(*model_copies.DAMAGE, KeyError):
            return model_access.fingerprint(self._at(url))
        return None

    def _regressions(self, comparison: Comparison) -> list[str]:
        if comparison.warning and self.ledger.actions["evaluate"] == "done":
            logger.warning("%s", comparison.warning)
        given = self.job["publish"].get("max_regression")
        if (found := comparison.shortfall(given)) is None:
            return []
        limit = DEFAULT_MAX_REGRESSION if given is None else given
        return [f"{found}, and max_regression is {limit:g}. --allow-worse publishes it even so."]

    def _failed_thresholds(self, metrics: dict[str, float]) -> list[str]:
        publish = self.job["publish"]
        return [
            f"{metric} is {value:.6g}, and {key} is {publish[key]:g}"
            for key, metric in THRESHOLDS.items()
            if key in publish
            for value in [metrics[metric]]
            if not (value <= publish[key] if key.startswith("max") else value >= publish[key])
        ]

    def _decide(self, model: str, page: str, metrics: dict[str, float]) -> dict[str, Any]:
        """Publish the draft, unless it was rolled back."""
        publish, result = self.job["publish"], dict[str, Any](published=True)
        places = self.candidate, self.report
        self.publisher.withdrawals.update()
        if number := self.publisher.withdrawals.number_of(self._model(self.candidate), model):
            result |= {"published": False, "withdrawn": number}
            logger.warning(
                "This model is version %d, which was rolled back, so it is not published again.",
                number,
            )
        else:
            inputs = model, page, (publish["model"], publish.get("report"))
            work = partial(self._publish, model, metrics)
            result["version"], _ = self.ledger.stage("publish", inputs, work, self._published)
            places = publish["model"], publish.get("report", self.report)
        return result | {"model": str(self._at(places[0])), "report": str(self._at(places[1]))}

    def _check_destinations(self) -> None:
        """Refuse now what would otherwise fail after the fit."""
        publish = self.job["publish"]
        for ours, theirs, check in (
            (self.candidate, publish["model"], model_copies.check_writable),
            (self.evaluated, publish["model"], model_copies.check_writable),
            (self.report, publish.get("report"), report.check_writable),
        ):
            if theirs and str(self._at(theirs)) == str(self._at(ours)):
                raise ValueError(f"{self._at(ours)} is the job's own draft. Publish elsewhere.")
            for url in filter(None, (ours, theirs)):
                check(self._at(url))

    def _check_kind(self, dataset: Dataset) -> None:
        """Refuse keys that are for the other kind of model."""
        model = make_estimator(self.job["model"], len(dataset.X), dataset.classes is not None)
        is_classifier = hasattr(model, "class_weight")
        for key in THRESHOLDS.keys() & self.job["publish"].keys():
            if (key == "min_accuracy") != is_classifier:
                kind = "classifier" if is_classifier else "regressor"
                raise ValueError(f"publish.{key} does not apply to a {kind}.")
        uncertainty(self.job).check(model)

    def _ingest(self) -> dict[str, Any]:
        with _naming_keys("ingest"):
            return Ingest(self.job, self.source).run()

    @property
    def _sides(self) -> splitting.Split:
        return splitting.Split(**self.job["split"])

    def _keys(self, dataset: Dataset) -> splitting.Keys | None:
        """The time or the group of each row, if the split is by one."""
        split = self._sides

        def read() -> splitting.Keys | None:
            if not (names := split.time or split.group):
                return None
            if "ingest" in self.job:
                return Ingest(self.job, self.source).keys(split, dataset)
            key = "split.time" if split.time else "split.group"
            return splitting.keys_from_features(names, dataset, key)

        return self._split_keys.get(read)

    def _split(self, dataset: Dataset) -> dict[str, int | str]:
        sides, keys = self._sides, self._keys(dataset)
        return splitting.write_sides(
            sides, dataset, keys, lambda name: self._own(f"{name}.zarr"), self.options
        )

    def _fit(self, dataset: Dataset, sides: dict[str, Any], train: str) -> dict[str, Any]:
        keys = self._keys(dataset)
        values = (
            None if keys is None else splitting.training_keys(self._sides, dataset, keys, sides)
        )
        return self._fit_to(self.evaluated, self._dataset("train"), values, "checkpoint", train)

    def _refit(self, dataset: Dataset, rows: str) -> dict[str, Any]:
        values = None if (keys := self._keys(dataset)) is None else keys.values
        return self._fit_to(self.candidate, dataset, values, "refit-checkpoint", rows)

    def _fit_to(
        self, url: str, dataset: Dataset, keys: AnyArray | None, prefix: str, rows: str
    ) -> dict[str, Any]:
        """Its checkpoint's name begins with `prefix`. `rows` is a fingerprint of the dataset."""
        settings = self.job["model"]
        current = f"{prefix}-" + digest(
            rows, {k: v for k, v in settings.items() if k not in BUDGETS}
        )
        checkpoint = {"checkpoint": self._own(current), "storage_options": self.options}
        self.start_cluster()
        row_split = {"time" if self._sides.time else "groups": keys}
        earlier = self._earlier_model(url)
        model = fit_dataset(dataset, settings | checkpoint, keys=row_split, earlier=earlier)
        model_copies.make_writable(self._at(url))
        model.save(url, storage_options=self.options)
        if url == self.candidate:
            draft, trained = model_access.fingerprint(self._at(url)), self.contest.trained_rows
            trained.write(draft, dataset)
            kept = (version.model for version in self.publisher.versions.all())
            trained.keep_only({draft, self.publisher.mark(), *kept})
        workdir = self._at(self.job["workdir"])
        for name in workdir.names():
            if re.fullmatch(f"{prefix}-[0-9a-f]{{32}}", name) and name != current:
                (workdir / name).remove()
        return summary(model)

    def _earlier_model(self, url: str) -> KernelModel | None:
        """The one to start from, if the sources have only grown.

        A model that is to be tested starts from none that was fitted on its test rows.
        """
        source = open_dataset(self.source, self.options)
        if not source.provenance.get("has_grown"):
            return None
        start = self.job["publish"]["model"] if url == self.candidate else self.evaluated
        with suppress(*model_copies.DAMAGE):
            model_copies.checked_fingerprint(self._at(start))
            return self._model(start)
        return None

    def _evaluate(self, sides: dict[str, Any], draft: str, rival: str | None) -> dict[str, float]:
        self.start_cluster()
        model, test = self._model(self.evaluated), self._dataset("test")
        evaluation = evaluate(model, test)
        comparison = self.contest.hold(draft, rival, model, evaluation, test)
        split = self._sides.describe(sides) + REFITTED * self.job.get("refit", False)
        page = report.render(model, evaluation, self._dataset("train"), split, comparison)
        self._at(self.report).write(page.encode())
        return evaluation.metrics

    def _publish(self, draft: str, metrics: dict[str, float]) -> int | None:
        number = self.publisher.publish(draft, metrics)
        if number is None:
            self.contest.record_scores(draft, metrics)
        return number

    def _predict(self) -> dict[str, Any]:
        settings = self.job["predict"]
        intake = Intake(
            options=read_options(self.job, "predict"),
            skip_invalid=settings.get("keep_invalid", False),
            **{key: value for key, value in settings.items() if key in GAPS},
        )
        self.start_cluster()
        model = persistence.load(self.job["publish"]["model"], storage_options=self.options)
        origin = origin_of(self._at(self.job["publish"]["model"]), self.publisher.number())
        with _naming_keys("predict"):
            ids, wanted = settings.get("id", ()), uncertainty(self.job)
            sources, output = settings["sources"], settings["output"]
            return predict_to_file(model, sources, output, ids, intake, wanted, origin)

    def _state_of(self, urls: list[str]) -> str:
        """A fingerprint of tables, or of a Zarr group by its root, which is written last."""
        if len(urls) == 1 and not is_web(urls[0]) and (self._at(urls[0]) / "zarr.json").exists():
            urls = [f"{urls[0].rstrip('/')}/zarr.json"]
        return source_fingerprint(urls, self.options)

    def _published(self) -> list[str | None]:
        publish = self.job["publish"]
        page = _file_digest(self._at(publish["report"])) if "report" in publish else None
        return [model_copies.checked_fingerprint(self._at(publish["model"])), page]

"""A job's stages: ingest, split, fit, evaluate, refit, publish and predict.

Each stage tells the ledger its inputs, its work and its outputs. The inputs are digested as they
stand here, so a change to their order or form would redo that stage of every finished job.
"""

from __future__ import annotations

import hashlib
import logging
import re
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict
from functools import cached_property
from typing import Any

from sklearn.base import is_classifier

from krr_dask.arrays import AnyArray
from krr_dask.estimators import persistence
from krr_dask.estimators.base import KernelModel
from krr_dask.formats import model_copies, store
from krr_dask.formats.model_copies import DAMAGE
from krr_dask.jobs import report, splitting
from krr_dask.jobs.comparison import DEFAULT_MAX_REGRESSION, Comparison
from krr_dask.jobs.comparison_log import ComparisonLog
from krr_dask.jobs.evaluation import evaluate
from krr_dask.jobs.fitting import chosen_kernel, fit_dataset, make_estimator, summary
from krr_dask.jobs.ingesting import IngestedFiles
from krr_dask.jobs.job_schema import CLASS_THRESHOLDS, Job, PredictSection
from krr_dask.jobs.ledger import FinishedStage, Ledger, digest
from krr_dask.jobs.predicting import origin_of, predict_to_file
from krr_dask.jobs.publishing import Publisher
from krr_dask.jobs.trained_rows import TrainedRows
from krr_dask.jobs.workdir import MODEL, REPORT, Workdir
from krr_dask.tables import Dataset, open_dataset
from krr_dask.tables.read.files import is_web, source_fingerprint
from krr_dask.tables.refusal import Refusal

logger = logging.getLogger("krr_dask")

# Changing one of these continues the fit from its checkpoint.
BUDGETS = ("tol", "max_passes", "max_time")
EVALUATED = "evaluated.zarr"
REFITTED = (
    " The published model is fitted again with the test rows too, so it has no scores of its own."
)


class JobRun:
    """One run of a job. `start_cluster` is called only by a stage that has work for one."""

    def __init__(self, job: Job, start_cluster: Callable[[], object]) -> None:
        self.job = job
        self.start_cluster = start_cluster
        self.workdir = Workdir(job.workdir, job.storage_options)
        self.ledger = Ledger(self.workdir.folder)
        self.publisher = Publisher(job)
        self.comparisons = ComparisonLog(self.workdir, self.publisher)
        self.ingested = None
        if job.ingest:
            self.ingested = IngestedFiles(
                job.ingest, chosen_kernel(job.model.given()), self.workdir
            )
        self.report_url = self.workdir.url_of(REPORT)
        self.draft_url = self.workdir.url_of(MODEL)
        # With a refit, the model that is evaluated is not the draft that is published.
        self.evaluated_url = self.workdir.url_of(EVALUATED) if job.refit else self.draft_url

    def run(self) -> dict[str, Any]:
        """Returns what the command prints."""
        self._check_destinations()
        self.publisher.finish()
        result: dict[str, Any] = {"stages": self.ledger.actions}

        if self.ingested:
            result["ingest"] = self.ingest(self.ingested).result
        self._check_kind()
        split = self.split()
        result["split"] = split.result
        fit = self.fit(split)
        result["fit"] = fit.result

        was_published = self._was_published(fit, split)
        evaluation = self.evaluate(fit, split, was_published)
        result["metrics"] = evaluation.result
        result["failed_thresholds"] = self._failed_thresholds(evaluation.result)
        if comparison := self.comparisons.latest():
            result["comparison"] = asdict(comparison)
            if not was_published:
                result["failed_thresholds"] += self._regressions(comparison)

        draft = fit
        if result["failed_thresholds"]:
            result |= {"published": False} | self._places(self.evaluated_url, self.report_url)
        else:
            if self.job.refit:
                draft = self.refit(split)
                result["refit"] = draft.result
            result |= self._publish_unless_withdrawn(draft, evaluation)

        published = draft.outputs if result["published"] else self.publisher.checked_fingerprint()
        if self.job.predict and published:
            result["predict"] = self.predict(self.job.predict, published).result
        elif self.job.predict:
            logger.warning("No model has been published yet, so nothing is predicted.")
        return result

    # The stages

    def ingest(self, ingested: IngestedFiles) -> FinishedStage:
        def work() -> dict[str, Any]:
            with _naming_keys("ingest"):
                return ingested.update()

        def outputs() -> str | None:
            return self.workdir.dataset("dataset").fingerprint

        return self.ledger.stage("ingest", ingested.inputs, work, outputs)

    def split(self) -> FinishedStage:
        """Its outputs are the fingerprints of the training set and the test set."""
        split = self.job.split
        # A plain Zarr group has no fingerprint, so it is split again. The sides have their own.
        inputs: list[object] = [split.settings(), self._dataset.fingerprint or uuid.uuid4().hex]
        if split.key_columns:
            # The times or groups need not be in the dataset, and then its fingerprint misses them.
            inputs.append(self.ingested.inputs if self.ingested else None)

        def work() -> dict[str, int | str]:
            return splitting.write_sides(split, self._dataset, self._split_keys, self.workdir)

        def outputs() -> list[str | None]:
            return [self.workdir.dataset(side).fingerprint for side in ("train", "test")]

        return self.ledger.stage("split", inputs, work, outputs)

    def fit(self, split: FinishedStage) -> FinishedStage:
        """Its output is the fingerprint of the model to evaluate."""
        train, _ = split.outputs

        def work() -> dict[str, Any]:
            keys = None
            if self._split_keys:
                keys = splitting.training_keys(
                    self.job.split, self._dataset, self._split_keys, split.result
                )
            dataset = self.workdir.dataset("train")
            return self._fit_and_save(self.evaluated_url, dataset, keys, "checkpoint", train)

        def outputs() -> str:
            return self._checked_fingerprint(self.evaluated_url)

        return self.ledger.stage("fit", (self.job.model.settings(), train), work, outputs)

    def evaluate(
        self, fit: FinishedStage, split: FinishedStage, was_published: bool
    ) -> FinishedStage:
        """Its result is the metrics, and its output the digest of the report."""
        _, test = split.outputs
        candidate = digest(fit.outputs, test)
        rival = self.comparisons.rival_of(candidate, was_published)
        inputs = [fit.outputs, test]
        if self.job.refit:
            inputs.append("refit")
        if rival:
            inputs.append(rival)
        if {"max_log_loss", "min_auc"} & self.job.publish.thresholds().keys():
            inputs.append("probabilities")  # an earlier release's result has no such scores

        def work() -> dict[str, float]:
            self.start_cluster()
            model = self._load(self.evaluated_url)
            test_set = self.workdir.dataset("test")
            train_set = self.workdir.dataset("train")
            evaluation = evaluate(model, test_set, train=train_set)
            comparison = self.comparisons.compare(candidate, rival, model, evaluation, test_set)
            about_split = splitting.describe(self.job.split, split.result)
            if self.job.refit:
                about_split += REFITTED
            page = report.render(model, evaluation, train_set, about_split, comparison)
            self.workdir.locate(self.report_url).write(page.encode())
            return evaluation.metrics

        def outputs() -> str:
            return self._file_digest(self.report_url)

        return self.ledger.stage("evaluate", inputs, work, outputs)

    def refit(self, split: FinishedStage) -> FinishedStage:
        """On all rows. Its output is the fingerprint of the draft."""

        def work() -> dict[str, Any]:
            keys = self._split_keys.values if self._split_keys else None
            rows = digest(*split.outputs)
            return self._fit_and_save(self.draft_url, self._dataset, keys, "refit-checkpoint", rows)

        def outputs() -> str:
            return self._checked_fingerprint(self.draft_url)

        return self.ledger.stage("refit", self._refit_inputs(split), work, outputs)

    def publish(self, draft: FinishedStage, evaluation: FinishedStage) -> FinishedStage:
        """Its result is the number of the version, if the job keeps versions."""
        publish = self.job.publish
        inputs = draft.outputs, evaluation.outputs, (publish.model, publish.report)

        def work() -> int | None:
            number = self.publisher.publish(draft.outputs, evaluation.result)
            if number is None:
                self.comparisons.record_scores(draft.outputs, evaluation.result)
            return number

        def outputs() -> list[str | None]:
            page = self._file_digest(publish.report) if publish.report else None
            return [self._checked_fingerprint(publish.model), page]

        return self.ledger.stage("publish", inputs, work, outputs)

    def predict(self, section: PredictSection, published: str) -> FinishedStage:
        """`published` is the fingerprint of the published model."""
        inputs = section.given(), published, self._state_of(section.sources)

        def work() -> dict[str, Any]:
            self.start_cluster()
            model = self._load(self.job.publish.model)
            origin = origin_of(self.publisher.model, self.publisher.current_number())
            intake = section.intake(self.job.storage_options)
            wanted = section.uncertainty()
            with _naming_keys("predict"):
                return predict_to_file(
                    model, section.sources, section.output, section.id, intake, wanted, origin
                )

        def outputs() -> str:
            return self._state_of([section.output])

        return self.ledger.stage("predict", inputs, work, outputs)

    # What is refused before the fit, and would otherwise fail after it

    def _check_destinations(self) -> None:
        publish = self.job.publish
        for draft_url, published_url, check_writable in (
            (self.draft_url, publish.model, model_copies.check_writable),
            (self.evaluated_url, publish.model, model_copies.check_writable),
            (self.report_url, publish.report, report.check_writable),
        ):
            draft = self.workdir.locate(draft_url)
            check_writable(draft)
            if published_url:
                published = self.workdir.locate(published_url)
                if str(published) == str(draft):
                    raise ValueError(f"{draft} is the job's own draft. Publish elsewhere.")
                check_writable(published)

    def _check_kind(self) -> None:
        """Refuse keys that are for the other kind of model."""
        has_classes = self._dataset.classes is not None
        model = make_estimator(self.job.model.settings(), len(self._dataset.X), has_classes)
        for key in self.job.publish.thresholds():
            if is_classifier(model) and key not in CLASS_THRESHOLDS:
                raise ValueError(f"publish.{key} does not apply to a classifier.")
            if not is_classifier(model) and key in CLASS_THRESHOLDS:
                raise ValueError(
                    f"publish.{key} does not apply to a regressor. If the target's numbers are "
                    "labels, such as 0 and 1, set model.classify = true."
                )
        if self.job.predict:
            self.job.predict.uncertainty().check(model)

    # Fitting

    @cached_property
    def _dataset(self) -> Dataset:
        """Of all rows. It is first asked for after the ingest."""
        url = self.job.dataset or self.workdir.dataset_url("dataset")
        return open_dataset(url, self.job.storage_options)

    @cached_property
    def _split_keys(self) -> splitting.SplitKeys | None:
        """The time or the group of each row, if the split is by one."""
        split = self.job.split
        if not split.key_columns:
            return None
        if self.ingested:
            return self.ingested.split_keys(split, self._dataset)
        key = "split.time" if split.time else "split.group"
        return splitting.keys_from_features(split.key_columns, self._dataset, key)

    def _refit_inputs(self, split: FinishedStage) -> object:
        return self.job.model.settings(), *split.outputs

    def _fit_and_save(
        self, url: str, dataset: Dataset, keys: AnyArray | None, prefix: str, rows: str
    ) -> dict[str, Any]:
        """Its checkpoint's name begins with `prefix`. `rows` is a fingerprint of the dataset."""
        settings = self.job.model.settings()
        problem = {key: value for key, value in settings.items() if key not in BUDGETS}
        checkpoint = f"{prefix}-{digest(rows, problem)}"
        settings["checkpoint"] = self.workdir.url_of(checkpoint)
        settings["storage_options"] = self.job.storage_options
        keyword = "time" if self.job.split.time else "groups"

        self.start_cluster()
        model = fit_dataset(dataset, settings, keys={keyword: keys}, earlier=self._warm_start(url))
        model_copies.make_writable(self.workdir.locate(url))
        model.save(url, storage_options=self.job.storage_options)

        if url == self.draft_url:
            self._record_trained_rows(dataset)
        for name in self.workdir.folder.names():
            if re.fullmatch(f"{prefix}-[0-9a-f]{{32}}", name) and name != checkpoint:
                (self.workdir.folder / name).remove()
        return summary(model)

    def _warm_start(self, url: str) -> KernelModel | None:
        """The model from which the fit for `url` starts, if the sources have only grown.

        A model that is to be tested starts from none that was fitted on its test rows.
        """
        if not self._dataset.provenance.get("has_grown"):
            return None
        earlier_url = self.job.publish.model if url == self.draft_url else self.evaluated_url
        with suppress(*DAMAGE):
            self._checked_fingerprint(earlier_url)
            return self._load(earlier_url)
        return None

    def _record_trained_rows(self, dataset: Dataset) -> None:
        draft = store.fingerprint(self.workdir.locate(self.draft_url))
        trained_rows = TrainedRows(self.workdir.folder)
        trained_rows.write(draft, dataset)
        kept = [version.model for version in self.publisher.versions.all()]
        trained_rows.keep_only({draft, self.publisher.fingerprint(), *kept})

    # Deciding whether to publish

    def _was_published(self, fit: FinishedStage, split: FinishedStage) -> bool:
        """Whether the evaluated model or its refit is published, or has been."""
        drafts = [fit.outputs]
        is_refitted = self.ledger.has_done("refit", self._refit_inputs(split))
        if self.ledger.actions["fit"] == "skipped" and is_refitted:
            with suppress(*DAMAGE, KeyError):
                drafts.append(store.fingerprint(self.workdir.locate(self.draft_url)))
        return any(self.publisher.has_published(draft) for draft in drafts)

    def _failed_thresholds(self, metrics: dict[str, float]) -> list[str]:
        failures = []
        for key, limit in self.job.publish.thresholds().items():
            bound, _, metric = key.partition("_")
            if metric not in metrics:
                failures.append(f"the test rows give no {metric}, and {key} is {limit:g}")
                continue
            value = metrics[metric]
            is_met = value <= limit if bound == "max" else value >= limit
            if not is_met:
                failures.append(f"{metric} is {value:.6g}, and {key} is {limit:g}")
        return failures

    def _regressions(self, comparison: Comparison) -> list[str]:
        if comparison.warning and self.ledger.actions["evaluate"] == "done":
            logger.warning("%s", comparison.warning)
        given = self.job.publish.max_regression
        shortfall = comparison.shortfall(given)
        if shortfall is None:
            return []
        limit = DEFAULT_MAX_REGRESSION if given is None else given
        advice = "--allow-worse publishes it even so."
        return [f"{shortfall}, and max_regression is {limit:g}. {advice}"]

    def _publish_unless_withdrawn(
        self, draft: FinishedStage, evaluation: FinishedStage
    ) -> dict[str, Any]:
        withdrawals = self.publisher.withdrawals
        withdrawals.update()
        if number := withdrawals.number_of(self._load(self.draft_url), draft.outputs):
            logger.warning(
                "This model is version %d, which was rolled back, so it is not published again.",
                number,
            )
            places = self._places(self.draft_url, self.report_url)
            return {"published": False, "withdrawn": number} | places
        version = self.publish(draft, evaluation).result
        places = self._places(self.job.publish.model, self.job.publish.report or self.report_url)
        return {"published": True, "version": version} | places

    # The job's files

    def _places(self, model_url: str, report_url: str) -> dict[str, str]:
        """For the result, without any credentials."""
        locate = self.workdir.locate
        return {"model": str(locate(model_url)), "report": str(locate(report_url))}

    def _load(self, url: str) -> KernelModel:
        return persistence.load(url, storage_options=self.job.storage_options)

    def _checked_fingerprint(self, url: str) -> str:
        return model_copies.checked_fingerprint(self.workdir.locate(url))

    def _file_digest(self, url: str) -> str:
        return hashlib.sha256(self.workdir.locate(url).read()).hexdigest()

    def _state_of(self, urls: list[str]) -> str:
        """A fingerprint of tables, or of a Zarr group by its root, which is written last."""
        if len(urls) == 1 and not is_web(urls[0]):
            is_group = (self.workdir.locate(urls[0]) / "zarr.json").exists()
            if is_group:
                urls = [f"{urls[0].rstrip('/')}/zarr.json"]
        return source_fingerprint(urls, self.job.storage_options)


@contextmanager
def _naming_keys(table: str) -> Iterator[None]:
    try:
        yield
    except Refusal as refusal:
        raise Refusal(
            f"{refusal} In the job file, that is under [{table}]: {refusal.as_keys()}"
        ) from None

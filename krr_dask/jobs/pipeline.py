"""A job's stages: ingest, split, fit, evaluate and publish."""

from __future__ import annotations

import hashlib
import re
import uuid
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from krr_dask.estimators import persistence
from krr_dask.estimators.base import KernelModel
from krr_dask.jobs import report
from krr_dask.jobs.arrays import in_batches
from krr_dask.jobs.evaluation import evaluate
from krr_dask.jobs.fitting import fit_dataset, make_estimator, summary
from krr_dask.jobs.job_file import READING, THRESHOLDS
from krr_dask.jobs.ledger import Ledger, digest
from krr_dask.model import store
from krr_dask.rows.hashing import row_uniforms
from krr_dask.storage import Location
from krr_dask.tables import Dataset, ReadOptions, ingest, open_dataset, write_dataset
from krr_dask.tables.read.files import source_fingerprint

# Changing one of these continues the fit from its checkpoint.
BUDGETS = ("tol", "max_passes", "max_time")


def _file_digest(path: Location) -> str:
    return hashlib.sha256(path.read()).hexdigest()


class Pipeline:
    """One run of a job. `start_cluster` is called only by a stage that has work for one."""

    def __init__(self, job: dict[str, Any], start_cluster: Callable[[], object]) -> None:
        self.job, self.start_cluster = job, start_cluster
        self.options = job.get("storage_options")
        self.ledger = Ledger(self._at(job["workdir"]))
        self.source = job.get("dataset") or self._own("dataset.zarr")
        self.candidate, self.report = self._own("model.zarr"), self._own("report.html")

    def _own(self, name: str) -> str:
        return f"{self.job['workdir'].rstrip('/')}/{name}"

    def _at(self, url: str) -> Location:
        return Location(url, self.options)

    def _dataset(self, name: str) -> Dataset:
        return open_dataset(self._own(f"{name}.zarr"), self.options)

    def _model(self) -> KernelModel:
        return persistence.load(self.candidate, storage_options=self.options)

    def run(self) -> dict[str, Any]:
        job, stage, publish = self.job, self.ledger.stage, self.job["publish"]
        self._check_destinations()
        result: dict[str, Any] = {"stages": self.ledger.actions}
        if "ingest" in job:
            inputs = job["ingest"], source_fingerprint(job["ingest"]["sources"], self.options)
            result["ingest"], _ = stage(
                "ingest", inputs, self._ingest, lambda: self._dataset("dataset").fingerprint
            )
        dataset = open_dataset(self.source, self.options)
        self._check_thresholds(dataset)
        # A plain Zarr group has no fingerprint, so it is split again. The parts have their own.
        result["split"], (train, test) = stage(
            "split",
            (job["split"], dataset.fingerprint or uuid.uuid4().hex),
            partial(self._split, dataset),
            lambda: [self._dataset(name).fingerprint for name in ("train", "test")],
        )
        result["fit"], model = stage(
            "fit",
            (job["model"], train),
            partial(self._fit, train),
            lambda: store.fingerprint(self._at(self.candidate)),
        )
        result["metrics"], page = stage(
            "evaluate", (model, test), self._evaluate, lambda: _file_digest(self._at(self.report))
        )
        result["failed_thresholds"] = [
            f"{metric} is {value:.6g}, and {key} is {publish[key]:g}"
            for key, metric in THRESHOLDS.items()
            if key in publish
            for value in [result["metrics"][metric]]
            if not (value <= publish[key] if key.startswith("max") else value >= publish[key])
        ]
        result["published"] = not result["failed_thresholds"]
        if result["published"]:
            places = publish["model"], publish.get("report")
            stage("publish", (model, page, places), self._publish, self._published)
        result["model"] = str(self._at(publish["model"] if result["published"] else self.candidate))
        result["report"] = str(
            self._at(publish.get("report", self.report) if result["published"] else self.report)
        )
        return result

    def _check_destinations(self) -> None:
        """Refuse now what would otherwise fail after the fit."""
        publish = self.job["publish"]
        for ours, theirs, check in (
            (self.candidate, publish["model"], store.check_writable),
            (self.report, publish.get("report"), report.check_writable),
        ):
            if theirs and str(self._at(theirs)) == str(self._at(ours)):
                raise ValueError(f"{self._at(ours)} is the job's own draft. Publish elsewhere.")
            for url in filter(None, (ours, theirs)):
                check(self._at(url))

    def _check_thresholds(self, dataset: Dataset) -> None:
        model = make_estimator(self.job["model"], len(dataset.X), dataset.classes is not None)
        is_classifier = hasattr(model, "class_weight")
        for key in THRESHOLDS.keys() & self.job["publish"].keys():
            if (key == "min_accuracy") != is_classifier:
                kind = "classifier" if is_classifier else "regressor"
                raise ValueError(f"publish.{key} does not apply to a {kind}.")

    def _ingest(self) -> dict[str, Any]:
        settings = dict(self.job["ingest"])
        reading = {key: settings.pop(key) for key in READING if key in settings}
        options = ReadOptions(
            text_encoding=reading.pop("encoding", None), storage_options=self.options, **reading
        )
        found = ingest(
            settings.pop("sources"), self.source, options=options, progress=True, **settings
        )
        return {key: found[key] for key in ("files", "rows", "rows_dropped", "dropped")}

    def _split(self, dataset: Dataset) -> dict[str, int]:
        """A row's side depends on its number alone, so appending rows moves no earlier one."""
        settings, n = self.job["split"], len(dataset.X)
        if (values := dataset.y) is None:
            raise ValueError("The dataset has no array y.")
        share = min(settings["test_fraction"], settings["max_test_rows"] / n)
        seed = settings["seed"] % 2**64

        def side(is_test: bool) -> Iterator[tuple[np.ndarray, np.ndarray]]:
            start = kept = 0
            for X, y in in_batches(dataset.X, values):
                keep = (row_uniforms(start + np.arange(len(X)), seed) < share) == is_test
                start, kept = start + len(X), kept + keep.sum()
                yield X[keep], y[keep]
            if not kept:
                raise ValueError(f"A test_fraction of {share:g} leaves one side of {n} rows empty.")

        write = partial(
            write_dataset,
            feature_names=dataset.feature_names,
            target_name=dataset.target_name,
            classes=dataset.classes,
            encoding=dataset.encoding,
            storage_options=self.options,
        )
        return {
            f"{name}_rows": len(write(self._own(f"{name}.zarr"), side(name == "test")).X)
            for name in ("train", "test")
        }

    def _fit(self, train: str) -> dict[str, Any]:
        settings = self.job["model"]
        current = "checkpoint-" + digest(
            train, {k: v for k, v in settings.items() if k not in BUDGETS}
        )
        checkpoint = {"checkpoint": self._own(current), "storage_options": self.options}
        self.start_cluster()
        model = fit_dataset(self._dataset("train"), settings | checkpoint)
        model.save(self.candidate, storage_options=self.options)
        workdir = self._at(self.job["workdir"])
        for name in workdir.names():
            if re.fullmatch("checkpoint-[0-9a-f]{32}", name) and name != current:
                (workdir / name).remove()
        return summary(model)

    def _evaluate(self) -> dict[str, float]:
        self.start_cluster()
        model = self._model()
        evaluation = evaluate(model, self._dataset("test"))
        self._at(self.report).write(report.render(model, evaluation).encode())
        return evaluation.metrics

    def _publish(self) -> None:
        publish = self.job["publish"]
        self._model().save(publish["model"], storage_options=self.options)
        if "report" in publish:
            self._at(publish["report"]).write(self._at(self.report).read())

    def _published(self) -> list[str | None]:
        publish = self.job["publish"]
        page = _file_digest(self._at(publish["report"])) if "report" in publish else None
        return [store.fingerprint(self._at(publish["model"])), page]

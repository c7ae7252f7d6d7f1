"""Which model a job's new model has to beat, and the record of how that went."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from typing import Any

from krr_dask.estimators.base import KernelModel
from krr_dask.estimators.fitted import model_of
from krr_dask.formats.model_copies import DAMAGE
from krr_dask.jobs.comparison import Comparison, check_same_task, compare_on_rows, compare_records
from krr_dask.jobs.evaluation import Evaluation
from krr_dask.jobs.publishing import Published, Publisher
from krr_dask.jobs.trained_rows import TrainedRows
from krr_dask.jobs.workdir import Workdir, read_record, write_record
from krr_dask.tables import Dataset


@dataclass(frozen=True)
class _ComparisonRecord:
    """The last comparison."""

    draft: str  # a digest of the candidate and its test rows
    rival: str | None  # the fingerprint of the model that was published then
    comparison: dict[str, Any] | None


@dataclass(frozen=True)
class _ScoresRecord:
    """The scores of the model with this fingerprint, on its own test rows."""

    model: str
    metrics: dict[str, float]


class ComparisonLog:
    """The file `comparison.json`. Once a candidate is published, its comparison stands."""

    def __init__(self, workdir: Workdir, publisher: Publisher) -> None:
        self._publisher = publisher
        self._file = workdir.folder / "comparison.json"
        self._scores_file = workdir.folder / "scores.json"
        self._trained_rows = TrainedRows(workdir.folder)

    def rival_of(self, candidate: str, was_published: bool) -> str | None:
        """The fingerprint of the model to beat. `candidate` digests a model and its test rows."""
        if was_published:
            record = self._record()
            if record is None:
                return None
            if record.draft == candidate:
                return record.rival
        return self._publisher.fingerprint()

    def compare(
        self,
        candidate: str,
        rival: str | None,
        model: KernelModel,
        evaluation: Evaluation,
        test: Dataset,
    ) -> Comparison | None:
        """Compare the model with its rival, unless that has been done."""
        record = self._record()
        if record is None or record.draft != candidate or record.rival != rival:
            found = asdict(self._against_published(model, evaluation, test)) if rival else None
            write_record(self._file, asdict(_ComparisonRecord(candidate, rival, found)))
        return self.latest()

    def latest(self) -> Comparison | None:
        record = self._record()
        if record is None or not record.comparison:
            return None
        return Comparison(**record.comparison)

    def record_scores(self, model: str, metrics: dict[str, float]) -> None:
        """Of the model that has just been published, for a job that keeps no versions."""
        write_record(self._scores_file, asdict(_ScoresRecord(model, metrics)))

    def _record(self) -> _ComparisonRecord | None:
        with suppress(*DAMAGE):
            return read_record(self._file, _ComparisonRecord, "the last comparison")
        return None

    def _recorded_scores(self, found: Published) -> dict[str, float]:
        version = found.version
        if found.fingerprint is None:  # too damaged to say which it is
            version = self._publisher.versions.latest_good()
        if version and version.metrics:
            return version.metrics
        with suppress(*DAMAGE):
            scores = read_record(self._scores_file, _ScoresRecord, "the published model's scores")
            if found.fingerprint in (scores.model, None):
                return scores.metrics
        return {}

    def _against_published(
        self, model: KernelModel, evaluation: Evaluation, test: Dataset
    ) -> Comparison:
        found = self._publisher.inspect()
        number = found.version.number if found.version else None
        by_record = compare_records(self._recorded_scores(found), model, evaluation)
        if found.fingerprint is None or found.is_model_damaged:
            return replace(by_record, version=number, obstacle="it is damaged")

        published = self._publisher.load()
        try:
            check_same_task(published, model)
        except ValueError as error:
            return Comparison(version=number, obstacle=str(error))

        try:
            its_rows = self._trained_rows.read(found.fingerprint, model_of(published).n_rows)
            on_rows = compare_on_rows(published, its_rows, model, test, evaluation)
        except ValueError as error:
            return replace(by_record, version=number, obstacle=str(error).rstrip("."))
        return replace(
            on_rows, version=number, skills=by_record.skills, lost_skill=by_record.lost_skill
        )

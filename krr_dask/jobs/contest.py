"""Which model a job's draft has to beat, and the record of how that went."""

from __future__ import annotations

from collections.abc import Collection
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from typing import Any

from krr_dask.estimators import persistence
from krr_dask.estimators.base import KernelModel
from krr_dask.estimators.fitted import model_of
from krr_dask.formats.model_copies import DAMAGE
from krr_dask.jobs.comparison import Comparison, check_same_task, compare, compare_records, recoder
from krr_dask.jobs.evaluation import Evaluation
from krr_dask.jobs.publishing import Published, Publisher
from krr_dask.jobs.trained_rows import TrainedRows
from krr_dask.jobs.versions import read_record, write_record
from krr_dask.storage import Location
from krr_dask.tables import Dataset


@dataclass(frozen=True)
class _Record:
    """The last comparison: of which draft and test rows, and with which published model."""

    draft: str
    rival: str | None
    comparison: dict[str, Any] | None


@dataclass(frozen=True)
class _Scores:
    """Those of the model with this fingerprint, on its own test rows."""

    model: str
    metrics: dict[str, float]


class Contest:
    """The file `comparison.json`. Once a draft is published, its comparison stands."""

    def __init__(self, job: dict[str, Any], publisher: Publisher) -> None:
        self._url, self._options = job["publish"]["model"], job.get("storage_options")
        workdir = Location(job["workdir"], self._options)
        self._publisher, self._file = publisher, workdir / "comparison.json"
        self._scores_file = workdir / "scores.json"
        self.trained_rows = TrainedRows(workdir)

    def _record(self) -> _Record | None:
        with suppress(*DAMAGE):
            return read_record(self._file, _Record, "the last comparison")
        return None

    def is_settled(self, own: Collection[str]) -> bool:
        """Whether a draft with one of these fingerprints is published, or has been."""
        return self._publisher.mark() in own or any(map(self._publisher.has_published, own))

    def rival_of(self, draft: str, is_settled: bool) -> str | None:
        """A mark of the model to beat. The comparison of a draft that `is_settled` stands."""
        record, published = self._record(), self._publisher.mark()
        if record is not None and record.draft == draft:
            return record.rival if is_settled else published
        return None if record is None and is_settled else published

    def hold(
        self,
        draft: str,
        rival: str | None,
        model: KernelModel,
        evaluation: Evaluation,
        test: Dataset,
    ) -> Comparison | None:
        """Compare the model with its rival, unless that has been done."""
        if (record := self._record()) is None or (record.draft, record.rival) != (draft, rival):
            found = rival and asdict(self._compare(model, evaluation, test))
            write_record(self._file, asdict(_Record(draft, rival, found or None)))
        return self.comparison()

    def comparison(self) -> Comparison | None:
        record = self._record()
        return Comparison(**record.comparison) if record and record.comparison else None

    def record_scores(self, model: str, metrics: dict[str, float]) -> None:
        """Of the model that has just been published, for a job that keeps no versions."""
        write_record(self._scores_file, asdict(_Scores(model, metrics)))

    def _recorded_scores(self, found: Published) -> dict[str, float]:
        version = found.version
        if found.fingerprint is None:  # too damaged to say which it is
            version = self._publisher.versions.latest_good()
        if version and version.metrics:
            return version.metrics
        with suppress(*DAMAGE):
            scores = read_record(self._scores_file, _Scores, "the published model's scores")
            if found.fingerprint in (scores.model, None):
                return scores.metrics
        return {}

    def _compare(self, model: KernelModel, evaluation: Evaluation, test: Dataset) -> Comparison:
        found = self._publisher.inspect()
        number = found.version.number if found.version else None
        by_record = compare_records(self._recorded_scores(found), evaluation)
        if found.fingerprint is None or found.is_model_damaged:
            return replace(by_record, version=number, obstacle="it is damaged")
        published = persistence.load(self._url, storage_options=self._options)
        try:
            check_same_task(published, model)
        except ValueError as error:
            return Comparison(version=number, obstacle=str(error))
        try:
            its_rows = self.trained_rows.read(found.fingerprint, model_of(published).n_rows)
            scores = compare(published, its_rows, recoder(published, test), model, test, evaluation)
        except ValueError as error:
            return replace(by_record, version=number, obstacle=str(error).rstrip("."))
        return replace(
            scores, version=number, skills=by_record.skills, lost_skill=by_record.lost_skill
        )

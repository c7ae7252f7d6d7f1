"""Which model a job's draft has to beat, and the record of how that went."""

from __future__ import annotations

from collections.abc import Collection
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from typing import Any

from krr_dask.estimators import persistence
from krr_dask.estimators.base import KernelModel
from krr_dask.estimators.fitted import model_of
from krr_dask.jobs.comparison import Comparison, compare, recoder, skills
from krr_dask.jobs.copies import DAMAGE
from krr_dask.jobs.evaluation import Evaluation
from krr_dask.jobs.publishing import Publisher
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


class Contest:
    """The file `comparison.json`. Once a draft is published, its comparison stands."""

    def __init__(self, job: dict[str, Any], publisher: Publisher) -> None:
        self._url, self._options = job["publish"]["model"], job.get("storage_options")
        workdir = Location(job["workdir"], self._options)
        self._publisher, self._file = publisher, workdir / "comparison.json"
        self.trained_rows = TrainedRows(workdir)

    def _record(self) -> _Record | None:
        with suppress(*DAMAGE):
            return read_record(self._file, _Record, "the last comparison")
        return None

    def rival_of(self, draft: str, is_settled: bool, own: Collection[str | None]) -> str | None:
        """A mark of the model to beat. `own` are the fingerprints of the job's drafts.

        A draft that `is_settled` has been published before, and its comparison stands.
        """
        record, published = self._record(), self._publisher.mark()
        if record is not None and record.draft == draft:
            return record.rival if is_settled or published in own else published
        return None if record is None and (is_settled or published in own) else published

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

    def _compare(self, model: KernelModel, evaluation: Evaluation, test: Dataset) -> Comparison:
        found = self._publisher.inspect()
        number, gains = found.version.number if found.version else None, []
        try:
            if found.fingerprint is None or found.is_model_damaged:
                raise ValueError("it is damaged")
            published = persistence.load(self._url, storage_options=self._options)
            its_rows = self.trained_rows.read(found.fingerprint, model_of(published).n_rows)
            recode = recoder(published, model, test)
            gains = skills(found.version.metrics if found.version else {}, evaluation)
            scores = compare(published, its_rows, recode, model, test, evaluation)
        except ValueError as error:
            scores = Comparison(obstacle=str(error).rstrip("."))
        return replace(scores, version=number, skills=gains)

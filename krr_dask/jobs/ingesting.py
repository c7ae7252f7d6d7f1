"""A job's ingest, and the record of its files. If the sources only grew, it reads the new ones."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass
from typing import Any

from krr_dask.jobs import splitting
from krr_dask.jobs.job_file import READING, read_options
from krr_dask.jobs.ledger import digest
from krr_dask.jobs.model_access import AUTO
from krr_dask.jobs.versions import read_record, write_record
from krr_dask.storage import Location
from krr_dask.tables import Dataset, ingest, open_dataset
from krr_dask.tables.ingestion import ingest_more
from krr_dask.tables.read.files import InputFile, fingerprint_of, list_sources
from krr_dask.tables.table import open_like

logger = logging.getLogger("krr_dask")

SUMMARY = "files", "rows", "rows_dropped", "dropped", "notes"


@dataclass(frozen=True)
class _Record:
    """What a dataset was made from: digests of the settings, and of each file in its order."""

    dataset: str
    settings: str
    files: list[str]


def _marks(files: Sequence[InputFile]) -> list[str]:
    return [fingerprint_of([file]) for file in files]


class Ingest:
    """The [ingest] table of a job whose dataset is at `store`."""

    def __init__(self, job: dict[str, Any], store: str) -> None:
        is_auto = job["model"].get("kernel") == AUTO
        self.settings = {**({"code_categories": True} if is_auto else {}), **job["ingest"]}
        self._store, self._workdir = store, job["workdir"].rstrip("/")
        self._reading, self._options = read_options(job, "ingest"), job.get("storage_options")
        self._file = Location(self._workdir, self._options) / "ingested.json"
        self._is_strict = (
            not self.settings.get("drop_invalid") and "max_dropped" not in self.settings
        )

    def _list(self) -> list[InputFile]:
        return list_sources(self.settings["sources"], self._options)

    def _digest(self) -> str:
        return digest({key: value for key, value in self.settings.items() if key != "sources"})

    def _known_files(self, dataset: Dataset) -> list[str] | None:
        with suppress(FileNotFoundError, ValueError):
            record = read_record(self._file, _Record, "the list of ingested files")
            if (record.dataset, record.settings) == (dataset.fingerprint, self._digest()):
                return record.files
        return None

    def run(self) -> dict[str, Any]:
        files = self._list()
        marks = _marks(files)
        if grown := self._grow(files, marks):
            found, marks = grown
        else:
            keys = {key: value for key, value in self.settings.items() if key not in READING}
            found = ingest(store=self._store, options=self._reading, progress=True, **keys)
        if found["source_fingerprint"] == fingerprint_of(files):
            write_record(self._file, asdict(_Record(found["fingerprint"], self._digest(), marks)))
        return {key: found[key] for key in (*SUMMARY, "new_files") if key in found}

    def _grow(
        self, files: list[InputFile], marks: list[str]
    ) -> tuple[dict[str, Any], list[str]] | None:
        """Whatever stands in its way, a full ingest either mends it, or says what is wrong."""
        with suppress(OSError, ValueError):
            dataset = open_dataset(self._store, self._options)
            known = self._known_files(dataset)
            if known is None or not set(known) < set(marks):
                return None
            old = set(known)
            new = {mark: file for mark, file in zip(marks, files, strict=True) if mark not in old}
            keys = {key: self.settings.get(key) for key in ("categorical", "max_dropped")}
            found = ingest_more(
                dataset,
                self._store,
                list(new.values()),
                files,
                self._reading,
                self._is_strict,
                **keys,
            )
            if found is not None:
                return found | {"new_files": len(new)}, [*known, *new]
            logger.info("The new files change the features, so all files are ingested again.")
        return None

    def keys(self, split: splitting.Split, dataset: Dataset) -> splitting.Keys:
        """The time or group of each row. They need not be features, so they come from the files."""
        files, encoding, store = self._list(), dataset.encoding, f"{self._workdir}/keys.zarr"
        is_known = all(file.version for file in files)
        if not encoding or (
            is_known and fingerprint_of(files) != dataset.provenance["source_fingerprint"]
        ):
            raise ValueError("The sources changed while the job ran. Run it again.")
        by_mark = dict(zip(_marks(files), files, strict=True))
        marks = self._known_files(dataset) if is_known else None
        if marks is None and dataset.provenance.get("has_grown"):
            raise ValueError(
                f"{self._file} is damaged. Remove {self._store}, and run the job again."
            )
        marks = marks or list(by_mark)
        origin = {"settings": digest(self._digest(), split.time, split.group), "files": marks}
        earlier, count = self._earlier_keys(store, origin)
        for file in files:  # the ingest has told of them already
            file.is_quiet = True
        # The first file shows how the keys are written, even if its own are stored.
        read = [marks[0], *marks[max(count, 1) :]]
        tables = open_like(encoding, [by_mark[mark] for mark in read], self._reading)
        return splitting.keys_from_tables(
            split, tables, encoding, self._is_strict, store, earlier, origin
        )

    def _earlier_keys(self, store: str, origin: dict[str, Any]) -> tuple[Dataset | None, int]:
        """Those of the leading files, if they are stored, and the number of those files."""
        with suppress(OSError, ValueError, KeyError):
            stored = open_dataset(store, self._options)
            files = stored.provenance["files"]
            is_alike = stored.provenance["settings"] == origin["settings"]
            if is_alike and files == origin["files"][: len(files)]:
                return stored, len(files)
        return None, 0

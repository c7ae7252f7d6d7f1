"""A job's ingest, and the record of its files. If the sources only grew, it reads the new ones."""

from __future__ import annotations

import logging
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np

from krr_dask.fitting.spec import AUTO
from krr_dask.jobs.arrays import in_batches
from krr_dask.jobs.job_schema import IngestSection, ReadingKeys, SplitSection
from krr_dask.jobs.ledger import digest
from krr_dask.jobs.splitting import SOURCES_CHANGED, SplitKeys
from krr_dask.jobs.workdir import Workdir, read_record, write_record
from krr_dask.tables import Dataset, ingest, write_dataset
from krr_dask.tables.ingestion import ingest_more
from krr_dask.tables.keys import read_groups, read_times, time_columns
from krr_dask.tables.read.files import InputFile, fingerprint_of, list_sources, source_fingerprint
from krr_dask.tables.table import open_like

logger = logging.getLogger("krr_dask")

SUMMARY = "files", "rows", "rows_dropped", "dropped", "notes", "new_files"


@dataclass(frozen=True)
class _IngestRecord:
    """What a dataset was made from: digests of the settings, and of each file in its order."""

    dataset: str
    settings: str
    files: list[str]


def _by_fingerprint(files: Sequence[InputFile]) -> dict[str, InputFile]:
    return {fingerprint_of([file]): file for file in files}


class IngestedFiles:
    """The sources of [ingest], and the dataset that the workdir has of them."""

    def __init__(self, section: IngestSection, kernel: str, workdir: Workdir) -> None:
        self._section = section
        self._workdir = workdir
        self._store = workdir.dataset_url("dataset")
        self._record_file = workdir.folder / "ingested.json"
        self._read_options = section.read_options(workdir.storage_options)
        self._is_strict = not section.drop_invalid and section.max_dropped is None
        self._settings = section.given()
        if kernel == AUTO:
            self._settings.setdefault("code_categories", True)

    @cached_property
    def inputs(self) -> object:
        """All that the dataset depends on, with the sources as they were when first asked for."""
        sources = source_fingerprint(self._section.sources, self._workdir.storage_options)
        return self._settings, sources

    def update(self) -> dict[str, Any]:
        """Bring the dataset up to date with the sources, and return a summary."""
        files = self._list()
        if grown := self._add_new_files(files):
            found, order = grown
        else:
            found = self._ingest_all()
            order = [fingerprint_of([file]) for file in files]
        if found["source_fingerprint"] == fingerprint_of(files):
            record = _IngestRecord(found["fingerprint"], self._settings_digest(), order)
            write_record(self._record_file, asdict(record))
        return {key: found[key] for key in SUMMARY if key in found}

    def split_keys(self, split: SplitSection, dataset: Dataset) -> SplitKeys:
        """The time or group of each row. They need not be features, so they come from the files.

        They are kept in the workdir, and only those of new files are read.
        """
        encoding = dataset.encoding
        if encoding is None:
            raise ValueError(SOURCES_CHANGED)
        files, order = self._files_in(dataset)
        settings = digest(self._settings_digest(), split.time, split.group)
        stored, n_stored_files = self._stored_keys(settings, order)

        for file in files.values():  # the ingest has told of them already
            file.is_quiet = True
        # The first file shows how the keys are written, even if its own are stored.
        opened = [order[0], *order[max(n_stored_files, 1) :]]
        tables = open_like(encoding, [files[name] for name in opened], self._read_options)
        for table in tables:
            table.require(split.key_columns)
        columns = time_columns(tables, encoding, split.time)
        timestamps = [k for k, column in enumerate(columns) if column.kind == "timestamp"]

        unread = tables[1:] if stored else tables
        if stored and not unread:
            return SplitKeys(stored.X, timestamps)
        batches: Iterator[np.ndarray]
        if split.time:
            batches = read_times(unread, encoding, columns, self._is_strict)
        else:
            batches = read_groups(unread, encoding, split.group, self._is_strict)
        if stored:
            batches = chain((keys for (keys,) in in_batches(stored.X)), batches)
        written = write_dataset(
            self._workdir.dataset_url("keys"),
            ((keys, np.zeros(len(keys), np.int8)) for keys in batches),
            provenance={"settings": settings, "files": order},
            storage_options=self._workdir.storage_options,
        )
        return SplitKeys(written.X, timestamps)

    def _list(self) -> list[InputFile]:
        return list_sources(self._section.sources, self._workdir.storage_options)

    def _settings_digest(self) -> str:
        return digest({key: value for key, value in self._settings.items() if key != "sources"})

    def _recorded_order(self, dataset: Dataset) -> list[str] | None:
        """The fingerprints of the dataset's files, in the order of its rows."""
        with suppress(FileNotFoundError, ValueError):
            record = read_record(self._record_file, _IngestRecord, "the list of ingested files")
            if record.dataset == dataset.fingerprint and record.settings == self._settings_digest():
                return record.files
        return None

    def _ingest_all(self) -> dict[str, Any]:
        reading_keys = ReadingKeys.model_fields
        arguments = {key: value for key, value in self._settings.items() if key not in reading_keys}
        return ingest(store=self._store, options=self._read_options, progress=True, **arguments)

    def _add_new_files(self, files: list[InputFile]) -> tuple[dict[str, Any], list[str]] | None:
        """The summary and the files' new order. None if all files must be ingested.

        Whatever stands in its way, a full ingest either mends it, or says what is wrong.
        """
        listed = _by_fingerprint(files)
        with suppress(OSError, ValueError):
            dataset = self._workdir.dataset("dataset")
            order = self._recorded_order(dataset)
            if order is None or not set(order) < listed.keys():
                return None
            known = set(order)
            new = {name: file for name, file in listed.items() if name not in known}
            found = ingest_more(
                dataset,
                self._store,
                list(new.values()),
                files,
                self._read_options,
                self._is_strict,
                categorical=self._section.categorical,
                max_dropped=self._section.max_dropped,
            )
            if found is not None:
                return found | {"new_files": len(new)}, [*order, *new]
            logger.info("The new files change the features, so all files are ingested again.")
        return None

    def _files_in(self, dataset: Dataset) -> tuple[dict[str, InputFile], list[str]]:
        """The sources by their fingerprints, and those in the order of the dataset's rows."""
        files = self._list()
        order = None
        if all(file.version for file in files):  # or a change can't be seen
            if fingerprint_of(files) != dataset.provenance["source_fingerprint"]:
                raise ValueError(SOURCES_CHANGED)
            order = self._recorded_order(dataset)
        if order is None and dataset.provenance.get("has_grown"):
            store = self._workdir.locate(self._store)
            raise ValueError(
                f"{self._record_file} is damaged. Remove {store}, and run the job again."
            )
        listed = _by_fingerprint(files)
        return listed, order or list(listed)

    def _stored_keys(self, settings: str, order: list[str]) -> tuple[Dataset | None, int]:
        """Those of the leading files, if they are stored, and the number of those files."""
        with suppress(OSError, ValueError, KeyError):
            stored = self._workdir.dataset("keys")
            files = stored.provenance["files"]
            if stored.provenance["settings"] == settings and files == order[: len(files)]:
                return stored, len(files)
        return None, 0

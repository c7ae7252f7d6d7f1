"""From raw tables to a dataset."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from krr_dask.progress import row_bar
from krr_dask.storage import Location, Url
from krr_dask.tables.census import MAX_CATEGORIES, Census, choose_columns, no_valid_rows, spelled
from krr_dask.tables.encoding import EncodedBatch, Encoding
from krr_dask.tables.names import listed
from krr_dask.tables.options import ReadOptions
from krr_dask.tables.read.files import InputFile, Sources, fingerprint_of, list_sources
from krr_dask.tables.store.dataset import KIND, Dataset
from krr_dask.tables.store.dataset_writer import write_dataset
from krr_dask.tables.store.staging import owned_members
from krr_dask.tables.table import UNSEEN, Table, UnseenCategory

# From this many rows, a text column that never repeats is surely not a set of categories.
_IDENTIFIER_ROWS = 10


def ingest(
    sources: Sources,
    store: Url,
    *,
    target: str | None = None,
    features: Sequence[str] | None = None,
    exclude: Sequence[str] = (),
    categorical: Sequence[str] = (),
    max_categories: int = MAX_CATEGORIES,
    encoding: Encoding | None = None,
    drop_invalid: bool = False,
    options: ReadOptions | None = None,
    progress: bool = False,
) -> dict[str, Any]:
    """Turn CSV and Parquet tables into a dataset, out of core, and return a JSON summary.

    Parameters
    ----------
    sources, store : path or URL
        Files, folders or globs, and where the dataset goes. Only an earlier dataset is replaced.
    target, features, exclude, categorical : column names
        What to predict, from what (by default the first file's other columns), what to leave out,
        and which columns hold labels though they look like numbers or dates.
    max_categories : int
        The most categories or classes that one column may have.
    encoding : Encoding, optional
        Another dataset's encoding, in place of the five arguments above.
    drop_invalid, progress : bool
        Drop and count invalid rows, where the first would be a `ValueError`; show progress bars.
    options : ReadOptions, optional
        How the files are written. Its storage options serve the store too.
    """
    if encoding is not None and (target or features or exclude or categorical):
        raise ValueError(
            "--like takes the columns from the other dataset, so it cannot go with --target, "
            "--features, --exclude or --categorical."
        )
    if encoding is not None and encoding.target is not None:
        target, features = encoding.target.name, encoding.column_names
    if not target:
        raise ValueError("Name the column to predict with --target.")
    if max_categories < 1:
        raise ValueError(f"--max-categories must be at least 1, not {max_categories}.")
    options = options or ReadOptions()
    location = Location(store, options.storage_options)
    # Refuse a foreign store now, not after the long reading.
    owned_members(location, KIND)
    files = list_sources(sources, options.storage_options)
    expected = [target, *(features or ())]
    tables = [Table(files[0], options, expected)]
    tables += [Table(file, options, [*expected, *tables[0].columns]) for file in files[1:]]

    source_fingerprint = fingerprint_of(files)

    def write(encoding: Encoding, *, is_guess: bool = False) -> Dataset:
        dropped: Counter[str] = Counter()
        encoded = encoding.encode(tables, with_target=True, strict=not drop_invalid)
        with row_bar("Ingesting", shown=progress) as written:
            return write_dataset(
                store,
                _pairs(encoded, dropped, written.update, is_guess),
                encoding=encoding,
                provenance={"source_fingerprint": source_fingerprint, "dropped": dropped},
                storage_options=options.storage_options,
            )

    dataset = None
    if encoding is None:
        names, target = choose_columns(tables, target, features, exclude)
        if features is None:
            _note_extra_columns(files, tables)
        census = Census(
            tables,
            names,
            target,
            categorical={spelled(tables[0], name) for name in categorical},
            missing=options.missing,
            max_categories=max_categories,
            strict=not drop_invalid,
        )
        # The first rows usually show every category, and then one pass is enough.
        if (encoding := census.guess()) is not None:
            with suppress(UnseenCategory):
                dataset = write(encoding, is_guess=True)
        if dataset is None or encoding is None:
            with row_bar("Finding categories", shown=progress) as surveyed:
                encoding = census.complete(surveyed.update)
    dataset = dataset or write(encoding)
    dropped = dataset.provenance["dropped"]
    rows = dataset.X.shape[0]
    for column in encoding.features:
        if len(column.categories) == rows >= _IDENTIFIER_ROWS:
            files[0].note(f"{column.name!r} differs in every row. If it is an id, --exclude it.")
    return {
        "store": str(location),
        "files": len(files),
        "rows": rows,
        "rows_dropped": sum(dropped.values()),
        "dropped": dropped,
        "features": dataset.feature_names,
        "target": dataset.target_name,
        "classes": dataset.classes,
        "fingerprint": dataset.fingerprint,
        "source_fingerprint": source_fingerprint,
        "notes": [note for file in files for note in file.notes],
    }


def _pairs(
    batches: Iterable[EncodedBatch],
    dropped: Counter[str],
    advance: Callable[[int], object],
    is_guess: bool,
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    kept = 0
    for batch in batches:
        if is_guess and any(reason.endswith(UNSEEN) for reason in batch.invalid):
            raise UnseenCategory
        dropped.update(batch.invalid)
        kept += len(batch.X)
        advance(len(batch.valid))
        yield batch.X, np.asarray(batch.y)
    if not kept:
        raise no_valid_rows(dropped)


def _note_extra_columns(files: Sequence[InputFile], tables: Sequence[Table]) -> None:
    for file, table in zip(files[1:], tables[1:], strict=True):
        if extra := [name for name in table.columns if not tables[0].find(name)]:
            file.note(f"columns that the first file lacks are not used: {listed(extra)}.")
            return

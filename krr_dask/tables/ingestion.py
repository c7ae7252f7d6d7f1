"""From raw tables to a dataset."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from krr_dask.data.names import listed, name_key
from krr_dask.features.decoding import Recoder
from krr_dask.features.encoding import Encoding
from krr_dask.features.fitter import MAX_CATEGORIES, EncodingFitter, Policy
from krr_dask.features.parse.zones import check_time_zone
from krr_dask.features.problems import InvalidRows, no_valid_rows
from krr_dask.features.reading import Reading
from krr_dask.progress import counting_rows
from krr_dask.storage import Location, Url
from krr_dask.storage.groups import check_replaceable
from krr_dask.tables.dropped import check_limit, judge_dropped
from krr_dask.tables.flags import DROP_INVALID, naming_flags
from krr_dask.tables.growth import grown_encoding
from krr_dask.tables.guess import Guess, WrongGuess
from krr_dask.tables.options import ReadOptions, to_carry
from krr_dask.tables.read.files import InputFile, Sources, fingerprint_of, list_sources
from krr_dask.tables.refusal import listing_fit_problems, listing_problems
from krr_dask.tables.selection import choose_columns, spelled
from krr_dask.tables.store.dataset import KIND, Dataset
from krr_dask.tables.store.dataset_writer import Rows, write_dataset
from krr_dask.tables.table import Table, open_files, open_like


def ingest(
    sources: Sources,
    store: Url,
    *,
    target: str | None = None,
    weight: str | None = None,
    features: Sequence[str] | None = None,
    exclude: Sequence[str] = (),
    categorical: Sequence[str] = (),
    max_categories: int = MAX_CATEGORIES,
    min_category_rows: int = 1,
    code_categories: bool = False,
    time_zone: str | None = None,
    encoding: Encoding | None = None,
    keep_missing: bool | None = None,
    keep_unseen: bool | None = None,
    drop_invalid: bool = False,
    max_dropped: float | None = None,
    options: ReadOptions | None = None,
    progress: bool = False,
) -> dict[str, Any]:
    """Turn tables into a dataset, out of core.

    Parameters
    ----------
    sources : path, URL or list of them
        Files, folders or globs.
    store : path or URL
        Where the dataset goes. Only an earlier dataset is replaced.
    target : str
        The column to predict: numbers or class labels.
    weight : str, optional
        The column of each row's weight, such as its exposure. Rows of weight 0 are left out.
    features, exclude : list of str, optional
        The columns to use, and those to leave out. By default the first file's other columns are
        used, except ids, free text and binary data.
    categorical : list of str, optional
        Columns whose values are labels, though they look like numbers or dates.
    max_categories : int
        The most classes, and the most categories that get a feature each. A column with more
        than both this and 500 is coded, unless its rare categories are pooled.
    min_category_rows : int
        Categories with fewer rows share one feature.
    code_categories : bool
        Give every category column one feature, its level's number. It suits `kernel="auto"`.
    time_zone : str, optional
        Whose clock gives the weekday and hour of times that have an offset or a zone: "local" for
        each time's own, or a name such as "America/New_York". By default, the training column's.
    encoding : Encoding, optional
        Another dataset's encoding, in place of the nine arguments above.
    keep_missing : bool, optional
        By default, gaps in features are filled and marked, and rows without a target are left out.
        False makes a gap an error. A given `encoding` keeps its own rule unless this is set.
    keep_unseen : bool, optional
        By default, later tables may hold new categories. False makes them errors. A given
        `encoding` keeps its own rule unless this is set.
    drop_invalid : bool
        Drop and count invalid rows, which are otherwise a `ValueError`.
    max_dropped : float, optional
        The share of the rows that may be invalid or lack a target, by default 0.05. Giving it
        implies `drop_invalid`.
    options : ReadOptions, optional
        How the files are written. Its storage options serve the store too.
    progress : bool
        Show a progress bar, or log the progress where there is no terminal.

    Returns
    -------
    dict
        A summary that can be written as JSON.
    """
    if encoding is not None and (
        any([target, weight, features, exclude, categorical, code_categories, time_zone])
        or min_category_rows != 1
    ):
        raise ValueError(
            "--like takes the columns from the other dataset, so it cannot go with --target, "
            "--weight, --features, --exclude, --categorical, --code-categories, "
            "--min-category-rows or --time-zone."
        )
    if encoding is not None and encoding.target is not None:
        target = encoding.target.name
    if not target:
        raise ValueError("Name the column to predict with --target.")
    for flag, value in (
        ("max-categories", max_categories),
        ("min-category-rows", min_category_rows),
    ):
        if value < 1:
            raise ValueError(f"--{flag} must be at least 1, not {value}.")
    check_limit(max_dropped)
    check_time_zone(time_zone)
    options = options or ReadOptions()
    location = Location(store, options.storage_options)
    # Refuse a foreign store now, not after the long reading.
    check_replaceable(location, KIND)
    files = list_sources(sources, options.storage_options)
    strict = not drop_invalid and max_dropped is None
    writer = _Writer(store, options, fingerprint_of(files), strict, max_dropped, progress)

    if encoding is not None:
        encoding = encoding.with_rules(keep_missing, keep_unseen, _no_means)
        tables = open_like(encoding, files, options)
        request = encoding.request(with_target=True, strict=strict)
        with listing_problems(tables, request, DROP_INVALID):
            dataset = writer.write(tables, encoding)
    else:
        tables = open_files(files, options, [target, *filter(None, [weight]), *(features or ())])
        names, target, weight = choose_columns(tables, target, weight, features, exclude)
        if features is None:
            _note_extra_columns(tables)
        policy = Policy(
            categorical={spelled(tables[0], name) for name in categorical},
            named={spelled(tables[0], name) for name in (*(features or ()), *categorical)},
            max_categories=max_categories,
            min_category_rows=min_category_rows,
            keep_missing=keep_missing is None or keep_missing,
            keep_unseen=keep_unseen is None or keep_unseen,
            strict=strict,
            time_zone=time_zone,
            max_uncoded=0 if code_categories else None,
        )
        with naming_flags():
            fitter = EncodingFitter(tables, names, target, policy, weight)
            with listing_fit_problems(fitter):
                dataset = writer.write_new(fitter, tables, _layout(tables, target, weight))
    return writer.summary(dataset, files)


def ingest_more(
    dataset: Dataset,
    store: Url,
    new_files: Sequence[InputFile],
    files: Sequence[InputFile],
    options: ReadOptions,
    strict: bool,
    categorical: Sequence[str] | None,
    max_dropped: float | None,
) -> dict[str, Any] | None:
    """Put the rows of `new_files` after the dataset's, which came from the other `files`.

    Returns None, and changes nothing, if they need other features.
    """
    assert dataset.encoding is not None
    tables = open_like(dataset.encoding, new_files, options)
    keys = set(map(name_key, categorical or ()))
    exact = {name for name in dataset.encoding.column_names if name_key(name) in keys}
    if (encoding := grown_encoding(dataset.encoding, tables, exact, strict)) is None:
        return None
    writer = _Writer(store, options, fingerprint_of(files), strict, max_dropped, True, dataset)
    return writer.summary(writer.write(tables, encoding, exact), files)


@dataclass
class _Writer:
    """Writes tables as a dataset."""

    store: Url
    options: ReadOptions
    source_fingerprint: str
    strict: bool
    max_dropped: float | None
    progress: bool
    earlier: Dataset | None = None  # whose rows come first
    notes: list[str] = field(default_factory=list)

    def summary(self, dataset: Dataset, files: Sequence[InputFile]) -> dict[str, Any]:
        dropped = dataset.provenance["dropped"]
        return {
            "store": str(Location(self.store, self.options.storage_options)),
            "files": len(files),
            "rows": dataset.X.shape[0],
            "rows_dropped": sum(dropped.values()),
            "dropped": dropped,
            "features": dataset.feature_names,
            "target": dataset.target_name,
            "weight": dataset.weight_name,
            "classes": dataset.classes,
            "fingerprint": dataset.fingerprint,
            "source_fingerprint": self.source_fingerprint,
            "notes": [note for file in files for note in file.notes] + self.notes,
        }

    def _earlier_rows(self, encoding: Encoding) -> Iterator[Rows]:
        import dask

        if (earlier := self.earlier) and earlier.encoding and earlier.y is not None:
            recode = Recoder(earlier.encoding, encoding)
            for k in range(earlier.X.numblocks[0]):
                blocks = [array.blocks[k] for array in earlier.arrays]
                X, *others = dask.compute(*blocks, scheduler="sync")
                yield recode(X), *others

    def write_new(
        self, fitter: EncodingFitter, tables: Sequence[Table], layout: Reading
    ) -> Dataset:
        exact = fitter.policy.categorical
        # The first rows usually show every category, and then one pass is enough.
        if (guessed := fitter.guess()) is not None:
            guess = Guess(replace(guessed, reading=layout))
            with suppress(InvalidRows, WrongGuess):
                return self.write(tables, guess.on_trial, exact, guess)
        with counting_rows("Surveying the columns", shown=self.progress) as advance:
            encoding = fitter.complete(advance)
        return self.write(tables, replace(encoding, reading=layout), exact)

    def write(
        self,
        tables: Sequence[Table],
        encoding: Encoding,
        exact: Collection[str] = (),
        guess: Guess | None = None,
    ) -> Dataset:
        dropped = Counter[str](self.earlier.provenance["dropped"] if self.earlier else {})
        batches = encoding.encode(tables, with_target=True, strict=self.strict, exact=exact)

        def rows() -> Iterator[Rows]:
            kept = len(self.earlier.X) if self.earlier else 0
            yield from self._earlier_rows(encoding)
            with counting_rows("Ingesting", shown=self.progress) as advance:
                for batch in batches:
                    if guess:
                        guess.check(batch)
                    dropped.update(batch.invalid)
                    kept += len(batch.X)
                    advance(len(batch.valid))
                    arrays = batch.X, batch.y, batch.weights
                    yield tuple(array for array in arrays if array is not None)
            # Before the end of the stream, so that the earlier dataset stays.
            if not kept:
                raise no_valid_rows(dropped)
            self.notes = judge_dropped(kept, dropped, self.max_dropped)

        def stored_encoding() -> Encoding:
            final = guess.completed() if guess else encoding
            return replace(final, reading=to_carry(self.options, final.reading))

        return write_dataset(
            self.store,
            rows(),
            encoding=stored_encoding,
            provenance={"source_fingerprint": self.source_fingerprint, "dropped": dropped}
            | ({"has_grown": True} if self.earlier else {}),
            storage_options=self.options.storage_options,
        )


def _no_means() -> np.ndarray:
    raise ValueError("That encoding has no fill values. Ingest its own tables with keep_missing.")


def _layout(tables: Sequence[Table], target: str, weight: str | None) -> Reading:
    """What it takes to name the columns of later files, if these have no header."""
    first, *others = (
        [name for name in table.columns if re.fullmatch(r"column_\d+", name)] for table in tables
    )
    if not (tables[0].options.no_header and first):
        return Reading()
    for table, names in zip(tables[1:], others, strict=True):
        if names != first:
            raise ValueError(
                f"{table} has {len(names)} fields in a row, and {tables[0]} has {len(first)}. "
                "Without a header, their columns can't be matched."
            )
    places: dict[str | None, int] = {name: place for place, name in enumerate(first, 1)}
    return Reading(
        n_fields=len(first), target_field=places.get(target), weight_field=places.get(weight)
    )


def _note_extra_columns(tables: Sequence[Table]) -> None:
    for table in tables[1:]:
        if extra := [name for name in table.columns if not tables[0].find(name)]:
            table.source.note(f"columns that the first file lacks are not used: {listed(extra)}.")
            return

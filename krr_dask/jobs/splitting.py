"""Dividing a dataset into training and test rows: at random, by time or by group."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

import dask.array as da
import numpy as np

from krr_dask.data.alignment import with_row_counts
from krr_dask.data.hashing import row_uniforms
from krr_dask.data.names import name_key, suggestion
from krr_dask.features.encoding import Encoding
from krr_dask.features.kinds import kind_of
from krr_dask.jobs.arrays import in_batches
from krr_dask.jobs.equal_rows import MANY_COPIES, SAMPLE_ROWS, EqualRows
from krr_dask.storage import StorageOptions
from krr_dask.tables import Dataset, Table, write_dataset
from krr_dask.tables.keys import NO_TIME, read_groups, read_times, time_columns

COMMON_SHARE = 0.04  # of the rows. If more are equal, a random split trains on them.

logger = logging.getLogger("krr_dask")


@dataclass(frozen=True)
class Split:
    """A job's [split] table."""

    test_fraction: float
    max_test_rows: int
    seed: int
    time: Sequence[str] = ()
    group: Sequence[str] = ()

    def test_share(self, n_rows: int) -> float:
        return min(self.test_fraction, self.max_test_rows / n_rows)

    def describe(self, sides: Mapping[str, Any]) -> str:
        """For the report, from what `write_sides` returned."""
        way = "drawn at random"
        if self.time:
            way = f"the latest by {', '.join(self.time)}, from {sides['test_from']} on"
        elif self.group:
            way = f"whole groups of {', '.join(self.group)}, drawn at random"
        if "copies_moved" in sides:
            way += f", but for {sides['copies_moved']:,} rows that stay with their copies"
        return f"They are {way}. The model was fitted on the other {sides['train_rows']:,}."


@dataclass(frozen=True)
class Keys:
    """For each row of a dataset, the numbers that stand for its time or its group."""

    values: da.Array
    # Which of them are timestamps, in microseconds.
    timestamps: Sequence[int] = ()


def keys_from_tables(
    split: Split,
    tables: Sequence[Table],
    encoding: Encoding,
    strict: bool,
    store: str,
    earlier: Dataset | None,
    origin: Mapping[str, Any],
) -> Keys:
    """Read the tables again, since the columns need not be features. `store` holds the keys.

    `earlier` has those of the first table, and of any others that are not among `tables`.
    """
    for table in tables:
        table.require(split.time or split.group)
    columns = time_columns(tables, encoding, split.time)
    unread, options = tables[earlier is not None :], tables[0].options.storage_options
    if columns:
        batches = read_times(unread, encoding, columns, strict)
    else:
        batches = read_groups(unread, encoding, split.group, strict)
    if earlier is not None and not unread:
        values = earlier.X
    else:
        known = (keys for (keys,) in in_batches(earlier.X)) if earlier else ()
        pairs = ((keys, np.zeros(len(keys), np.int8)) for keys in chain(known, batches))
        values = write_dataset(store, pairs, provenance=origin, storage_options=options).X
    return Keys(values, [k for k, column in enumerate(columns) if column.kind == "timestamp"])


def keys_from_features(names: Sequence[str], dataset: Dataset, key: str) -> Keys:
    """A timestamp's features are in the order of time, from its year to its hour.

    `key` is the job's key or the flag that gave the names.
    """
    encoding = dataset.encoding or Encoding.of_numbers(dataset.feature_names or ())
    pairs = zip(encoding.features, encoding.spans, strict=True)
    known = {name_key(column.name): (column, span) for column, span in pairs}
    places: list[int] = []
    for name in names:
        if name_key(name) not in known:
            hint = suggestion(name, encoding.column_names)
            raise ValueError(f"{key}: The dataset has no feature {name!r} to split by.{hint}")
        column, span = known[name_key(name)]
        if key.endswith("time") and not kind_of(column).measure_names(column):
            raise ValueError(f"{key}: {name!r} holds neither dates nor numbers.")
        places += range(span.start, span.stop)
    return Keys(dataset.X[:, places])


def _targets(dataset: Dataset) -> da.Array:
    if dataset.y is None:
        raise ValueError("The dataset has no array y.")
    return dataset.y


@dataclass(frozen=True, eq=False)
class _AtRandom:
    """A row's side depends on its values alone, so adding rows moves no earlier one."""

    equal_rows: EqualRows | None  # without them, it depends on the row's number
    seed: int
    limit: float  # the greatest draw of a test row
    common: np.ndarray  # hashes that too many rows share for the model to do without them

    @classmethod
    def of(cls, split: Split, dataset: Dataset) -> _AtRandom:
        equal_rows = EqualRows.of(dataset, _targets(dataset))
        seed, share = split.seed % 2**64, split.test_share(len(dataset.X))
        if not equal_rows.is_tally:
            hashes, counts = np.unique(equal_rows.sample, return_counts=True)
            is_common = counts > max(COMMON_SHARE * counts.sum(), MANY_COPIES)
            if not is_common.all():
                least_draw = row_uniforms(hashes[~is_common], seed).min()
                return cls(equal_rows, seed, max(share, least_draw), hashes[is_common])
        return cls(None, seed, share, np.empty(0, np.uint64))

    def is_test(self, rows: np.ndarray, X: np.ndarray, y: np.ndarray) -> np.ndarray:
        hashes = self.equal_rows.hashes(X, y) if self.equal_rows else rows
        return np.asarray(
            (row_uniforms(hashes, self.seed) <= self.limit) & ~np.isin(hashes, self.common)
        )


@dataclass(frozen=True, eq=False)
class _ByKeys:
    """A row's side is that of its time or group, unless it has to join its copies."""

    split: Split
    boundary: np.ndarray
    moved: np.ndarray  # the numbers of the rows that join theirs

    @classmethod
    def of(cls, split: Split, keys: Keys) -> _ByKeys:
        boundary = _boundary(split, keys, split.test_share(len(keys.values)))
        return cls(split, boundary, np.empty(0, int))

    def is_test(self, rows: np.ndarray, keys: np.ndarray) -> np.ndarray:
        is_past_boundary = _is_from(_ranked(self.split, keys), self.boundary)
        return np.asarray(is_past_boundary ^ np.isin(rows, self.moved))

    def joining_copies(self, dataset: Dataset, keys: Keys) -> _ByKeys:
        """Copies go to the earliest of them by time, and to the first of them by group.

        A row that many training rows are equal to always joins those.
        """
        equal_rows = EqualRows.of(dataset, _targets(dataset))
        if equal_rows.recur:
            return self
        # Their keys tell apart the rows that have only their features in common.
        equal_rows = replace(equal_rows, uses_targets=True)

        def batches() -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
            start = 0
            for hashes, values in equal_rows.with_keys(keys.values):
                rows = start + np.arange(len(hashes))
                yield rows, hashes, self.is_test(rows, values)
                start += len(rows)

        tested = np.unique(np.concatenate([hashes[is_test] for _, hashes, is_test in batches()]))
        found = []
        for batch in batches():
            is_like_a_test_row = np.isin(batch[1], tested)
            found.append([values[is_like_a_test_row] for values in batch])
        rows, hashes, is_test = map(np.concatenate, zip(*found, strict=True))
        if self.split.time:
            belongs_in_test = ~np.isin(hashes, hashes[~is_test])
        else:
            _, firsts, sets = np.unique(hashes, return_index=True, return_inverse=True)
            n_trained_on = np.bincount(sets, ~is_test)
            belongs_in_test = (is_test[firsts] & (n_trained_on < MANY_COPIES))[sets]
        return replace(self, moved=rows[belongs_in_test != is_test])

    def training_keys(self, keys: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return np.asarray(keys[~self.is_test(rows[:, 0], keys)])


def training_keys(split: Split, dataset: Dataset, keys: Keys, sides: Mapping[str, Any]) -> da.Array:
    """Those of the rows that `write_sides` put in "train". `sides` is what it returned."""
    rule = _ByKeys.of(split, keys)
    if "copies_moved" in sides:
        rule = rule.joining_copies(dataset, keys)
    values = with_row_counts(keys.values, keys.values.chunks[0])
    rows = da.arange(len(values), chunks=values.chunks[:1])[:, None]
    unknown = ((np.nan,) * values.numblocks[0], values.chunks[1])
    return da.map_blocks(rule.training_keys, values, rows, chunks=unknown, meta=np.empty((0, 0)))


def write_sides(
    split: Split,
    dataset: Dataset,
    keys: Keys | None,
    store_of: Callable[[str], str],
    options: StorageOptions,
) -> dict[str, int | str]:
    """Write the datasets "train" and "test", and say what they hold."""
    n = len(dataset.X)
    arrays = [dataset.X, _targets(dataset)]
    result: dict[str, int | str] = {}
    rule: _AtRandom | _ByKeys
    if keys is None:
        rule = _AtRandom.of(split, dataset)
    else:
        if len(keys.values) != n:
            raise ValueError("The sources changed while the job ran. Run it again.")
        arrays.append(keys.values)
        rule = _ByKeys.of(split, keys).joining_copies(dataset, keys)
        if split.time:
            result["test_from"] = _as_text(rule.boundary, keys)
        if len(rule.moved):
            result["copies_moved"] = len(rule.moved)

    def side(name: str) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        start = n_kept = 0
        for X, y, *values in in_batches(*arrays):
            rows = start + np.arange(len(X))
            if isinstance(rule, _ByKeys):
                is_test = rule.is_test(rows, values[0])
            else:
                is_test = rule.is_test(rows, X, y)
            is_kept = is_test if name == "test" else ~is_test
            start += len(X)
            n_kept += is_kept.sum()
            yield X[is_kept], y[is_kept]
        if not n_kept:
            raise ValueError(
                f"A test_fraction of {split.test_share(n):g} leaves one side of {n} rows empty, "
                "given that equal rows stay together."
            )

    for name in ("train", "test"):
        written = write_dataset(
            store_of(name),
            side(name),
            feature_names=dataset.feature_names,
            target_name=dataset.target_name,
            classes=dataset.classes,
            encoding=dataset.encoding,
            storage_options=options,
        )
        result[f"{name}_rows"] = len(written.X)
    return result


def _ranked(split: Split, keys: np.ndarray) -> np.ndarray:
    """Rows of numbers of which the last in order are the test rows. Groups get a random order."""
    if split.time:
        return keys
    ranks = np.zeros(len(keys))
    # Adding zero makes -0.0 and 0.0 one group.
    for key in keys.T.astype(np.float64) + 0.0:
        mixed = row_uniforms(ranks.view(np.uint64), split.seed % 2**64).view(np.uint64)
        ranks = row_uniforms(key.view(np.uint64) ^ mixed, 0)
    return ranks[:, None]


def _boundary(split: Split, keys: Keys, share: float) -> np.ndarray:
    """The first test key. Equal keys stay together, as near to `share` as that allows."""
    samples, start, undated = [], 0, 0
    for (values,) in in_batches(keys.values):
        drawn = row_uniforms(start + np.arange(len(values)), 2) < SAMPLE_ROWS / len(keys.values)
        samples.append(_ranked(split, values[drawn]))
        start, undated = start + len(values), undated + int((values[:, 0] == NO_TIME).sum())
    distinct, counts = np.unique(np.concatenate(samples), axis=0, return_counts=True)
    shares = 1 - (np.cumsum(counts) - counts) / counts.sum()
    choices = 1 + np.flatnonzero(distinct[1:, 0] != NO_TIME)
    if not len(choices):
        kind = "time" if split.time else "group"
        raise ValueError(f"split.{kind}: all rows have the same {kind}, so there is no split.")
    if undated:
        logger.warning("split.time: %s rows have no time, and are trained on.", f"{undated:,}")
    return distinct[choices[np.argmin(np.abs(shares[choices] - share))]]


def _is_from(keys: np.ndarray, boundary: np.ndarray) -> np.ndarray:
    """Whether each row comes at or after `boundary`, the first column counting most."""
    is_later = np.ones(len(keys), bool)
    for key, bound in zip(keys.T[::-1], boundary[::-1], strict=True):
        is_later = (key > bound) | ((key == bound) & is_later)
    return is_later


def _as_text(boundary: np.ndarray, keys: Keys) -> str:
    return ", ".join(
        np.datetime_as_string(np.datetime64(int(value), "us"), "s")
        if place in keys.timestamps and value != NO_TIME
        else f"{value:.15g}"
        for place, value in enumerate(boundary)
    )

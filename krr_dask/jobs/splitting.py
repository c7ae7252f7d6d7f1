"""Dividing a dataset into training and test rows: at random, by time or by group."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain
from typing import Any

import dask.array as da
import numpy as np

from krr_dask.features.encoding import Encoding
from krr_dask.features.kinds import kind_of
from krr_dask.features.names import name_key, suggestion
from krr_dask.jobs.arrays import in_batches
from krr_dask.rows.alignment import with_row_counts
from krr_dask.rows.hashing import row_uniforms
from krr_dask.storage import StorageOptions
from krr_dask.tables import Dataset, Table, write_dataset
from krr_dask.tables.keys import NO_TIME, read_groups, read_times, time_columns

# The boundary between the sides is chosen on a sample of this many rows.
SAMPLE_ROWS = 200_000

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


def training_keys(split: Split, keys: Keys) -> da.Array:
    """Those of the rows that `write_sides` puts in "train"."""
    boundary = _boundary(split, keys, split.test_share(len(keys.values)))
    values, meta = with_row_counts(keys.values, keys.values.chunks[0]), np.empty((0, 0))
    unknown = ((np.nan,) * values.numblocks[0], values.chunks[1])
    return values.map_blocks(partial(_before, split, boundary), chunks=unknown, meta=meta)


def _before(split: Split, boundary: np.ndarray, keys: np.ndarray) -> np.ndarray:
    return np.asarray(keys[~_is_from(_ranked(split, keys), boundary)])


def write_sides(
    split: Split,
    dataset: Dataset,
    keys: Keys | None,
    store_of: Callable[[str], str],
    options: StorageOptions,
) -> dict[str, int | str]:
    """Write the datasets "train" and "test", and say what they hold."""
    if (y := dataset.y) is None:
        raise ValueError("The dataset has no array y.")
    n, seed = len(dataset.X), split.seed % 2**64
    share = split.test_share(n)
    arrays, result = [dataset.X, y], dict[str, int | str]()
    if keys is not None:
        if len(keys.values) != n:
            raise ValueError("The sources changed while the job ran. Run it again.")
        arrays.append(keys.values)
        boundary = _boundary(split, keys, share)
        if split.time:
            result["test_from"] = _as_text(boundary, keys)

    def side(is_test: bool) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        start = kept = 0
        for X, targets, *values in in_batches(*arrays):
            if values:
                keep = _is_from(_ranked(split, values[0]), boundary) == is_test
            else:
                # A row's side depends on its number alone, so appending rows moves no earlier one.
                keep = (row_uniforms(start + np.arange(len(X)), seed) < share) == is_test
            start, kept = start + len(X), kept + keep.sum()
            yield X[keep], targets[keep]
        if not kept:
            raise ValueError(f"A test_fraction of {share:g} leaves one side of {n} rows empty.")

    for name in ("train", "test"):
        written = write_dataset(
            store_of(name),
            side(name == "test"),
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

"""Dividing a dataset into training and test rows: at random, by time or by group."""

from __future__ import annotations

import logging
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import dask.array as da
import numpy as np

from krr_dask.data.alignment import with_row_counts
from krr_dask.data.hashing import row_uniforms
from krr_dask.data.names import name_key, suggestion
from krr_dask.features.encoding import Encoding
from krr_dask.features.kinds import kind_of
from krr_dask.jobs.arrays import in_numbered_batches
from krr_dask.jobs.equal_rows import MANY_COPIES, EqualRows, is_sampled
from krr_dask.jobs.workdir import Workdir
from krr_dask.tables import Dataset, write_dataset
from krr_dask.tables.keys import NO_TIME

if TYPE_CHECKING:
    from krr_dask.jobs.job_schema import SplitSection

COMMON_SHARE = 0.04  # of the rows. If more are equal, a random split trains on them.
SOURCES_CHANGED = "The sources changed while the job ran. Run it again."

logger = logging.getLogger("krr_dask")


@dataclass(frozen=True)
class SplitKeys:
    """For each row of a dataset, the numbers that stand for its time or its group."""

    values: da.Array
    timestamps: Sequence[int] = ()  # which of the columns are timestamps, in microseconds


def keys_from_features(names: Sequence[str], dataset: Dataset, key: str) -> SplitKeys:
    """A timestamp's features are in the order of time, from its year to its hour.

    `key` is the job's key or the flag that gave the names.
    """
    encoding = dataset.encoding or Encoding.of_numbers(dataset.feature_names or ())
    pairs = zip(encoding.features, encoding.spans, strict=True)
    known = {name_key(column.name): (column, span) for column, span in pairs}
    features: list[int] = []
    for name in names:
        if name_key(name) not in known:
            hint = suggestion(name, encoding.column_names)
            raise ValueError(f"{key}: The dataset has no feature {name!r} to split by.{hint}")
        column, span = known[name_key(name)]
        if key.endswith("time") and not kind_of(column).measure_names(column):
            raise ValueError(f"{key}: {name!r} holds neither dates nor numbers.")
        features += range(span.start, span.stop)
    return SplitKeys(dataset.X[:, features])


def write_sides(
    split: SplitSection, dataset: Dataset, keys: SplitKeys | None, workdir: Workdir
) -> dict[str, int | str]:
    """Write the datasets "train" and "test", and say what they hold."""
    rule: _RandomRule | _KeyRule
    if keys is None:
        rule = _RandomRule.of(split, dataset)
    elif len(keys.values) == len(dataset.X):
        rule = _KeyRule.of(split, keys).joining_copies(dataset)
    else:
        raise ValueError(SOURCES_CHANGED)

    def rows_of(side: str) -> Iterator[list[np.ndarray]]:
        n_kept = 0
        for arrays, is_test in rule.batches(dataset):
            is_kept = is_test if side == "test" else ~is_test
            n_kept += is_kept.sum()
            yield [array[is_kept] for array in arrays]
        if not n_kept:
            n = len(dataset.X)
            raise ValueError(
                f"A test_fraction of {split.test_share(n):g} leaves one side of {n} rows empty, "
                "given that equal rows stay together."
            )

    result = rule.summary()
    for side in ("train", "test"):
        written = write_dataset(
            workdir.dataset_url(side),
            rows_of(side),
            feature_names=dataset.feature_names,
            target_name=dataset.target_name,
            classes=dataset.classes,
            encoding=dataset.encoding,
            storage_options=workdir.storage_options,
        )
        result[f"{side}_rows"] = len(written.X)
    return result


def describe(split: SplitSection, sides: Mapping[str, Any]) -> str:
    """The test rows, for the report. `sides` is what `write_sides` returned."""
    if split.time:
        way = f"the latest by {', '.join(split.time)}, from {sides['test_from']} on"
    elif split.group:
        way = f"whole groups of {', '.join(split.group)}, drawn at random"
    else:
        way = "drawn at random"
    if "copies_moved" in sides:
        way += f", but for {sides['copies_moved']:,} rows that stay with their copies"
    return f"They are {way}. The model was fitted on the other {sides['train_rows']:,}."


def training_keys(
    split: SplitSection, dataset: Dataset, keys: SplitKeys, sides: Mapping[str, Any]
) -> da.Array:
    """Those of the rows that `write_sides` put in "train". `sides` is what it returned."""
    rule = _KeyRule.of(split, keys)
    if "copies_moved" in sides:
        rule = rule.joining_copies(dataset)
    values = with_row_counts(keys.values, keys.values.chunks[0])
    rows = da.arange(len(values), chunks=values.chunks[:1])[:, None]
    row_counts = (np.nan,) * values.numblocks[0]
    return da.map_blocks(
        rule.cut.training_keys,
        values,
        rows,
        chunks=(row_counts, values.chunks[1]),
        meta=np.empty((0, 0)),
    )


class _SplitBatch(NamedTuple):
    """Rows of a dataset, each with its side."""

    arrays: list[np.ndarray]  # X, y and any weights
    is_test: np.ndarray


@dataclass(frozen=True, eq=False)
class _RandomRule:
    """A row's side depends on its values alone, so adding rows moves no earlier one."""

    equal_rows: EqualRows | None  # without them, it depends on the row's number
    seed: int
    max_draw: float  # of a test row
    common: np.ndarray  # hashes that too many rows share for the model to do without them

    @classmethod
    def of(cls, split: SplitSection, dataset: Dataset) -> _RandomRule:
        equal_rows = EqualRows.of(dataset)
        seed = split.seed % 2**64
        share = split.test_share(len(dataset.X))
        hashes, counts = np.unique(equal_rows.sample, return_counts=True)
        is_common = counts > max(COMMON_SHARE * counts.sum(), MANY_COPIES)
        if equal_rows.is_tally or is_common.all():
            return cls(None, seed, share, np.empty(0, np.uint64))
        min_draw = row_uniforms(hashes[~is_common], seed).min()  # so that some row is tested
        return cls(equal_rows, seed, max(share, min_draw), hashes[is_common])

    def batches(self, dataset: Dataset) -> Iterator[_SplitBatch]:
        for rows, *arrays in in_numbered_batches(*dataset.arrays):
            hashes = self.equal_rows.hashes(*arrays[:2]) if self.equal_rows else rows
            is_drawn = row_uniforms(hashes, self.seed) <= self.max_draw
            yield _SplitBatch(arrays, is_drawn & ~np.isin(hashes, self.common))

    def summary(self) -> dict[str, int | str]:
        return {}


@dataclass(frozen=True, eq=False)
class _KeyCut:
    """A row's side, from its keys and its number. It holds only what workers need for that."""

    group_seed: int | None  # None for times, which have their own order
    boundary: np.ndarray  # the rank of the first test row
    moved: np.ndarray = field(default_factory=lambda: np.empty(0, int))  # rows that change sides

    def is_test(self, rows: np.ndarray, keys: np.ndarray) -> np.ndarray:
        is_past_boundary = _is_from(_ranks(keys, self.group_seed), self.boundary)
        return np.asarray(is_past_boundary ^ np.isin(rows, self.moved))

    def training_keys(self, keys: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return np.asarray(keys[~self.is_test(rows[:, 0], keys)])


@dataclass(frozen=True, eq=False)
class _KeyRule:
    """A row's side is that of its time or group, unless it has to join its copies."""

    keys: SplitKeys
    cut: _KeyCut

    @classmethod
    def of(cls, split: SplitSection, keys: SplitKeys) -> _KeyRule:
        group_seed = None if split.time else split.seed % 2**64
        share = split.test_share(len(keys.values))
        return cls(keys, _KeyCut(group_seed, _boundary(keys, group_seed, share)))

    @property
    def is_by_time(self) -> bool:
        return self.cut.group_seed is None

    def batches(self, dataset: Dataset) -> Iterator[_SplitBatch]:
        for rows, *arrays, keys in in_numbered_batches(*dataset.arrays, self.keys.values):
            yield _SplitBatch(arrays, self.cut.is_test(rows, keys))

    def summary(self) -> dict[str, int | str]:
        summary: dict[str, int | str] = {}
        if self.is_by_time:
            summary["test_from"] = _as_text(self.cut.boundary, self.keys.timestamps)
        if len(self.cut.moved):
            summary["copies_moved"] = len(self.cut.moved)
        return summary

    def joining_copies(self, dataset: Dataset) -> _KeyRule:
        """Copies go to the earliest of them by time, and to the first of them by group.

        A row that many training rows are equal to always joins those.
        """
        equal_rows = EqualRows.of(dataset)
        if equal_rows.recur:
            return self
        # Their keys tell apart the rows that have only their features in common.
        equal_rows = replace(equal_rows, uses_targets=True)
        rows, hashes, is_test = self._test_rows_and_copies(dataset, equal_rows)
        if self.is_by_time:
            belongs_in_test = ~np.isin(hashes, hashes[~is_test])
        else:
            _, firsts, originals = np.unique(hashes, return_index=True, return_inverse=True)
            n_trained_on = np.bincount(originals, ~is_test)
            belongs_in_test = (is_test[firsts] & (n_trained_on < MANY_COPIES))[originals]
        return replace(self, cut=replace(self.cut, moved=rows[belongs_in_test != is_test]))

    def _test_rows_and_copies(
        self, dataset: Dataset, equal_rows: EqualRows
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The numbers, hashes and sides of the rows that are equal to a test row."""
        tested = [equal_rows.hashes(X, y)[is_test] for (X, y, *_), is_test in self.batches(dataset)]
        test_hashes = np.unique(np.concatenate(tested))

        rows = []
        hashes = []
        sides = []
        start = 0
        for (X, y, *_), is_test in self.batches(dataset):
            batch_hashes = equal_rows.hashes(X, y)
            found = np.flatnonzero(np.isin(batch_hashes, test_hashes))
            rows.append(start + found)
            hashes.append(batch_hashes[found])
            sides.append(is_test[found])
            start += len(X)
        return np.concatenate(rows), np.concatenate(hashes), np.concatenate(sides)


def _ranks(keys: np.ndarray, group_seed: int | None) -> np.ndarray:
    """Rows of numbers of which the last in order are the test rows. Groups get a random order."""
    if group_seed is None:
        return keys
    ranks = np.zeros(len(keys))
    for key in keys.T.astype(np.float64) + 0.0:  # adding zero makes -0.0 and 0.0 one group
        mixed = row_uniforms(ranks.view(np.uint64), group_seed).view(np.uint64)
        ranks = row_uniforms(key.view(np.uint64) ^ mixed, 0)
    return ranks[:, None]


def _boundary(keys: SplitKeys, group_seed: int | None, share: float) -> np.ndarray:
    """The first test rank. Equal keys stay together, as near to `share` as that allows."""
    samples = []
    n_undated = 0
    for rows, values in in_numbered_batches(keys.values):
        samples.append(_ranks(values[is_sampled(rows, len(keys.values))], group_seed))
        n_undated += int((values[:, 0] == NO_TIME).sum())

    distinct, counts = np.unique(np.concatenate(samples), axis=0, return_counts=True)
    test_shares = 1 - (np.cumsum(counts) - counts) / counts.sum()
    # The first rank would leave no row to train on.
    choices = 1 + np.flatnonzero(distinct[1:, 0] != NO_TIME)
    if not len(choices):
        kind = "time" if group_seed is None else "group"
        raise ValueError(f"split.{kind}: all rows have the same {kind}, so there is no split.")
    if n_undated:
        logger.warning("split.time: %s rows have no time, and are trained on.", f"{n_undated:,}")
    nearest = np.argmin(np.abs(test_shares[choices] - share))
    return distinct[choices[nearest]]


def _is_from(ranks: np.ndarray, boundary: np.ndarray) -> np.ndarray:
    """Whether each row comes at or after `boundary`, the first column counting most."""
    is_later = np.ones(len(ranks), bool)
    for column, bound in zip(ranks.T[::-1], boundary[::-1], strict=True):
        is_later = (column > bound) | ((column == bound) & is_later)
    return is_later


def _as_text(boundary: np.ndarray, timestamps: Sequence[int]) -> str:
    texts = []
    for column, value in enumerate(boundary):
        if column in timestamps and value != NO_TIME:
            texts.append(str(np.datetime_as_string(np.datetime64(int(value), "us"), "s")))
        else:
            texts.append(f"{value:.15g}")
    return ", ".join(texts)

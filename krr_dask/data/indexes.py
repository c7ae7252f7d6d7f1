"""A pandas index in a few numbers, by which two are compared however they are partitioned."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from krr_dask.arrays import UserArray

MODULUS = 2**64  # at which NumPy's unsigned integers wrap around
BASE = 0x9E3779B97F4A7C15


def _comparable(labels: UserArray) -> UserArray:
    """In one type for each kind of value, since a hash depends on the type."""
    import pandas as pd

    if isinstance(labels, pd.CategoricalIndex):
        labels = pd.Index(np.asarray(labels))
    if isinstance(labels, pd.DatetimeIndex | pd.TimedeltaIndex):
        return labels.as_unit("us")
    if labels.dtype.kind in "iuf":
        return pd.Index(labels.to_numpy(np.float64, na_value=np.nan))
    return labels.astype(str)


def _hashes(index: UserArray) -> np.ndarray:
    import pandas as pd

    levels = sorted(range(index.nlevels), key=lambda level: str(index.names[level]))
    columns = {level: _comparable(index.get_level_values(level)) for level in levels}
    return np.asarray(pd.util.hash_pandas_object(pd.DataFrame(columns), index=False))


def _counts_from_zero(index: UserArray) -> bool:
    if not (isinstance(index.dtype, np.dtype) and index.dtype.kind in "iu"):
        return False
    labels = np.asarray(index, np.int64)
    return bool(((labels == 0) | (np.diff(labels, prepend=-1) == 1)).all())


class IndexSummary(NamedTuple):
    """Of a whole index, or of a partition's."""

    length: int
    labels: int  # a digest that is the same in any order
    sequence: int  # one that depends on the order
    is_numbering: bool  # it counts 0, 1, 2…, and may start again, as it does for each file read

    @classmethod
    def of(cls, index: UserArray) -> IndexSummary:
        if not len(index):
            return cls(0, 0, 0, True)
        hashes = _hashes(index)
        powers = np.full(len(hashes), BASE, np.uint64).cumprod()
        return cls(len(hashes), int(hashes.sum()), int(hashes @ powers), _counts_from_zero(index))

    @classmethod
    def joined(cls, parts: Sequence[IndexSummary]) -> IndexSummary:
        length = labels = sequence = 0
        for part in parts:
            labels += part.labels
            sequence += part.sequence * pow(BASE, length, MODULUS)
            length += part.length
        is_numbering = all(part.is_numbering for part in parts)
        return cls(length, labels % MODULUS, sequence % MODULUS, is_numbering)

    def is_reordering_of(self, other: IndexSummary) -> bool:
        if self.is_numbering and other.is_numbering:  # of files that were cut at different rows
            return False
        has_same_labels = self.length == other.length and self.labels == other.labels
        return has_same_labels and self.sequence != other.sequence

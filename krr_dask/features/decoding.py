"""From encoded features back to what their columns held, and on to another encoding's features."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from krr_dask.data.names import listed, name_key
from krr_dask.features.columns import Column
from krr_dask.features.cycles import N_CALENDAR, days
from krr_dask.features.encoding import Encoding
from krr_dask.features.gaps import UNSEEN
from krr_dask.features.kinds import kind_of
from krr_dask.features.kinds.base import Parsed
from krr_dask.features.variables import Levels


class Readings(NamedTuple):
    """One column of some rows."""

    values: np.ndarray  # a category's codes, a timestamp's days since 1970, or else numbers
    gaps: np.ndarray  # as far as the features mark them


def readings(column: Column, features: np.ndarray) -> Readings:
    """`features` are the column's own, with shape (rows, features)."""
    if column.kind == "category":
        codes = Levels(column.name, 0, column.n_levels, column.is_coded).codes(features)
        return Readings(codes, (codes == column.n_levels - 1) & column.marks_gaps)
    values = days(features[:, :N_CALENDAR]) if column.kind == "timestamp" else features[:, 0]
    return Readings(values, (features[:, -1] != 0) & column.marks_gaps)


def _recode_levels(ours: Column, theirs: Column, features: np.ndarray, out: np.ndarray) -> None:
    other = len(theirs.categories) if theirs.pools else UNSEEN
    found = map(theirs.code_of, ours.categories)
    # The last entry is for UNSEEN.
    table = np.array([other if code is None else code for code in found] + [other] * 3, np.int32)
    codes, gaps = readings(ours, features)
    parsed = Parsed(np.where(gaps, UNSEEN, table[codes]), gaps, {})
    kind_of(theirs).write(theirs, parsed, out.T)


def _recode_measures(ours: Column, theirs: Column, features: np.ndarray, out: np.ndarray) -> None:
    count = len(kind_of(ours).measure_names(ours))
    gaps = readings(ours, features).gaps
    out[:, :count] = features[:, :count]
    if theirs.fill:
        out[gaps, :count] = theirs.fill
    for place, side in enumerate(theirs.limits, count):
        if side in ours.limits:
            out[:, place] = features[:, count + ours.limits.index(side)]
    if theirs.marks_gaps:
        out[:, -1] = gaps


def _meaning(column: Column) -> tuple[str, str | None, int]:
    """Equal for columns whose features stand for the same."""
    kind = "number" if column.kind == "duration" else column.kind
    time_zone = column.home_zone or column.time_zone
    return kind, time_zone if column.zoned else None, column.n_entries


class Recoder:
    """Gives the features that `theirs` would have made of the rows that `ours` encoded.

    A level that `ours` pooled is unseen to `theirs`. Raises `ValueError` if the columns differ.
    """

    def __init__(self, ours: Encoding, theirs: Encoding) -> None:
        spanned = list(zip(ours.features, ours.spans, strict=True))
        by_name = {name_key(column.name): (column, span) for column, span in spanned}
        by_name |= {column.name: (column, span) for column, span in spanned}
        found = {
            name: by_name.get(name) or by_name.get(name_key(name)) for name in theirs.column_names
        }
        if absent := [name for name, source in found.items() if source is None]:
            raise ValueError(f"it needs the columns {listed(absent)}")
        self._theirs = theirs
        self._sources = [pair for name in theirs.column_names if (pair := found[name])]
        for column, (source, _) in zip(theirs.features, self._sources, strict=True):
            if _meaning(column) != _meaning(source):
                raise ValueError(f"it reads the column {column.name!r} in another way")

    def __call__(self, X: np.ndarray) -> np.ndarray:
        theirs = self._theirs
        out = np.zeros((len(X), len(theirs.feature_names)))
        for column, span, (source, source_span) in zip(
            theirs.written_columns, theirs.spans, self._sources, strict=True
        ):
            recode = _recode_levels if column.kind == "category" else _recode_measures
            recode(source, column, X[:, source_span], out[:, span])
        return out

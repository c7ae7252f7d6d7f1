"""Setting aside the rows that would mislead learning, by giving them no weight."""

from __future__ import annotations

import logging
import warnings
from dataclasses import dataclass, replace

import numpy as np

from krr_dask.rows.chunks import Chunk, Held, Piece, Source, to_numpy
from krr_dask.rows.copies import copied_rows
from krr_dask.rows.survey import Survey, survey
from krr_dask.rows.wild_targets import WildTargets, wild_targets

logger = logging.getLogger("krr_dask")

SHOWN_ROWS = 5


@dataclass(frozen=True, eq=False)
class _Silenced(Source):
    """A chunk's weights, with zeros at some rows."""

    given: Piece | None
    count: int
    rows: np.ndarray

    @property
    def is_borrowed(self) -> bool:
        return self.given is not None and self.given.source.is_borrowed

    def load(self) -> np.ndarray:
        weights = np.ones((self.count, 1))
        if self.given is not None:
            weights *= to_numpy(self.given.read())
        weights[self.rows] = 0
        return weights


def _without(chunk: Chunk, rows: np.ndarray) -> Chunk:
    start, stop = chunk.X.start, chunk.X.stop
    own = rows[slice(*rows.searchsorted([start, stop]))] - start
    source: Source = _Silenced(chunk.weight, stop - start, own)
    source = Held(source.load()) if chunk.X.is_held else source
    return replace(chunk, weight=Piece("sample_weight", start, stop, 1, np.dtype(float), source))


def _warn(wild: WildTargets, is_left_out: bool) -> None:
    pairs = zip(wild.rows[:SHOWN_ROWS], wild.values, strict=False)
    places = ", ".join(f"{value:.6g} at row {row}" for row, value in pairs)
    more = f", and {len(wild.rows) - SHOWN_ROWS:,} more" * (len(wild.rows) > SHOWN_ROWS)
    outcome = "The fit leaves such rows out."
    if not is_left_out:
        outcome = "If that is a mistake, drop such rows: they can spoil every prediction."
    warnings.warn(f"y is {places}{more}, far from all its other values. {outcome}", stacklevel=7)


def screened(data: Survey, sample_size: int, *, resists_wild: bool) -> Survey:
    """It warns of wild targets in any case. If rows are set aside, it reads the data again."""
    rows = copied_rows(data)
    if len(rows):
        logger.warning(
            "%s rows are exact copies of others, target and all, and each counts once. To make "
            "a row count for more, use sample_weight.",
            f"{len(rows):,}",
        )
    if (wild := wild_targets(data)) is not None:
        _warn(wild, resists_wild)
        rows = np.union1d(rows, wild.rows) if resists_wild else rows
    if not len(rows):
        return data
    return survey([_without(chunk, rows) for chunk in data.chunks], sample_size)

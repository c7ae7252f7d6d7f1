"""Dealing with the rows that would mislead a fit. Each change of weights reads the data again."""

from __future__ import annotations

import logging
import warnings
from dataclasses import dataclass, replace

import numpy as np

from krr_dask.data.chunks import Chunk, Held, Piece, Source, to_numpy
from krr_dask.data.copies import gather_copies, groups_of_equal_rows, shows_copies
from krr_dask.data.sample import sample_size
from krr_dask.data.survey import Survey, survey
from krr_dask.data.wild_targets import wild_targets
from krr_dask.fitting.placeholders import placeholder_targets

logger = logging.getLogger("krr_dask")

SHOWN_ROWS = 5


@dataclass(frozen=True, eq=False)
class _Reweighted(Source):
    """A chunk's weights, with others at some rows."""

    given: Piece | None
    count: int
    rows: np.ndarray
    weights: np.ndarray

    @property
    def is_borrowed(self) -> bool:
        return self.given is not None and self.given.source.is_borrowed

    def load(self) -> np.ndarray:
        weights = np.ones((self.count, 1))
        if self.given is not None:
            weights *= to_numpy(self.given.read())
        weights[self.rows, 0] = self.weights
        return weights


def _with_weights(chunk: Chunk, rows: np.ndarray, weights: np.ndarray) -> Chunk:
    start = chunk.X.start
    stop = chunk.X.stop
    inside = slice(*rows.searchsorted([start, stop]))
    source: Source = _Reweighted(chunk.weight, stop - start, rows[inside] - start, weights[inside])
    source = Held(source.load()) if chunk.X.is_held else source
    return replace(chunk, weight=Piece("sample_weight", start, stop, 1, np.dtype(float), source))


def _reweighted(data: Survey, n_drawn: int, rows: np.ndarray, weights: np.ndarray) -> Survey:
    order = rows.argsort()
    rows = rows[order]
    weights = weights[order]
    return survey([_with_weights(chunk, rows, weights) for chunk in data.chunks], n_drawn)


def _without(data: Survey, n_drawn: int, rows: np.ndarray) -> Survey:
    return _reweighted(data, n_drawn, rows, np.zeros(len(rows)))


def without_placeholder_targets(data: Survey, n_drawn: int) -> Survey:
    found = placeholder_targets(data)
    if found is None:
        return data
    numbers = " or ".join(f"{number:.7g}" for number in found.numbers)
    warnings.warn(
        f"y is {numbers} in {len(found.rows):,} of its rows, far from its other values. That "
        "stands for a missing value, so the fit leaves them out. If it is real, rescale y.",
        stacklevel=5,
    )
    return _without(data, n_drawn, found.rows)


def _with_copies_together(data: Survey, n_drawn: int) -> Survey:
    gathered = gather_copies(data)
    if gathered is None:
        return data
    logger.info("%d rows have equal ones, and are learned from together.", len(gathered.rows))
    return _reweighted(data, n_drawn, gathered.rows, gathered.weights)


def _without_wild_targets(data: Survey, n_drawn: int) -> Survey:
    wild = wild_targets(data)
    if wild is None:
        return data
    pairs = zip(wild.rows[:SHOWN_ROWS], wild.values, strict=False)
    places = ", ".join(f"{value:.6g} at row {row}" for row, value in pairs)
    if len(wild.rows) > SHOWN_ROWS:
        places += f", and {len(wild.rows) - SHOWN_ROWS:,} more"
    warnings.warn(
        f"y is {places}, far from all its other values, and no similar row has such a target. "
        "The fit leaves such rows out.",
        stacklevel=6,
    )
    return _without(data, n_drawn, wild.rows)


def screened_for_learning(data: Survey, n_drawn: int) -> Survey:
    """Copies go first, so that a mistake gets no support from its own copy."""
    return _without_wild_targets(_with_copies_together(data, n_drawn), n_drawn)


def screened_for_calibration(data: Survey) -> Survey:
    """Of a given kernel, whose rows stay as they are. Equal ones are left out as one group."""
    if not shows_copies(data):
        return data
    pool_size = sample_size(data.chunks[0], is_large=True)
    if len(data.drawn) < min(pool_size, data.n_used):  # the other groups must be about as dense
        data = survey(data.chunks, pool_size)
    return replace(data, row_split=groups_of_equal_rows(data.drawn))

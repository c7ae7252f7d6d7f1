"""What a model can't know of a row: a number beyond its training range, or a new gap.

No calibration row is like that, and a kernel's variance stops growing there or never starts. So
the size of such errors comes from how much the model's own predictions depend on the column.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from krr_dask.arrays import AnyArray, Eager, array_module
from krr_dask.data.alignment import map_rows
from krr_dask.data.chunks import as_rows, to_numpy
from krr_dask.data.containers import is_dask
from krr_dask.features.feature_map import SLAB_ENTRIES, FeatureMap
from krr_dask.features.gaps import NewGaps
from krr_dask.features.link import Link
from krr_dask.features.variables import Variables
from krr_dask.kernels.kernel import terms_of
from krr_dask.parts.expansion import Expansion
from krr_dask.sparse_rows import dense

GAP_ROWS = 128  # that are predicted with a gap in each column
SWEPT_ROWS = 32  # that are moved across each number's range
STOPS = 5  # on that way
MIN_PROBED = 12  # columns or measures, whatever they cost
PROBING_WORK = 1e10  # kernel entries times their dimensions
MAX_PROBE_ENTRIES = 2**24


@dataclass(frozen=True, eq=False)
class BlindSpots:
    """Gives the standard deviation that a row's fitted values have beside the calibrated one."""

    variables: Variables
    gaps: NewGaps
    ends: np.ndarray  # (2, measures): the least and the greatest training values
    slopes: np.ndarray  # (2, measures, targets): at which a trend may go on below and above those
    gap_deviations: np.ndarray  # (columns, targets)
    link: Link | None

    def __call__(self, X: AnyArray) -> AnyArray:
        """At encoded rows, with shape (rows, targets). Lazy if they are, and otherwise NumPy."""
        deviations = map_rows(self._of_block, X, np.empty((0, self.slopes.shape[2])))
        return deviations if is_dask(X) else to_numpy(deviations)

    def _of_block(self, block: Eager) -> Eager:
        rows = as_rows(block, "X")
        step = max(1, SLAB_ENTRIES // rows.shape[1])
        slabs = (dense(to_numpy(rows[i : i + step])) for i in range(0, max(len(rows), 1), step))
        return array_module(rows).asarray(np.concatenate([self._at(slab) for slab in slabs]))

    def _at(self, X: np.ndarray) -> np.ndarray:
        measures = self.variables.measures(X).T
        is_gap = self.gaps(X)
        below = (self.ends[0] - measures).clip(0)
        above = (measures - self.ends[1]).clip(0)
        deviations = np.empty((len(X), self.slopes.shape[2]))
        for target in range(deviations.shape[1]):
            rises = below * self.slopes[0, :, target] + above * self.slopes[1, :, target]
            if self.link is not None and self.link.is_log[target]:
                rises = np.log1p(rises)  # the trend goes on in the target, not in its logarithm
            parts = np.hstack([rises, is_gap * self.gap_deviations[:, target]])
            deviations[:, target] = np.hypot.reduce(parts, axis=1, initial=0)
        return deviations


class Probe(NamedTuple):
    """A model, and some of its training rows as its kernel sees them."""

    predict: Callable[[np.ndarray], np.ndarray]
    expansion: Expansion
    mapping: FeatureMap
    rows: np.ndarray

    def blind_spots(self, gaps: NewGaps, link: Link | None, with_ranges: bool) -> BlindSpots:
        ends = (
            self._ends() if with_ranges else np.zeros_like(self.mapping.measures_of(self.rows[:2]))
        )
        slopes = self._slopes(ends)
        deviations = self._gap_deviations(gaps)
        return BlindSpots(self.mapping.variables, gaps, ends, slopes, deviations, link)

    def _ends(self) -> np.ndarray:
        """Of each measure, in the rows that the model keeps."""
        lows = [self.rows.min(axis=0)]
        highs = [self.rows.max(axis=0)]
        for X in self.expansion.rows():
            lows.append(X.min(axis=0))
            highs.append(X.max(axis=0))
        return self.mapping.measures_of(np.array([np.min(lows, axis=0), np.max(highs, axis=0)]))

    def _spreads(self) -> np.ndarray:
        """Of each feature, in the kernel's length scales: a guess at how much it matters."""
        rates = sum(term.weight * term.rates for term in terms_of(self.expansion.kernel))
        return np.asarray(rates * self.rows.std(axis=0, dtype=np.float64))

    def _for_each(
        self, probe: Callable[[np.ndarray], np.ndarray], is_wanted: np.ndarray, guesses: np.ndarray
    ) -> np.ndarray:
        """What `probe` finds for the wanted ones, along the first axis.

        Of very many, it probes those with the largest guesses, and scales the others' guesses.
        """
        entries = SWEPT_ROWS * STOPS * self.rows.shape[1]
        affordable = max(MIN_PROBED, int(PROBING_WORK / (entries * self.expansion.n_solved)))
        count = min(affordable, max(1, MAX_PROBE_ENTRIES // entries))
        probed = np.lexsort((-guesses, ~is_wanted))[:count]
        found = probe(probed)
        values = np.multiply.outer(guesses / (guesses[probed].sum() or 1), found.sum(axis=0))
        values[probed] = found
        values[~is_wanted] = 0
        return np.asarray(values)

    def _spread_over(self, count: int) -> np.ndarray:
        return self.rows[:: -(-len(self.rows) // count)]

    def _predict_each(self, variants: Sequence[np.ndarray]) -> np.ndarray:
        """In one call, which reads a large model once. The shape is (variants, rows, targets)."""
        return self.predict(np.concatenate(variants)).reshape(len(variants), len(variants[0]), -1)

    def _gap_deviations(self, gaps: NewGaps) -> np.ndarray:
        """How far the predictions move when a column has a gap."""
        owners = gaps.columns_of(self.mapping.sources)
        rows = self._spread_over(GAP_ROWS)
        empty = self.mapping(gaps.fills[None])

        def probe(columns: np.ndarray) -> np.ndarray:
            emptied = [np.where(owners == column, empty, rows) for column in columns]
            predicted = self._predict_each([rows, *emptied])
            return _root_mean_square(predicted[1:] - predicted[0], axis=1)

        guesses = np.bincount(owners, self._spreads(), len(gaps.starts))
        return self._for_each(probe, gaps.is_watched, guesses)

    def _slopes(self, ends: np.ndarray) -> np.ndarray:
        """Near each measure's low and high end, or else its usual one, if that is larger."""
        variables = self.mapping.variables
        rows = self._spread_over(SWEPT_ROWS)
        spans = ends[1] - ends[0]
        is_wanted = spans > 0
        for place in variables.coordinates:  # a map has no trend, and its variance is enough
            is_wanted[place] = False
        if not is_wanted.any():
            return np.zeros((2, len(spans), self.expansion.n_targets))

        def probe(measures: np.ndarray) -> np.ndarray:
            values = np.linspace(ends[0], ends[1], STOPS)
            stops = [(k, value) for k in measures for value in values[:, k]]
            moved = [self.mapping.with_measure(rows, *stop) for stop in stops]
            predicted = self._predict_each(moved).reshape(len(measures), STOPS, len(rows), -1)
            steps = _root_mean_square(np.diff(predicted, axis=1), axis=2)
            return np.asarray(np.maximum(steps[:, [0, -1]], steps.mean(axis=1, keepdims=True)))

        owners = self.mapping.feature_measures
        guesses = np.bincount(owners, self._spreads()[: len(owners)], len(spans))
        steps = self._for_each(probe, is_wanted, guesses).transpose(1, 0, 2)
        return np.asarray(steps * (STOPS - 1) / np.where(is_wanted, spans, 1)[:, None])


def _root_mean_square(values: np.ndarray, axis: int) -> np.ndarray:
    """`hypot` squares nothing, so targets of any size stay in range."""
    return np.asarray(np.hypot.reduce(values, axis=axis, initial=0) / values.shape[axis] ** 0.5)

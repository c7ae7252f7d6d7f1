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
from krr_dask.features.feature_map import SLAB_ENTRIES, FeatureMap
from krr_dask.features.gaps import NewGaps
from krr_dask.features.link import Link
from krr_dask.features.variables import Variables
from krr_dask.kernels.kernel import terms_of
from krr_dask.model.kernel_expansion import Expansion
from krr_dask.rows.alignment import map_rows
from krr_dask.rows.chunks import as_rows, to_numpy
from krr_dask.sparse_rows import dense

GAP_ROWS = 128  # that are predicted with a gap in each measure
SWEPT_ROWS, STOPS = 32, 5  # rows that are moved across each measure's range, and at how many points
MIN_PROBED = 12  # measures, whatever they cost
PROBING_WORK = 1e10  # kernel entries times their dimensions
MAX_PROBE_ENTRIES = 2**24
UNIFORM_RANGE = 12**0.5  # in standard deviations


@dataclass(frozen=True, eq=False)
class BlindSpots:
    """Gives the standard deviation that a row's fitted values have beside the calibrated one."""

    variables: Variables
    gaps: NewGaps
    ends: np.ndarray  # (2, measures): the least and the greatest training values
    slopes: np.ndarray  # (2, measures, targets): at which a trend may go on below and above those
    gap_deviations: np.ndarray  # (measures, targets)
    link: Link | None

    def __call__(self, X: AnyArray) -> AnyArray:
        """At encoded rows, with shape (rows, targets). Lazy if they are."""
        return map_rows(self._of_block, X, np.empty((0, self.slopes.shape[2])))

    def _of_block(self, block: Eager) -> Eager:
        rows = as_rows(block, "X")
        step = max(1, SLAB_ENTRIES // rows.shape[1])
        slabs = (dense(to_numpy(rows[i : i + step])) for i in range(0, max(len(rows), 1), step))
        return array_module(rows).asarray(np.concatenate([self._at(slab) for slab in slabs]))

    def _at(self, X: np.ndarray) -> np.ndarray:
        measures = self.variables.measures(X).T
        is_gap = self.gaps(X)[:, self.variables.sources]
        below = (self.ends[0] - measures).clip(0)
        above = (measures - self.ends[1]).clip(0)
        deviations = np.empty((len(X), self.slopes.shape[2]))
        for target in range(deviations.shape[1]):
            rises = below * self.slopes[0, :, target] + above * self.slopes[1, :, target]
            if self.link is not None and self.link.is_log[target]:
                rises = np.log1p(rises)  # the trend goes on in the target, not in its logarithm
            parts = np.where(is_gap, self.gap_deviations[:, target], rises)
            deviations[:, target] = np.hypot.reduce(parts, axis=1, initial=0)
        return deviations


class Probe(NamedTuple):
    """A model, and some of its training rows as its kernel sees them."""

    predict: Callable[[np.ndarray], np.ndarray]
    expansion: Expansion
    mapping: FeatureMap
    rows: np.ndarray

    def blind_spots(self, gaps: NewGaps, link: Link | None) -> BlindSpots:
        """Only the measures that the kernel leans on most are probed, if there are very many."""
        variables, ends = self.mapping.variables, self._ends()
        spans = ends[1] - ends[0]
        guesses = self._guesses()
        varying = np.flatnonzero(spans > 0)
        probed = varying[np.argsort(-guesses[varying], kind="stable")][: self._max_probed()]

        deviations = np.zeros((len(spans), self.expansion.n_targets))
        rises = np.zeros((2, *deviations.shape))
        if len(probed):
            fills = variables.measures(gaps.fills[None])[:, 0]
            found = self._gap_deviations(probed, fills)
            deviations[:] = guesses[:, None] * found.sum(axis=0) / (guesses[probed].sum() or 1)
            deviations[probed] = found
            rises[:, probed] = self._rises(probed, ends)
        # A wave may have the same height at every stop.
        rises = np.maximum(rises, UNIFORM_RANGE * deviations)
        slopes = rises / np.where(spans > 0, spans, np.inf)[:, None]
        return BlindSpots(variables, gaps, ends, slopes, deviations, link)

    def _ends(self) -> np.ndarray:
        """Of each measure, in the rows that the model keeps."""
        lows, highs = [self.rows.min(axis=0)], [self.rows.max(axis=0)]
        for chunk in self.expansion.chunks:
            X = to_numpy(chunk.X.read())
            lows.append(X.min(axis=0))
            highs.append(X.max(axis=0))
        return self.mapping.measures_of(np.array([np.min(lows, axis=0), np.max(highs, axis=0)]))

    def _guesses(self) -> np.ndarray:
        """For each measure, its spread in the kernel's length scales."""
        rates = sum(term.weight * term.rates for term in terms_of(self.expansion.kernel))
        measures = self.mapping.feature_measures
        spreads = (rates * self.rows.std(axis=0, dtype=np.float64))[: len(measures)]
        return np.bincount(measures, spreads, len(self.mapping.variables.names))

    def _max_probed(self) -> int:
        entries = (GAP_ROWS + SWEPT_ROWS * STOPS) * self.rows.shape[1]
        affordable = max(MIN_PROBED, int(PROBING_WORK / (entries * self.expansion.n_solved)))
        return min(affordable, max(1, MAX_PROBE_ENTRIES // entries))

    def _spread_over(self, count: int) -> np.ndarray:
        return self.rows[:: -(-len(self.rows) // count)]

    def _predict_each(self, variants: Sequence[np.ndarray]) -> np.ndarray:
        """In one call, which reads a large model once. The shape is (variants, rows, targets)."""
        return self.predict(np.concatenate(variants)).reshape(len(variants), len(variants[0]), -1)

    def _gap_deviations(self, probed: np.ndarray, fills: np.ndarray) -> np.ndarray:
        """How far the predictions move when a measure takes its fill."""
        rows = self._spread_over(GAP_ROWS)
        filled = [self.mapping.with_measure(rows, k, fills[k]) for k in probed]
        predicted = self._predict_each([rows, *filled])
        return _root_mean_square(predicted[1:] - predicted[0], axis=1)

    def _rises(self, probed: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """Over a whole range, at the slope near its low and high end, or else at its usual one."""
        rows = self._spread_over(SWEPT_ROWS)
        stops = [(k, value) for k in probed for value in np.linspace(*ends[:, k], STOPS)]
        predicted = self._predict_each([self.mapping.with_measure(rows, *stop) for stop in stops])
        predicted = predicted.reshape(len(probed), STOPS, len(rows), -1)
        steps = _root_mean_square(np.diff(predicted, axis=1), axis=2)
        at_ends = np.stack([steps[:, 0], steps[:, -1]])
        return np.asarray((STOPS - 1) * np.maximum(at_ends, steps.mean(axis=1)))


def _root_mean_square(values: np.ndarray, axis: int) -> np.ndarray:
    """`hypot` squares nothing, so targets of any size stay in range."""
    return np.asarray(np.hypot.reduce(values, axis=axis, initial=0) / values.shape[axis] ** 0.5)

"""A cell: the rows of one region, with trees of solved leaves for each term."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial, reduce

import numpy as np

from krr_dask.engines.threads import map_each
from krr_dask.parts.leaves import Forest, Summer, forest_gradient
from krr_dask.parts.trees import LeafTerm, Points
from krr_dask.storage.parcels import Arrays

THREADED_QUERIES = 16  # for fewer, threads cost more than they save


@dataclass(frozen=True, eq=False)
class Cell:
    """Its value is the sum of its forests'. Each is listed with the number of its term."""

    terms: Sequence[LeafTerm]
    X: np.ndarray
    forests: Sequence[tuple[int, Forest]]

    @cached_property
    def _points(self) -> dict[int, Points]:
        return {c: self.terms[c].points(self.X) for c, _ in self.forests}

    @cached_property
    def _most(self) -> tuple[int, int, int]:
        """As `Summer` takes it."""
        sizes = [
            (len(self._points[c].columns), np.diff(forest.bounds).max(), forest.cuts.shape[1])
            for c, forest in self.forests
        ]
        return tuple(np.max(sizes, axis=0).tolist())

    def sums(self, A: np.ndarray, with_sizes: bool, n_threads: int) -> np.ndarray:
        """With shape (queries, targets, 1 or 3): the value, and then two sizes of residuals.

        Those are of the nearest rows, and of some more, on average over the terms.
        """
        points = self._points
        most = self._most
        new_summer = partial(Summer, len(A), self.forests[0][1].coefficients.shape[1], most)
        shared = new_summer() if len(A) < THREADED_QUERIES else None

        def of_forest(numbered: tuple[int, Forest]) -> np.ndarray:
            c, forest = numbered
            sums = (shared or new_summer())(forest, self.terms[c], points[c], A, with_sizes)
            if with_sizes:
                sums[:, :, 1:] *= self.terms[c].ridge / len(points)  # a residual is ridge·w
            return sums

        found = (
            map(of_forest, self.forests) if shared else map_each(of_forest, self.forests, n_threads)
        )
        return reduce(np.add, found)

    def gradient(self, A: np.ndarray, n_threads: int) -> np.ndarray:
        """Of the value, with shape (queries, columns, targets)."""
        points = self._points

        def of_forest(numbered: tuple[int, Forest]) -> np.ndarray:
            c, forest = numbered
            return forest_gradient(forest, self.terms[c], points[c], A)

        found = map_each(of_forest, self.forests, n_threads)
        total = np.zeros((*A.shape, found[0].shape[2]))
        for (c, _), by_column in zip(self.forests, found, strict=True):
            total[:, self.terms[c].columns] += by_column
        return total

    def to_arrays(self) -> Arrays:
        arrays = {"X": self.X, "terms": np.array([c for c, _ in self.forests], np.int32)}
        for number, (_, forest) in enumerate(self.forests):
            arrays |= {f"{number}.{name}": values for name, values in forest._asdict().items()}
        return arrays

    @classmethod
    def from_arrays(cls, terms: Sequence[LeafTerm], arrays: Arrays) -> Cell:
        forests = [
            (c, Forest(*(arrays[f"{number}.{name}"] for name in Forest._fields)))
            for number, c in enumerate(arrays["terms"].tolist())
        ]
        return cls(terms, arrays["X"], forests)

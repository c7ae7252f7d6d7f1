"""A cell: the rows of one region, with trees of solved leaves for each term."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial, reduce

import numpy as np

from krr_dask.correction.leaves import Grove, Summer
from krr_dask.correction.trees import LeafTerm, Points
from krr_dask.engines.threads import map_each
from krr_dask.storage.parcels import Arrays

THREADED_QUERIES = 16  # for fewer, threads cost more than they save


@dataclass(frozen=True, eq=False)
class Cell:
    """Its value is the sum of its groves'. Each is listed with the number of its term."""

    terms: Sequence[LeafTerm]
    X: np.ndarray
    groves: Sequence[tuple[int, Grove]]

    @cached_property
    def _points(self) -> dict[int, Points]:
        return {c: self.terms[c].points(self.X) for c, _ in self.groves}

    @cached_property
    def _most(self) -> tuple[int, int, int]:
        """As `Summer` takes it."""
        sizes = [
            (len(self._points[c].columns), np.diff(grove.bounds).max(), grove.cuts.shape[1])
            for c, grove in self.groves
        ]
        return tuple(np.max(sizes, axis=0).tolist())

    def sums(self, A: np.ndarray, with_sizes: bool, n_threads: int) -> np.ndarray:
        """With shape (queries, targets, 1 or 3): the value, and then two sizes of residuals.

        Those are of the nearest rows, and of some more, on average over the terms.
        """
        points, most = self._points, self._most
        new_summer = partial(Summer, len(A), self.groves[0][1].coefficients.shape[1], most)
        shared = new_summer() if len(A) < THREADED_QUERIES else None

        def of_grove(numbered: tuple[int, Grove]) -> np.ndarray:
            c, grove = numbered
            sums = (shared or new_summer())(grove, self.terms[c], points[c], A, with_sizes)
            if with_sizes:
                sums[:, :, 1:] *= self.terms[c].ridge / len(points)  # a residual is ridge·w
            return sums

        found = map(of_grove, self.groves) if shared else map_each(of_grove, self.groves, n_threads)
        return reduce(np.add, found)

    def to_arrays(self) -> Arrays:
        arrays = {"X": self.X, "terms": np.array([c for c, _ in self.groves], np.int32)}
        for number, (_, grove) in enumerate(self.groves):
            arrays |= {f"{number}.{name}": values for name, values in grove._asdict().items()}
        return arrays

    @classmethod
    def from_arrays(cls, terms: Sequence[LeafTerm], arrays: Arrays) -> Cell:
        groves = [
            (c, Grove(*(arrays[f"{number}.{name}"] for name in Grove._fields)))
            for number, c in enumerate(arrays["terms"].tolist())
        ]
        return cls(terms, arrays["X"], groves)

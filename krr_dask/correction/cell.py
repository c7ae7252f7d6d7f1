"""A cell: the rows of one region, with trees of solved leaves for each term."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from krr_dask.correction.leaves import Grove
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
    def _ready(self) -> list[tuple[Points, int]]:
        return [(self.terms[c].points(self.X), grove.largest_leaf()) for c, grove in self.groves]

    def sums(self, A: np.ndarray, with_sizes: bool, n_threads: int) -> np.ndarray:
        """With shape (queries, targets, 1 or 3): the value, and then two sizes of residuals.

        Those are of the nearest rows, and of some more, on average over the terms.
        """
        ready = self._ready

        def of_grove(number: int) -> np.ndarray:
            (c, grove), (rows, largest_leaf) = self.groves[number], ready[number]
            term = self.terms[c]
            return grove.sums(term, rows, term.points(A).X, with_sizes, largest_leaf)

        threads = n_threads if len(A) >= THREADED_QUERIES else 1
        numbers = range(len(self.groves))
        found = map_each(of_grove, numbers, threads) if threads > 1 else map(of_grove, numbers)
        total, n_terms = np.zeros(1), len({c for c, _ in self.groves})
        for (c, _), sums in zip(self.groves, found, strict=True):
            sums[:, :, 1:] *= self.terms[c].ridge / n_terms  # a residual is ridge·w
            total = total + sums
        return total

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

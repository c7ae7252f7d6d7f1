"""A correction that was solved once, in the fit. A query needs no search and no factorization."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from krr_dask.data.chunks import Chunk, Piece, read_all
from krr_dask.kernels import Kernel
from krr_dask.parts.base import Correction, LeftOutFit, LocalFit, SavedCorrection, Share
from krr_dask.parts.cells import KEPT_ON_WORKER, Cells, Layout
from krr_dask.parts.neighbour_solve import NeighbourSolve
from krr_dask.parts.trend import Trend
from krr_dask.storage.parcels import Parcel

VARIANCE_NEIGHBOURS = 48  # among the subset's rows
SUBSET_VALUES = "subset-values"


@dataclass(frozen=True, eq=False)
class SolvedLeaves(Correction):
    """c(x) = trend(x) + Σ over the trees of x's cell of share · K(x, leaf)·w_leaf.

    Either part may be absent. The variances are those of the subset.
    """

    name = "leaves"

    subset: NeighbourSolve  # with no neighbours
    trend: Trend | None
    cells: Cells | None
    # For each calibration row, in order: its features, its weight, and the cells' sums there.
    held_out: Sequence[Piece]
    scratch: object = field(default=None, repr=False)  # keeps the cells' temporary folder
    known_sums: np.ndarray | None = field(default=None, repr=False)
    # Only for a later fit of more rows: the subset's `values` at the rows with some `hashes`.
    subset_values: Parcel | None = field(default=None, repr=False)

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"scratch": None, "subset_values": None}

    @property
    def is_zero(self) -> bool:
        return self.trend is None and self.cells is None

    def predict(self, A: np.ndarray, engine: str) -> np.ndarray:
        return self._values(A, self._sums(A, with_sizes=False))

    def local_fit(self, A: np.ndarray, engine: str) -> LocalFit:
        return self._local_fit(A, self._sums(A, with_sizes=True), engine)

    def rows_at(self, numbers: np.ndarray) -> np.ndarray:
        return np.asarray(read_all(self.held_out)[:, : self.subset.chunks[0].X.width])

    def left_out(self, numbers: np.ndarray, engine: str) -> LeftOutFit:
        stored, X = read_all(self.held_out), self.rows_at(numbers)
        weights, sums = stored[:, X.shape[1]], stored[:, X.shape[1] + 1 :].reshape(len(X), -1, 3)
        return LeftOutFit(X, weights, self._local_fit(X, sums, engine), self.subset.noise(weights))

    def _sums(self, A: np.ndarray, with_sizes: bool) -> np.ndarray:
        if self.known_sums is not None:
            return self.known_sums
        if self.cells is None:
            return np.zeros((len(A), self.subset.chunks[0].y.width, 3))
        return self.cells.sums(A, with_sizes)

    def _values(self, A: np.ndarray, sums: np.ndarray) -> np.ndarray:
        return sums[:, :, 0] if self.trend is None else sums[:, :, 0] + self.trend(A)

    def _local_fit(self, A: np.ndarray, sums: np.ndarray, engine: str) -> LocalFit:
        _, variance, sizes = self.subset.local_fit(A, engine, count=VARIANCE_NEIGHBOURS)
        # The subset's sizes are standardized, and so must the leaves' be, where there are any.
        typical = np.sqrt(variance + self.subset.noise(np.ones(1)))[:, None, None]
        sizes = np.where(sums[:, :, 1:] > 0, sums[:, :, 1:] / typical, sizes)
        return LocalFit(self._values(A, sums), variance, sizes)

    def shares(self, count: int) -> list[Share]:
        if self.cells is None or len(self.cells.parcels) < 2 or self.cells.nbytes <= KEPT_ON_WORKER:
            return []
        return [cells.sums for cells in self.cells.split(count)]

    def given(self, sums: np.ndarray | None) -> Self:
        return replace(self, cells=self.cells and Cells(self.cells.layout, {}), known_sums=sums)

    def describe(self) -> str:
        if self.cells is not None:
            return "A correction, solved on small groups of nearby rows, brings in the others."
        return "The others give only a linear trend." if self.trend else self.subset.describe()

    def save(self) -> SavedCorrection:
        description = {
            "correction": self.name,
            "alpha": self.subset.alpha,
            "trend": self.trend and self.trend.to_plain(),
            "layout": self.cells and self.cells.layout.to_plain(),
        }
        parcels: dict[str, Parcel] = {}
        if self.cells is not None:
            parcels = {str(number): parcel for number, parcel in sorted(self.cells.parcels.items())}
        if self.subset_values is not None:
            parcels[SUBSET_VALUES] = self.subset_values
        return SavedCorrection(4, description, {"held_out_fit": self.held_out}, parcels)

    @classmethod
    def load(cls, saved: SavedCorrection, kernel: Kernel, chunks: Sequence[Chunk]) -> Self:
        stored, values = saved.description, saved.parcels.get(SUBSET_VALUES)
        parcels = {int(k): each for k, each in saved.parcels.items() if k != SUBSET_VALUES}
        trend = Trend.from_plain(stored["trend"]) if stored["trend"] else None
        cells = Cells(Layout.from_plain(stored["layout"]), parcels) if stored["layout"] else None
        subset = NeighbourSolve(kernel, stored["alpha"], chunks)
        return cls(subset, trend, cells, saved.arrays["held_out_fit"], subset_values=values)

"""The model of the targets that share a kernel: a list of parts."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np

from krr_dask.arrays import AnyArray
from krr_dask.data.chunks import Chunk, Piece, to_numpy
from krr_dask.features.feature_map import FeatureMap
from krr_dask.features.link import Link
from krr_dask.losses import SQUARED_ERROR, Loss
from krr_dask.model.prediction import rowwise
from krr_dask.once import Once
from krr_dask.parts.base import Part
from krr_dask.parts.expansion import Expansion, SubsetExpansion
from krr_dask.parts.neighbours.correction import NeighbourCorrection
from krr_dask.parts.trend import Trend

P = TypeVar("P", bound=Part)


@dataclass(frozen=True, eq=False)
class CalibrationRows:
    """What a fit keeps for uncertainty. `uncertainty.calibrating` does the rest on demand."""

    alpha: float
    held_out: Sequence[Piece]  # for each row, in order: its number, then its centred targets
    # In a model in parts, for the same rows: their features; their weight and the cells' sums.
    held_out_X: Sequence[Piece] = ()
    held_out_fit: Sequence[Piece] = ()
    # With groups or a time, the fit has predicted rows as if they were new, and those calibrate.
    new_rows: Sequence[Piece] = ()
    n_independent: float | None = None  # the rows that those are worth, if they come in groups
    has_landmarks: bool = False  # whose coefficients, unlike solved rows', say nothing of errors
    tapers: bool = True  # whether nearby errors count for less with their distance
    widens: bool = True  # whether intervals mind blind spots and floors
    derived: Once[Any] = field(default_factory=Once, init=False, repr=False)

    @property
    def n_rows(self) -> int:
        return (self.new_rows or self.held_out)[-1].stop

    def read(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows' numbers, and their targets less the intercept."""
        stored = np.concatenate([to_numpy(piece.read()) for piece in self.held_out])
        return stored[:, 0].astype(int), stored[:, 1:]


@dataclass(frozen=True, eq=False)
class Submodel:
    """f(x) = intercept + Σ part(mapping(x)), and the `link` leads from f back to the targets."""

    parts: Sequence[Part]  # the first is the kernel's expansion
    intercept: float | np.ndarray = 0.0  # one, or one for each target
    mapping: FeatureMap | None = None
    link: Link | None = None
    calibration: CalibrationRows | None = None
    loss: Loss = SQUARED_ERROR

    @property
    def expansion(self) -> Expansion:
        first = self.parts[0]
        assert isinstance(first, Expansion)
        return first

    def part(self, kind: type[P]) -> P | None:
        return next((part for part in self.parts if isinstance(part, kind)), None)

    @property
    def n_rows(self) -> int:
        return self.expansion.n_rows

    @property
    def n_targets(self) -> int:
        return self.expansion.n_targets

    @property
    def n_solved(self) -> int:
        """The most rows that any part has coefficients for."""
        return max(part.n_solved for part in self.parts)

    @property
    def query_entries(self) -> int:
        return sum(part.query_entries for part in self.parts)

    @property
    def is_subset(self) -> bool:
        """Whether it is a model in parts, whose expansion has only some of the rows."""
        return isinstance(self.expansion, SubsetExpansion)

    @property
    def looks_up_rows(self) -> bool:
        """Whether a query needs its own cell, or its neighbours."""
        return not all(part.is_zero or isinstance(part, Trend) for part in self.parts[1:])

    @property
    def kept_chunks(self) -> Sequence[Chunk]:
        """The most training rows that it holds with their numbers: all, or a solved subset."""
        return (self.part(NeighbourCorrection) or self.expansion).chunks

    def unmapped(self) -> Submodel:
        """The same, for rows that have been through its mapping already."""
        return replace(self, mapping=None)

    def expected_targets(self, fitted: AnyArray) -> AnyArray:
        return fitted if self.link is None else rowwise(self.link.mean, self.n_targets, fitted)

"""The interface of every kind of correction: predict, save and load."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from krr_dask.data.chunks import Chunk, Piece
from krr_dask.kernels import Kernel
from krr_dask.storage.parcels import Parcel

# From rows, and whether the sizes of errors are wanted, to a part of a correction's sums there.
Share = Callable[[np.ndarray, bool], np.ndarray]


class LocalFit(NamedTuple):
    """What the rows near each query say. Variances are shares of the kernel's diagonal."""

    correction: np.ndarray  # (queries, targets)
    local_variance: np.ndarray  # (queries,): of the function's value, without noise
    error_sizes: np.ndarray  # (queries, targets, 2): of the nearest few rows, and of some more


class LeftOutFit(NamedTuple):
    """The calibration rows, each treated as if the correction had not seen it."""

    X: np.ndarray
    weights: np.ndarray
    local: LocalFit
    noise: float  # of a new observation of average weight, as a share of the kernel's diagonal


class SavedCorrection(NamedTuple):
    """A correction as JSON values and named arrays, and the oldest format that holds it."""

    format_version: int
    description: Mapping[str, Any]
    arrays: Mapping[str, Sequence[Piece]]
    parcels: Mapping[str, Parcel]


class Correction(ABC):
    """A function that is added to a model's expansion, fitted to the residuals that it leaves.

    To add a kind, subclass this and list it in `correction.KINDS`.
    """

    name: ClassVar[str]
    # Whether nearby errors count for less with their distance. A model that an earlier release
    # stored keeps its own way, and so its intervals.
    tapers: bool = True

    @property
    @abstractmethod
    def is_zero(self) -> bool:
        """Whether it adds nothing, and serves only for variances."""

    @abstractmethod
    def predict(self, A: np.ndarray, engine: str) -> np.ndarray:
        """Its values at the rows A, with shape (queries, targets)."""

    @abstractmethod
    def local_fit(self, A: np.ndarray, engine: str) -> LocalFit:
        """The same values, with what the size of errors is judged from."""

    @abstractmethod
    def rows_at(self, numbers: np.ndarray) -> np.ndarray:
        """The features of the calibration rows, which have these numbers."""

    @abstractmethod
    def left_out(self, numbers: np.ndarray, engine: str) -> LeftOutFit:
        """At the same rows."""

    def shares(self, count: int) -> list[Share]:
        """If it is too large for every worker to read: up to `count` parts, whose sums add up."""
        return []

    def given(self, sums: np.ndarray | None) -> Self:
        """Without what its `shares` hold, and only for the rows at which they gave these sums."""
        return self

    @abstractmethod
    def describe(self) -> str:
        """A sentence for the user, on what it makes of the rows outside the subset."""

    @abstractmethod
    def save(self) -> SavedCorrection: ...

    @classmethod
    @abstractmethod
    def load(cls, saved: SavedCorrection, kernel: Kernel, chunks: Sequence[Chunk]) -> Self:
        """For the model with this kernel, whose chunks hold the rows and their coefficients."""

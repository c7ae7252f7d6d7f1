"""The interface of every kind of correction: fit, predict, save and load."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from krr_dask.kernels import Kernel
from krr_dask.rows.chunks import Chunk, Piece
from krr_dask.rows.sample import Sample


class LocalFit(NamedTuple):
    """What the rows near each query say. Variances are shares of the kernel's diagonal."""

    correction: np.ndarray  # (queries, targets)
    local_variance: np.ndarray  # (queries,): of the function's value, without noise
    error_sizes: np.ndarray  # (queries, targets, 2): of the nearest few rows, and of some more


class SavedCorrection(NamedTuple):
    """A correction as JSON values and named arrays, and the oldest format that holds it."""

    format_version: int
    description: Mapping[str, Any]
    arrays: Mapping[str, Sequence[Piece]]


class Correction(ABC):
    """A function that is added to a model's expansion, fitted to the residuals that it leaves.

    To add a kind, subclass this and `CorrectionFitter`, and list it in `correction.KINDS`.
    """

    name: ClassVar[str]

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
    def describe(self) -> str:
        """A sentence for the user, on what it makes of the rows outside the subset."""

    @abstractmethod
    def save(self) -> SavedCorrection: ...

    @classmethod
    @abstractmethod
    def load(cls, saved: SavedCorrection, kernel: Kernel, chunks: Sequence[Chunk]) -> Self:
        """For the model with this kernel, whose chunks hold the rows and their coefficients."""


@dataclass(frozen=True, eq=False)
class HeldOut:
    """Rows that no subset holds, by which subsets and corrections are compared."""

    rows: Sample
    targets: np.ndarray  # (rows, targets), less the intercept

    def losses(self, residuals: np.ndarray) -> np.ndarray:
        """For each target, the weighted squared residuals as a share of the squared targets."""
        squares, whole = (self.rows.weights @ values**2 for values in (residuals, self.targets))
        return np.asarray(squares / np.where(whole > 0, whole, np.inf))

    def loss(self, residuals: np.ndarray) -> float:
        return float(np.mean(self.losses(residuals)))


class Residuals(NamedTuple):
    """What a subset's expansion leaves of the targets."""

    chunks: Sequence[Chunk]  # all the rows, with the subset's coefficients
    values: np.ndarray  # (rows, targets)
    held_out: np.ndarray  # (held-out rows, targets)


class CorrectionFitter(ABC):
    """Fits one kind of correction. It is made with the held-out rows and its own settings."""

    @abstractmethod
    def fit(self, residuals: Residuals, loss_to_beat: float) -> tuple[Correction, float] | None:
        """The correction and its held-out loss, unless it is not worth its cost in predictions."""

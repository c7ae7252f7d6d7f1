"""What every part of a model can do."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from krr_dask.arrays import Eager
from krr_dask.data.chunks import to_numpy
from krr_dask.sparse_rows import Rows


@dataclass(frozen=True)
class Query:
    """How to compute a prediction, and what to call its input in errors."""

    engine: str
    precision: str = "float64"  # "auto" may take float32 on a GPU, if a trial shows it is enough
    name: str = "X"
    keeps: bool = False  # whether the model will be asked again, so that it should stay in memory
    columns: Sequence[str] | None = None


class Part(ABC):
    """A function of the kernel's features. To add a kind, list it in `formats.saved_parts` too."""

    @property
    def is_zero(self) -> bool:
        return False

    @property
    def n_solved(self) -> int:
        """The rows that it has coefficients for, as far as it knows."""
        return 0

    @property
    def query_entries(self) -> int:
        """Of the model's own kernel, that one prediction takes."""
        return 0

    @abstractmethod
    def at(self, A: Eager, query: Query) -> Eager:
        """Its values at the rows A, in this process, with shape (rows, targets)."""

    @abstractmethod
    def gradient(self, A: Rows, query: Query) -> np.ndarray:
        """Of `at`, with shape (rows, features, targets). It does not show where the values jump."""

    def with_sizes_at(self, A: Eager, query: Query) -> np.ndarray:
        """With shape (rows, targets, 3): the value, and two sizes of the nearby rows' residuals.

        The sizes are 0 in a part that keeps no residuals.
        """
        values = to_numpy(self.at(A, query))
        return np.pad(values[:, :, None], [(0, 0), (0, 0), (0, 2)])

    def shares(self, count: int) -> Sequence[Part]:
        """Up to `count` parts whose sum is this one, for as many workers."""
        return [self]

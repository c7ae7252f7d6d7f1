"""The linear system that the solver sees."""

import math
from dataclasses import dataclass

import numpy as np

from krr_dask.kernels import PreparedKernel


def epsilon(precision: str) -> float:
    return float(np.finfo(precision).eps)


@dataclass(frozen=True, eq=False)
class System:
    """(SKS + λI)u = Sy, where S² holds the sample weights, scaled to at most 1, and w = Su."""

    kernel: PreparedKernel
    n_rows: int
    n_targets: int
    ridges: tuple[float, ...]  # λ, scaled with the weights, for each equal run of the targets
    weight_unit: float = 1.0

    @property
    def ridge(self) -> float:
        """The least λ. There are several only in a search, whose block solves are exact."""
        return min(self.ridges)

    @property
    def target_ridges(self) -> np.ndarray:
        """λ for each target."""
        return np.repeat(self.ridges, self.n_targets // len(self.ridges))

    def noise(self, precision: str) -> float:
        """About the norm of the rounding errors in K. No block solve trusts a smaller ridge."""
        return epsilon(precision) * math.sqrt(self.n_rows)

"""How much a kernel depends on each feature."""

import numpy as np

from krr_dask.kernels import KERNELS
from krr_dask.kernels.kernel import Kernel, parts_of

PAIRS = 512


def importances(kernel: Kernel, X: np.ndarray) -> np.ndarray:
    """How far the kernel falls, on average, when one feature takes another row's value.

    The rows of X are in random order. The shares sum to 1.
    """
    rows = X[:PAIRS].astype(np.float64)
    gaps, falls = np.abs(rows - np.roll(rows, 1, axis=0)), np.zeros(X.shape[1])
    for part in parts_of(kernel):
        formula = KERNELS[part.name]
        u = np.minimum(formula.rate * part.rates * gaps, 1e3) ** formula.power
        c1, c2 = formula.polynomial
        falls -= part.weight * np.expm1(np.log1p(u * (c1 + c2 * u)) - u).mean(axis=0).clip(max=0)
    return falls / falls.sum() if falls.any() else np.full(len(falls), 1 / len(falls))

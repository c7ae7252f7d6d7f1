"""How much a kernel depends on each feature."""

import numpy as np

from krr_dask.kernels import SHAPES
from krr_dask.kernels.kernel import Kernel, terms_of

PAIRS = 512


def importances(kernel: Kernel, X: np.ndarray) -> np.ndarray:
    """How far the kernel falls, on average, when one feature takes another row's value.

    The rows of X are in random order. The shares sum to 1.
    """
    rows = X[:PAIRS].astype(np.float64)
    gaps, falls = np.abs(rows - np.roll(rows, 1, axis=0)), np.zeros(X.shape[1])
    for term in terms_of(kernel):
        falls += term.weight * SHAPES[term.name].fall(term.rates * gaps).mean(axis=0)
    return falls / falls.sum() if falls.any() else np.full(len(falls), 1 / len(falls))

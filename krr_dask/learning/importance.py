"""How much a kernel, or what it predicts, depends on each column."""

from collections.abc import Callable

import numpy as np

from krr_dask.engines import Engine
from krr_dask.kernels import ALL_SHAPES, TANIMOTO, PreparedKernel
from krr_dask.kernels.kernel import Kernel, terms_of
from krr_dask.rows.sample import Sample
from krr_dask.sparse_rows import SparseRows

PAIRS = 512
SOLVED_ROWS, SHUFFLED_ROWS = 768, 256
SHUFFLING_WORK = 3e9  # kernel entries times their dimensions


def as_shares(values: np.ndarray) -> np.ndarray:
    return values / values.sum() if values.any() else np.full(len(values), 1 / len(values))


def kernel_falls(kernel: Kernel, X: np.ndarray) -> np.ndarray:
    """How far the kernel falls, on average, when one feature takes another row's value.

    The rows of X are in random order.
    """
    rows = SparseRows.of(X[:PAIRS]).astype(np.float64)
    gaps = abs(rows.csr - rows.csr[np.roll(np.arange(len(rows)), 1)])
    falls = np.zeros(X.shape[1])
    for term in terms_of(kernel):
        shape, distances = ALL_SHAPES[term.name], term.rates[gaps.indices] * gaps.data
        # For products of rows, a fall is half the squared distance. Tanimoto's is relative.
        own = shape.fall(distances) if shape.is_stationary else distances**2 / 2
        if shape is TANIMOTO:
            own /= np.sum(rows.scaled(term.rates).csr.data ** 2) / len(rows) or 1
        falls += term.weight * np.bincount(gaps.indices, own, len(falls)) / len(rows)
    return falls


class SmallModel:
    """The direct solve on a few rows, whose targets are centred. It stands in for the whole."""

    def __init__(self, engine: Engine, kernel: Kernel, alpha: float, rows: Sample) -> None:
        self._engine, self._X = engine, engine.asarray(rows.X[:SOLVED_ROWS])
        self._kernel = PreparedKernel.near(kernel, rows.X[:1])
        ridges = alpha / self._kernel.total / rows.weights[:SOLVED_ROWS].clip(1e-100)
        A = self._matrix(rows.X[:SOLVED_ROWS]) + np.diag(ridges.clip(1e-9))
        y, inverse = rows.y[:SOLVED_ROWS], np.linalg.inv(A)
        y = y / np.abs(y).max(axis=0).clip(np.finfo(float).tiny)
        y = y / np.where(y.any(axis=0), np.sqrt(np.mean(y**2, axis=0)), 1)
        self._coefficients = inverse @ y
        # In units of each target's deviation.
        self.left_out_errors = self._coefficients / inverse.diagonal()[:, None]
        self.left_out_losses = np.mean(self.left_out_errors**2, axis=0)

    def _matrix(self, A: np.ndarray) -> np.ndarray:
        engine = self._engine
        return engine.to_host(engine.matrix(self._kernel, engine.asarray(A), self._X, "float64"))

    def __call__(self, A: np.ndarray) -> np.ndarray:
        return np.asarray(self._matrix(A) @ self._coefficients)

    @property
    def most_shuffles(self) -> int:
        cost = self._coefficients.shape[1] + sum(term.n_dimensions for term in self._kernel.terms)
        return int(SHUFFLING_WORK / (len(self._X) * SHUFFLED_ROWS * cost))


def shuffling_shares(
    predict: Callable[[np.ndarray], np.ndarray],
    X: np.ndarray,
    owners: np.ndarray,
    guesses: np.ndarray,
    most: int,
) -> np.ndarray:
    """By how much the predictions change, squared, when one column takes other rows' values.

    `owners` gives each feature's column. Only the `most` with the largest `guesses` of their
    shares are shuffled, and the rest keep those.
    """
    rows, shares = X[-SHUFFLED_ROWS:], guesses.copy()
    tried = [k for k in np.argsort(-guesses, kind="stable")[:most] if guesses[k]]
    predicted, changes = predict(rows), np.zeros(len(tried))
    for place, column in enumerate(tried):
        shuffled = np.where(owners == column, np.roll(rows, 1, axis=0), rows)
        changes[place] = np.mean((predict(shuffled) - predicted) ** 2)
    if changes.any():
        shares[tried] = as_shares(changes) * guesses[tried].sum()
    return shares

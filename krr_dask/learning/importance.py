"""How much a kernel, or what it predicts, depends on each column."""

from collections.abc import Callable

import numpy as np

from krr_dask.data.sample import Sample
from krr_dask.engines import Engine
from krr_dask.kernels import ALL_SHAPES, TANIMOTO, PreparedKernel
from krr_dask.kernels.kernel import Kernel, terms_of
from krr_dask.solver.direct import DirectSolve
from krr_dask.sparse_rows import SparseRows

PAIRS = 512
SOLVED_ROWS = 768
MIN_SHUFFLED_ROWS = 64  # for each column
MAX_SHUFFLED_ROWS = 1024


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
        shape = ALL_SHAPES[term.name]
        distances = term.rates[gaps.indices] * gaps.data
        # For products of rows, a fall is half the squared distance. Tanimoto's is relative.
        of_pairs = shape.fall(distances) if shape.is_stationary else distances**2 / 2
        if shape is TANIMOTO:
            of_pairs /= np.sum(rows.scaled(term.rates).csr.data ** 2) / len(rows) or 1
        falls += term.weight * np.bincount(gaps.indices, of_pairs, len(falls)) / len(rows)
    return falls


class SmallModel:
    """The direct solve on a few rows, whose targets are centred. It shows how noisy they are."""

    def __init__(self, engine: Engine, kernel: Kernel, alpha: float, rows: Sample) -> None:
        rows = rows[:SOLVED_ROWS]
        prepared = PreparedKernel.near(kernel, rows.X[:1])
        solve = DirectSolve.of_rows(engine, prepared, rows.X, rows.weights, alpha)
        y = rows.y / np.abs(rows.y).max(axis=0).clip(np.finfo(float).tiny)  # so that squares fit
        y = y / np.where(y.any(axis=0), np.sqrt(np.mean(y**2, axis=0)), 1)
        self.left_out_errors = solve.left_out_errors(y)  # in units of each target's deviation
        self.left_out_losses = np.mean(self.left_out_errors**2, axis=0)


def shuffling_shares(
    predict: Callable[[np.ndarray], np.ndarray],
    X: np.ndarray,
    owners: np.ndarray,
    guesses: np.ndarray,
    max_rows: int,
) -> np.ndarray:
    """By how much the predictions change, squared, when one column takes other rows' values.

    X is in random order, and `owners` gives each feature's column. About `max_rows` are predicted,
    in one call. If those are too few for every column, the ones with the least `guesses` of their
    shares keep those.
    """
    used = np.unique(owners)
    n_rows = int(np.clip(max_rows // (len(used) + 1), MIN_SHUFFLED_ROWS, MAX_SHUFFLED_ROWS))
    tried = used[np.argsort(-guesses[used], kind="stable")][: max(1, max_rows // n_rows - 1)]
    rows = X[:n_rows]
    others = np.roll(rows, 1, axis=0)
    shuffled = [np.where(owners == column, others, rows) for column in tried]
    predicted = predict(np.concatenate([rows, *shuffled])).reshape(len(tried) + 1, len(rows), -1)
    changes = np.mean((predicted[1:] - predicted[0]) ** 2, axis=(1, 2))
    shares = guesses.copy()
    if changes.any():
        shares[tried] = as_shares(changes) * guesses[tried].sum()
    return as_shares(shares)

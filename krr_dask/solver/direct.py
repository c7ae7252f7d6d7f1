"""The small direct solve, and the one answer to a Cholesky factor that fails: a larger diagonal.

Kernel matrices are positive definite, so only rounding can spoil a factor. A diagonal that grows
tenfold at each try soon outweighs that, and changes the solution as little as any remedy could.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from krr_dask.engines import Array, Engine
from krr_dask.engines.base import diagonals
from krr_dask.kernels import PreparedKernel

# As shares of the kernel's diagonal:
MIN_RIDGE = 1e-12  # below it, rounding decides a factor
MAX_RIDGE = 1e16  # of a row with next to no weight, which then has no say
SINGLE_ERROR = 4e-7  # of an entry in float32
SHIFT_ATTEMPTS = 16

Places = slice | np.ndarray


def safe_cholesky(
    engine: Engine, build: Callable[[], Array], shift: float = 0.0, min_retry: float = MIN_RIDGE
) -> tuple[Array, float]:
    """The lower factor of build() + shift·I, and the shift, which grows until the factor exists.

    Factoring overwrites a matrix, so each try builds it again.
    """
    for _ in range(SHIFT_ATTEMPTS):
        lower = engine.cholesky(build(), shift)
        if lower is not None:
            return lower, shift
        shift = max(10 * shift, min_retry)
    raise _no_factor(shift)


def safe_cholesky_each(
    engine: Engine, build: Callable[[Places], Array], ridges: np.ndarray, precision: str
) -> Array:
    """The same for a stack. `build` gives the matrices at some places, without their `ridges`.

    `ridges` has the shape (matrices, rows).
    """

    def attempt(places: Places, shift: float) -> tuple[Array, np.ndarray]:
        matrices = build(places)
        diagonals(matrices)[:] += engine.asarray(ridges[places] + shift, precision)
        return engine.cholesky_each(matrices)

    lower, exists = attempt(slice(None), 0.0)
    shift = MIN_RIDGE
    for _ in range(SHIFT_ATTEMPTS):
        failed = np.flatnonzero(~exists)
        if not len(failed):
            return lower
        shift *= 10
        lower[engine.asarray(failed)], exists[failed] = attempt(failed, shift)
    raise _no_factor(shift)


def _no_factor(shift: float) -> np.linalg.LinAlgError:
    return np.linalg.LinAlgError(
        f"A kernel block has no Cholesky factor, even shifted by {shift:g}."
    )


def factor_precision(ridge: float, diagonal: float, n_rows: int, tol: float) -> str:
    """float32, if its rounding errors stay within `tol` of the least `ridge` on the diagonal."""
    return "float32" if ridge * tol >= SINGLE_ERROR * n_rows**0.5 * diagonal else "float64"


def row_ridges(ridge: float, weights: np.ndarray) -> np.ndarray:
    """What each row adds to the diagonal of a kernel matrix whose own diagonal is about 1."""
    return np.asarray((ridge / weights.clip(1e-100)).clip(MIN_RIDGE, MAX_RIDGE))


@dataclass(frozen=True, eq=False)
class DirectSolve:
    """A = K + alpha/weights on a few rows, factored once. Arrays come and go on the host."""

    engine: Engine
    lower: Array  # of A/scale
    ridges: np.ndarray  # that A/scale has on its diagonal
    scale: float
    precision: str

    @classmethod
    def of_rows(
        cls,
        engine: Engine,
        kernel: PreparedKernel,
        X: np.ndarray,
        weights: np.ndarray,
        alpha: float,
        precision: str = "float64",
    ) -> DirectSolve:
        rows = engine.asarray(X)

        def build() -> Array:
            return engine.matrix(kernel, rows, rows, precision, is_upper=True)

        return cls.of_matrix(engine, build, weights, alpha, kernel.total, precision)

    @classmethod
    def of_matrix(
        cls,
        engine: Engine,
        build: Callable[[], Array],
        weights: np.ndarray,
        alpha: float,
        scale: float = 1.0,
        precision: str = "float64",
    ) -> DirectSolve:
        """`build` gives K/scale on the engine's device, as a new contiguous array."""
        ridges = row_ridges(alpha / scale, weights)

        def with_ridges() -> Array:
            A = build()
            diagonals(A[None])[:] += engine.asarray(ridges, precision)
            return A

        min_retry = max(MIN_RIDGE, float(np.finfo(precision).eps))
        lower, shift = safe_cholesky(engine, with_ridges, min_retry=min_retry)
        return cls(engine, lower, ridges + shift, scale, precision)

    def coefficients(self, y: np.ndarray) -> np.ndarray:
        """A⁻¹y, for y of shape (rows, targets)."""
        solved = self.engine.cholesky_solve(self.lower, self.engine.asarray(y, self.precision))
        return np.asarray(self.engine.to_host(solved) / self.scale)

    def leading_coefficients(self, y: np.ndarray, count: int) -> np.ndarray:
        """Those of the first rows alone, whose factor is a corner of this one, and then zeros."""
        engine = self.engine
        whitened = engine.solve_triangular(self.lower, engine.asarray(y, self.precision))
        whitened[count:] = 0  # which spares a copy of that corner
        solved = engine.solve_triangular(self.lower, whitened, transpose=True)
        return np.asarray(engine.to_host(solved) / self.scale)

    def leading(self, count: int) -> DirectSolve:
        """For many solves with the first rows alone, for each of which LAPACK would copy a view."""
        with np.errstate(all="ignore"):  # the other triangle may hold anything
            corner = 1 * self.lower[:count, :count]
        return replace(self, lower=corner, ridges=self.ridges[:count])

    def left_out_errors(self, y: np.ndarray) -> np.ndarray:
        """(A⁻¹y)ᵢ/(A⁻¹)ᵢᵢ: each row's error when the others predict it."""
        precisions = self.inverse_diagonal(len(y))
        return np.asarray(self.scale * self.coefficients(y) / precisions[:, None])

    def left_out_variances(self, n_last: int) -> np.ndarray:
        """Of the function at each of the last rows, given all the others, as shares of `scale`."""
        variances = 1 / self.inverse_diagonal(n_last) - self.ridges[-n_last:]
        return np.asarray(variances.clip(0))

    def inverse_diagonal(self, n_last: int) -> np.ndarray:
        """Of A/scale, at its last rows. It depends only on that corner of the factor."""
        engine = self.engine
        corner = self.lower[-n_last:, -n_last:]
        inverse = engine.solve_triangular(corner, engine.asarray(np.eye(n_last), self.precision))
        return np.asarray((engine.to_host(inverse).astype(np.float64) ** 2).sum(axis=0))

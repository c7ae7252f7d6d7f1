"""The paper's rival methods, on our kernel product. Each yields its model as it improves."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve, cholesky, eigh, solve_triangular

from krr_dask import kernel_product
from krr_dask.engines import make_engine
from krr_dask.engines.threads import available_cores, blas_threads
from krr_dask.kernels import SHAPES, PreparedKernel

Matrix = np.ndarray
EPS = np.finfo(float).eps
PIVOT_BLOCK = 100
EIGENPRO_SAMPLE = 2000


class Model(NamedTuple):
    centres: Matrix
    coefficients: Matrix
    residual: float = np.inf  # the method's own estimate for the full system, if it has one


@dataclass(frozen=True)
class Kernel:
    name: str
    bandwidth: float

    def product(self, A: Matrix, X: Matrix, V: Matrix, dtype: str = "float64") -> Matrix:
        A, X = A.astype(dtype, copy=False), X.astype(dtype, copy=False)
        return kernel_product(A, X, V, kernel=self.name, bandwidth=self.bandwidth)

    def matrix(self, A: Matrix, X: Matrix) -> Matrix:
        space = PreparedKernel.around(
            self.name, self.bandwidth, A.mean(0, float), A.min(0), A.max(0)
        )
        engine = make_engine("numba", SHAPES[self.name], X.shape[1], available_cores())
        return engine.matrix(space, A, X, "float64")


def conjugate_gradients(
    A: Callable[[Matrix], Matrix], b: Matrix, precondition: Callable[[Matrix], Matrix]
) -> Iterator[tuple[Matrix, float]]:
    """One run for each column of b, sharing the products."""
    x, r = np.zeros_like(b), b
    # Spinning BLAS threads would take the cores from the kernel product.
    with blas_threads(1):
        p = z = precondition(r)
        while (rz := (r * z).sum(0)).all():
            Ap = A(p)
            step = rz / (p * Ap).sum(0)
            x, r = x + step * p, r - step * Ap
            yield x, float((np.linalg.norm(r, axis=0) / np.linalg.norm(b, axis=0)).max())
            z = precondition(r)
            p = z + (r * z).sum(0) / rz * p


def _pcg(K: Kernel, X: Matrix, y: Matrix, lam: float, F: Matrix, damped: bool) -> Iterator[Model]:
    """PCG with the preconditioner FᵀF + ρI."""
    gram = F @ F.T
    rho = lam + (max(eigh(gram, eigvals_only=True, subset_by_index=[0, 0])[0], 0) if damped else 0)
    core = cho_factor(gram + rho * np.eye(len(F)))
    for w, residual in conjugate_gradients(
        lambda v: K.product(X, X, v) + lam * v,
        y,
        lambda r: (r - F.T @ cho_solve(core, F @ r, check_finite=False)) / rho,
    ):
        yield Model(X, w, residual)


def pcg_nystrom(
    K: Kernel, X: Matrix, y: Matrix, lam: float, rank: int, rng: np.random.Generator
) -> Iterator[Model]:
    """Frangella, Tropp and Udell's Gaussian Nyström preconditioner, damped as in the paper."""
    omega = rng.standard_normal((len(X), rank))
    Y = K.product(X, X, omega) + EPS * len(X) * omega
    F = solve_triangular(cholesky(omega.T @ Y, lower=True), Y.T, lower=True)
    yield from _pcg(K, X, y, lam, F, damped=True)


def pcg_pivoted(
    K: Kernel, X: Matrix, y: Matrix, lam: float, rank: int, rng: np.random.Generator
) -> Iterator[Model]:
    """Díaz, Epperly, Frangella, Tropp and Webber's block randomly pivoted Cholesky."""
    F, left, done = np.empty((rank, len(X))), np.ones(len(X)), 0
    while done < rank and left.sum() > EPS * len(X) * rank:
        count = min(PIVOT_BLOCK, max(1, rank // 10), rank - done)
        pivots = np.unique(rng.choice(len(X), count, p=left / left.sum()))
        G = K.matrix(X[pivots], X) - F[:done, pivots].T @ F[:done]
        lower = cholesky(G[:, pivots] + EPS * len(X) * np.eye(len(pivots)), lower=True)
        F[done : done + len(pivots)] = new = np.linalg.inv(lower) @ G
        left, done = (left - np.einsum("ij,ij->j", new, new)).clip(0), done + len(pivots)
    yield from _pcg(K, X, y, lam, F[:done], damped=False)


def falkon(
    K: Kernel, X: Matrix, y: Matrix, lam: float, centres: int, rng: np.random.Generator
) -> Iterator[Model]:
    """Rudi, Carratino and Rosasco: (K_mn K_nm + λK_mm)a = K_mn y, on uniform centres."""
    Z = X[rng.choice(len(X), centres, replace=False)]
    T = cholesky(K.matrix(Z, Z) + EPS * centres * 10 * np.eye(centres))
    A = cholesky(len(X) / centres * (T @ T.T) + lam * np.eye(centres))

    def solve(upper: Matrix, v: Matrix, trans: int = 0) -> Matrix:
        return solve_triangular(upper, v, trans=trans, check_finite=False)

    def whitened(v: Matrix) -> Matrix:
        v = solve(A, v)
        return solve(A, solve(T, K.product(Z, X, K.product(X, Z, solve(T, v))), 1) + lam * v, 1)

    b = solve(A, solve(T, K.product(Z, X, y), 1), 1)
    for beta, residual in conjugate_gradients(whitened, b, lambda r: r):
        yield Model(Z, solve(T, solve(A, beta)))
        if residual < 1e-10:
            return


def _eigenpro_setup(
    K: Kernel, X: Matrix, rank: int, rng: np.random.Generator
) -> tuple[Matrix, Matrix, int, float]:
    """A subsample, E with EEᵀ flattening its top eigenvalues, the batch size and the step."""
    s = min(len(X), EIGENPRO_SAMPLE)
    sample = rng.choice(len(X), s, replace=False)
    values, vectors = eigh(K.matrix(X[sample], X[sample]), subset_by_index=[s - rank - 1, s - 1])
    E = vectors[:, 1:] * np.sqrt((1 - values[0] / values[1:]) / values[1:])
    top = values[0] / s
    batch = int(min(len(X), 1 / top + 1))
    return sample, E, batch, 1 / (1 + (batch - 1) * top)


def _batches(n: int, size: int, rng: np.random.Generator) -> Iterator[Matrix]:
    with blas_threads(1):
        while True:
            yield from np.array_split(rng.permutation(n), -(-n // size))


def eigenpro2(
    K: Kernel, X: Matrix, y: Matrix, lam: float, rank: int, rng: np.random.Generator
) -> Iterator[Model]:
    """Ma and Belkin's preconditioned SGD for Kw = y. As they advise, it ignores λ."""
    sample, E, size, step = _eigenpro_setup(K, X, rank, rng)
    w, X = np.zeros_like(y), X.astype("float32")
    for batch in _batches(len(X), size, rng):
        g = K.product(X[batch], X, w, "float32") - y[batch]
        w[batch] -= step * g
        w[sample] += step * E @ (E.T @ K.product(X[sample], X[batch], g, "float32"))
        yield Model(X, w)


def eigenpro3(
    K: Kernel, X: Matrix, y: Matrix, lam: float, centres: int, rng: np.random.Generator
) -> Iterator[Model]:
    """Abedsoltan, Belkin and Pandit: EigenPro's steps, projected onto uniform centres.

    The projection is a Cholesky solve, which at these sizes beats their inner iteration.
    """
    Z = X[rng.choice(len(X), centres, replace=False)]
    sample, E, size, step = _eigenpro_setup(K, X, min(100, len(X) // 10), rng)
    projection = cho_factor(K.matrix(Z, Z) + 1e-6 * np.eye(centres))
    correction = K.product(Z, X[sample], E)
    a, X, Z = np.zeros((centres, y.shape[1])), X.astype("float32"), Z.astype("float32")
    for batch in _batches(len(X), size, rng):
        g = K.product(X[batch], Z, a, "float32") - y[batch]
        h = K.product(Z, X[batch], g, "float32")
        h -= correction @ (E.T @ K.product(X[sample], X[batch], g, "float32"))
        a -= step * cho_solve(projection, h, check_finite=False)
        yield Model(Z, a)

"""The randomized Nyström preconditioner and its step size (the paper's Appendix A)."""

from collections.abc import Callable

import numpy as np

from krr_dask.engines import Array, Engine

Operator = Callable[[Array], Array]
POWER_STEPS = 10
SPARSE_SIGN_NONZEROS = 8
SHIFT_ATTEMPTS = 16


def draw_sketch(kind: str, size: int, rank: int, rng: np.random.Generator) -> np.ndarray:
    """The test matrix Ω, before it is orthogonalized."""
    if kind == "gaussian":
        return rng.standard_normal((size, rank))
    nonzeros = min(SPARSE_SIGN_NONZEROS, rank)
    columns = rng.random((size, rank)).argpartition(nonzeros - 1, axis=1)[:, :nonzeros]
    sketch = np.zeros((size, rank))
    np.put_along_axis(sketch, columns, rng.choice([-1.0, 1.0], columns.shape), axis=1)
    return sketch


def shifted_cholesky(
    engine: Engine, build: Callable[[], Array], shift: float, least_retry: float
) -> tuple[Array, float]:
    """The factor of build() + shift·I and the shift, which grows until the factor exists."""
    for _ in range(SHIFT_ATTEMPTS):
        lower = engine.cholesky(build(), shift)
        if lower is not None:
            return lower, shift
        shift = max(10 * shift, least_retry)
    raise np.linalg.LinAlgError(
        f"A kernel block has no Cholesky factor, even shifted by {shift:g}."
    )


def nystrom(engine: Engine, M: Operator, sketch: Array, shift: float) -> tuple[Array, Array]:
    """U and Λ with M ≈ U diag(Λ) Uᵀ. `shift` is Δ = eps·tr(M)."""
    omega = engine.linalg.qr(sketch)[0]
    Y = M(omega)
    core = omega.T @ Y
    C, shift = shifted_cholesky(engine, lambda: (core + core.T) / 2, shift, shift)
    B = engine.solve_triangular(C, (Y + shift * omega).T).T
    U, singular, _ = engine.linalg.svd(B, full_matrices=False)
    return U, (singular**2 - shift).clip(0)


def woodbury(engine: Engine, U: Array, eigenvalues: Array, rho: float) -> Operator:
    """(U diag(Λ) Uᵀ + ρI)⁻¹, in the form that is stable in float32.

    It does not assume UᵀU = I and, with Λ^½ folded into U, never divides by an eigenvalue.
    """
    F = U * eigenvalues**0.5
    lower, rho = shifted_cholesky(engine, lambda: F.T @ F, rho, rho)
    return lambda g: (g - F @ engine.cholesky_solve(lower, F.T @ g)) / rho


def inverse_root(U: Array, eigenvalues: Array, rho: float) -> Operator:
    """(U diag(Λ) Uᵀ + ρI)^-½."""
    gain = ((eigenvalues + rho) ** -0.5 - rho**-0.5)[:, None]
    return lambda v: U @ (gain * (U.T @ v)) + v * rho**-0.5


def smoothness(H: Operator, root: Operator, v: Array) -> Array:
    """L, the largest eigenvalue of root·H·root, by powering from v (the paper's get_L)."""
    for _ in range(POWER_STEPS):
        v = v / (v * v).sum() ** 0.5
        image = root(H(root(v)))
        rayleigh, v = (v * image).sum(), image
    return rayleigh

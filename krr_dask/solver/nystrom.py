"""The randomized Nyström preconditioner and its step size (the paper's Appendix A)."""

from dataclasses import dataclass

import numpy as np

from krr_dask.engines import Array, Engine
from krr_dask.solver.blocks import Block, Operator
from krr_dask.solver.direct import safe_cholesky
from krr_dask.solver.projection import Projection
from krr_dask.solver.system import System, epsilon

POWER_STEPS = 10
SPARSE_SIGN_NONZEROS = 8
MAX_HELD_BLOCK = 4_096
WORK_ARRAYS = 5  # of the sketch's shape, while an approximation is being built


@dataclass(frozen=True)
class Nystrom(Projection):
    """r_B → (K̂_BB + ρI)⁻¹ r_B / L. `ASkotch` describes the settings."""

    rank: int
    damping: str | float = "damped"
    sketch: str = "gaussian"
    max_held: int = MAX_HELD_BLOCK  # rows; a larger block runs matrix-free

    def __str__(self) -> str:
        return f"rank {self.rank}"

    def entries(self, system: System, size: int, n_held: int) -> int:
        matrix = size**2 if size <= self.max_held else 0
        return (n_held + WORK_ARRAYS) * size * self.rank + matrix

    def build(
        self, engine: Engine, system: System, block: Block, precision: str, seed: int
    ) -> Operator:
        rng = np.random.default_rng(seed)
        K = self._block_operator(engine, system, block, precision)
        ridge = max(system.ridge, system.noise(precision))
        inverse: Operator = _identity
        root: Operator = _identity
        if rank := min(self.rank, len(block)):
            trace = len(block) if block.root_weight is None else (block.root_weight**2).sum()
            sketch = engine.asarray(draw_sketch(self.sketch, len(block), rank, rng))
            U, eigenvalues = nystrom(engine, K, sketch, epsilon(precision) * (trace or 1))
            rho = self._rho(system, ridge, smallest=float(engine.to_host(eigenvalues[-1])))
            inverse = woodbury(engine, U, eigenvalues, rho)
            root = inverse_root(U, eigenvalues, rho)
        start = engine.asarray(rng.standard_normal((len(block), 1)))
        L = smoothness(lambda v: K(v) + ridge * v, root, start)
        return lambda residual: inverse(residual) / L

    def _rho(self, system: System, ridge: float, smallest: float) -> float:
        if isinstance(self.damping, str):
            return ridge + smallest if self.damping == "damped" else ridge
        return self.damping / system.weight_unit

    def _block_operator(
        self, engine: Engine, system: System, block: Block, precision: str
    ) -> Operator:
        if len(block) <= self.max_held:
            matrix = block.matrix(engine, system.kernel, precision)
            return lambda V: engine.asarray(matrix @ engine.asarray(V, precision), "float64")
        X = engine.asarray(block.X)
        root = 1.0 if block.root_weight is None else engine.asarray(block.root_weight)
        return lambda V: root * engine.product(system.kernel, X, X, root * V, precision)


def _identity(v: Array) -> Array:
    return v


def draw_sketch(kind: str, size: int, rank: int, rng: np.random.Generator) -> np.ndarray:
    """The test matrix Ω, before it is orthogonalized."""
    if kind == "gaussian":
        return rng.standard_normal((size, rank))
    nonzeros = min(SPARSE_SIGN_NONZEROS, rank)
    columns = rng.random((size, rank)).argpartition(nonzeros - 1, axis=1)[:, :nonzeros]
    sketch = np.zeros((size, rank))
    np.put_along_axis(sketch, columns, rng.choice([-1.0, 1.0], columns.shape), axis=1)
    return sketch


def nystrom(engine: Engine, M: Operator, sketch: Array, shift: float) -> tuple[Array, Array]:
    """U and Λ with M ≈ U diag(Λ) Uᵀ. `shift` is Δ = eps·tr(M)."""
    omega = engine.linalg.qr(sketch)[0]
    Y = M(omega)
    core = omega.T @ Y
    C, shift = safe_cholesky(engine, lambda: (core + core.T) / 2, shift, shift)
    B = engine.solve_triangular(C, (Y + shift * omega).T).T
    U, singular, _ = engine.linalg.svd(B, full_matrices=False)
    return U, (singular**2 - shift).clip(0)


def woodbury(engine: Engine, U: Array, eigenvalues: Array, rho: float) -> Operator:
    """(U diag(Λ) Uᵀ + ρI)⁻¹, in the form that is stable in float32.

    It does not assume UᵀU = I and, with Λ^½ folded into U, never divides by an eigenvalue.
    """
    F = U * eigenvalues**0.5
    lower, rho = safe_cholesky(engine, lambda: F.T @ F, rho, rho)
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
        rayleigh = (v * image).sum()
        v = image
    return rayleigh

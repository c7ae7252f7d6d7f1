"""The approximate projection: from a block's residual r_B to the step d."""

import numpy as np

from krr_dask.engines import Array, Engine
from krr_dask.solver import nystrom
from krr_dask.solver.blocks import Block
from krr_dask.solver.nystrom import Operator
from krr_dask.solver.settings import MAX_HELD_BLOCK, Settings
from krr_dask.solver.system import System, epsilon

# A float32 factor is good enough when λ is this far above eps·b, which bounds its error.
SINGLE_FACTOR_MARGIN = 4


def _safe_for(system: System, block: Block, precision: str) -> tuple[list[float], str]:
    """The ridges and the precision with which the block can be factored."""
    ridges = [max(ridge, system.noise(precision)) for ridge in system.ridges]
    is_fine = min(ridges) < SINGLE_FACTOR_MARGIN * epsilon(precision) * len(block)
    return ridges, "float64" if is_fine else precision


def exact_projection(engine: Engine, system: System, block: Block, precision: str) -> Operator:
    """r_B → (K_BB + λI)⁻¹ r_B."""
    ridges, precision = _safe_for(system, block, precision)
    shared = block.matrix(engine, system.kernel, precision) if len(ridges) > 1 else None

    def build() -> Array:
        return (
            block.matrix(engine, system.kernel, precision, True) if shared is None else shared + 0
        )

    least_retry = epsilon(precision) * len(block)
    factors = [nystrom.shifted_cholesky(engine, build, ridge, least_retry)[0] for ridge in ridges]
    width = system.n_targets // len(ridges)

    def solve(residual: Array) -> Array:
        steps = [
            engine.cholesky_solve(lower, residual[:, k * width : (k + 1) * width]).T
            for k, lower in enumerate(factors)
        ]
        return engine.concatenate(steps).T

    return solve


def _block_operator(engine: Engine, system: System, block: Block, precision: str) -> Operator:
    if len(block) <= MAX_HELD_BLOCK:
        matrix = block.matrix(engine, system.kernel, precision)
        return lambda V: engine.asarray(matrix @ engine.asarray(V, precision), "float64")
    X = engine.asarray(block.X)
    root = 1.0 if block.root_weight is None else engine.asarray(block.root_weight)
    return lambda V: root * engine.product(system.kernel, X, X, root * V, precision)


def nystrom_projection(
    engine: Engine,
    system: System,
    settings: Settings,
    block: Block,
    precision: str,
    rng: np.random.Generator,
) -> Operator:
    """r_B → (K̂_BB + ρI)⁻¹ r_B / L."""
    K = _block_operator(engine, system, block, precision)
    ridge = max(system.ridge, system.noise(precision))
    rank = min(settings.rank or 0, len(block))

    def inverse(v: Array) -> Array:
        return v

    root = inverse
    if rank:
        trace = len(block) if block.root_weight is None else (block.root_weight**2).sum()
        sketch = engine.asarray(nystrom.draw_sketch(settings.sketch, len(block), rank, rng))
        U, eigenvalues = nystrom.nystrom(engine, K, sketch, epsilon(precision) * (trace or 1))
        if isinstance(settings.damping, str):
            smallest = engine.to_host(eigenvalues[-1]) if settings.damping == "damped" else 0
            rho = ridge + float(smallest)
        else:
            rho = settings.damping / system.weight_unit
        inverse = nystrom.woodbury(engine, U, eigenvalues, rho)  # type: ignore[assignment]
        root = nystrom.inverse_root(U, eigenvalues, rho)  # type: ignore[assignment]
    start = engine.asarray(rng.standard_normal((len(block), 1)))
    L = nystrom.smoothness(lambda v: K(v) + ridge * v, root, start)
    return lambda residual: inverse(residual) / L


def projection(
    engine: Engine, system: System, settings: Settings, block: Block, precision: str, seed: int
) -> Operator:
    if settings.part_size and len(block) > 2 * settings.part_size:
        from krr_dask.solver.nested import nested_projection  # it loads Numba

        (ridge,), precision = _safe_for(system, block, precision)
        return nested_projection(engine, system, block, settings.part_size, ridge, precision, seed)
    if settings.rank is None:
        return exact_projection(engine, system, block, precision)
    rng = np.random.default_rng(seed)
    return nystrom_projection(engine, system, settings, block, precision, rng)

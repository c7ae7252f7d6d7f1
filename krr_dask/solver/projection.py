"""The approximate projection: from a block's residual r_B to the step d ≈ (K_BB + λI)⁻¹ r_B."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from krr_dask.engines import Array, Engine
from krr_dask.solver.blocks import Block, Operator
from krr_dask.solver.direct import safe_cholesky
from krr_dask.solver.system import System, epsilon

PART_SIZE = 256
# A float32 factor is good enough when λ is this far above eps·b, which bounds its error.
SINGLE_FACTOR_MARGIN = 4


class Projection(ABC):
    """A way to solve a block. `str` of it is for the plan's log."""

    @abstractmethod
    def entries(self, system: System, size: int, n_held: int) -> int:
        """The numbers that a worker stores, when it holds so many projections of this size."""

    @abstractmethod
    def build(
        self, engine: Engine, system: System, block: Block, precision: str, seed: int
    ) -> Operator:
        """r_B → d."""


@dataclass(frozen=True)
class Factored(Projection):
    """The exact solve, by a Cholesky factor for each ridge."""

    def __str__(self) -> str:
        return "rank full"

    def entries(self, system: System, size: int, n_held: int) -> int:
        return n_held * len(system.ridges) * size**2

    def build(
        self, engine: Engine, system: System, block: Block, precision: str, seed: int
    ) -> Operator:
        ridges, precision = _safe_for(system, block, precision)
        shared = block.matrix(engine, system.kernel, precision) if len(ridges) > 1 else None

        def matrix() -> Array:
            if shared is None:
                return block.matrix(engine, system.kernel, precision, is_upper=True)
            return shared + 0

        min_retry = epsilon(precision) * len(block)
        factors = [safe_cholesky(engine, matrix, ridge, min_retry)[0] for ridge in ridges]
        width = system.n_targets // len(ridges)

        def solve(residual: Array) -> Array:
            steps = [
                engine.cholesky_solve(lower, residual[:, k * width : (k + 1) * width]).T
                for k, lower in enumerate(factors)
            ]
            return engine.concatenate(steps).T

        return solve


@dataclass(frozen=True)
class Nested(Factored):
    """A rough solve through small parts, as `nested` describes. A small block is just factored."""

    part_size: int = PART_SIZE

    def __str__(self) -> str:
        return "solved in parts"

    def build(
        self, engine: Engine, system: System, block: Block, precision: str, seed: int
    ) -> Operator:
        if len(block) <= 2 * self.part_size:
            return super().build(engine, system, block, precision, seed)
        from krr_dask.solver.nested import nested_projection  # it loads Numba

        (ridge,), precision = _safe_for(system, block, precision)
        return nested_projection(engine, system, block, self.part_size, ridge, precision, seed)


def _safe_for(system: System, block: Block, precision: str) -> tuple[list[float], str]:
    """The ridges and the precision with which the block can be factored."""
    ridges = [max(ridge, system.noise(precision)) for ridge in system.ridges]
    is_fine = min(ridges) < SINGLE_FACTOR_MARGIN * epsilon(precision) * len(block)
    return ridges, "float64" if is_fine else precision

"""For a kernel of up to three features: steps on all rows at once, with fast products.

So few features take little room, so every shard gets them all. It takes a share of the work.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from krr_dask.engines import multipole
from krr_dask.engines.multipole.boxes import tree_order
from krr_dask.shards.dealing import Needs
from krr_dask.shards.shard import Shard
from krr_dask.solver import full_pass, transfer, vecchia
from krr_dask.solver.block_steps import block_bytes, blocks_held
from krr_dask.solver.blocks import Block, join
from krr_dask.solver.iterate import Iterate
from krr_dask.solver.projection import Factored
from krr_dask.solver.state import SweepPlace
from krr_dask.solver.steps import SolveContext, Stepped, Stepper, Steps
from krr_dask.solver.system import System


@dataclass(frozen=True)
class FastSteps(Steps):
    """Steps that are preconditioned by Vecchia's factor U, with UᵀU ≈ A⁻¹."""

    # What the products' errors may be:
    error_share: float = 0.1  # of tol
    max_error: float = 1e-7  # of the diagonal

    def __str__(self) -> str:
        return "steps on all rows, with fast products"

    @property
    def has_fast_products(self) -> bool:
        return True

    def needs(self, system: System, n_workers: int) -> Needs:
        """Of the blocks being factored. `fast_costs.can_pay` has seen to the rest."""
        return Needs(0, block_bytes(system, vecchia.WIDTH, Factored(), blocks_held(1, n_workers)))

    def precision(self, requested: str, system: System, so_far: str) -> str:
        return "float64"

    def start(self, context: SolveContext, place: SweepPlace) -> Stepper:
        system = context.system
        # ‖u‖ is at most ‖y‖/λ, and the entries' errors add up like random ones.
        error = self.error_share * context.tol * system.ridge / math.sqrt(system.n_rows)
        return _FastStepper(context, min(error, self.max_error))


class _FastStepper(Stepper):
    """Adds UᵀUr to u."""

    def __init__(self, context: SolveContext, error: float) -> None:
        super().__init__(context)
        self._error = error
        self._shared_rows: np.ndarray | None = None
        self._is_factored = False

    def _share_rows(self) -> np.ndarray:
        """Give every shard its `_Share`, once. Returns the rows of each share in turn."""
        if self._shared_rows is None:
            shards = self.context.shards
            rows = join(shards.everywhere(_all_rows))
            calls = {k: (_open, rows, self._error, k, len(shards)) for k in range(len(shards))}
            self._shared_rows = np.concatenate(shards.run(calls))
        return self._shared_rows

    def step(self, place: SweepPlace) -> Stepped:
        shards = self.context.shards
        if not self._is_factored:
            self._share_rows()
            shards.everywhere(_factor, self.context.progress.seed)
            self._is_factored = True
        r = transfer.download(shards, "r", self.context.system.n_targets)
        transfer.scatter(shards, _begin_step, shards.total(_precondition, r))
        self.run_pass()
        return Stepped(full_pass.end_step(shards), SweepPlace(place.sweep + 1))

    def run_pass(self) -> bool:
        shards = self.context.shards
        shared_rows = self._share_rows()
        w = np.concatenate(shards.everywhere(_weighted))
        w[shared_rows] = np.concatenate(shards.everywhere(_product, w))
        transfer.scatter(shards, _subtract, w)
        self.context.progress.passes += 1
        return True


def _all_rows(shard: Shard) -> Block:
    columns = shard.kernel.columns
    X = np.concatenate([np.empty((0, len(columns)))] + [X[:, columns] for _, X in shard.scan()])
    return Block(np.arange(shard.start, shard.stop, dtype=np.int32), X, shard.root_weight)


class _Share:
    """All the rows, and the product at this shard's share of them: the `part`th of `n_parts`."""

    def __init__(self, shard: Shard, rows: Block, error: float, part: int, n_parts: int) -> None:
        self.rows = rows
        self.blocks = slice(part, None, n_parts)
        self.system = replace(shard.state[Iterate].system, kernel=shard.kernel.narrowed())
        self.at = np.arange(len(rows))
        A = rows.X
        if n_parts > 1:  # neighbours, so that they have most of their expansions in common
            self.at = np.array_split(tree_order(rows.X), n_parts)[part]
            A = rows.X[self.at]
        threads = shard.engine.threads
        self.product = multipole.FastProduct(self.system.kernel, A, rows.X, error, threads)


def _open(shard: Shard, rows: Block, error: float, part: int, n_parts: int) -> np.ndarray:
    return shard.state.put(_Share(shard, rows, error, part, n_parts)).at


def _weighted(shard: Shard) -> np.ndarray:
    return np.asarray(shard.weigh(shard.state[full_pass.FullPass].v, slice(None)))


def _product(shard: Shard, w: np.ndarray) -> np.ndarray:
    return shard.state[_Share].product(w)


def _subtract(shard: Shard, image: np.ndarray) -> None:
    shard.state[full_pass.FullPass].total[:] -= shard.weigh(image, slice(None))


def _factor(shard: Shard, seed: int) -> None:
    share = shard.state[_Share]
    factor = vecchia.Factor(
        shard.engine, share.system, share.rows, seed, share.blocks, lambda: shard.cancelled
    )
    shard.state.put(factor)


def _precondition(shard: Shard, r: np.ndarray) -> np.ndarray:
    return shard.state[vecchia.Factor](r)


def _begin_step(shard: Shard, d: np.ndarray) -> None:
    full_pass.begin(shard, shard.state[Iterate].r, d)

"""Turning the options' "auto" into a kind of step, from the problem, the workers and the budget."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import TYPE_CHECKING

import numpy as np

from krr_dask.kernels import LINEAR
from krr_dask.shards.capacity import Capacity
from krr_dask.solver import fast_costs
from krr_dask.solver.acceleration import HISTORY, Acceleration, Nesterov, Subspace
from krr_dask.solver.block_steps import BlockSteps, blocks_held
from krr_dask.solver.bundles import MAX_BLOCKS
from krr_dask.solver.direct_steps import DirectSteps
from krr_dask.solver.fast_steps import FastSteps
from krr_dask.solver.landmarks import LandmarkSteps
from krr_dask.solver.loop import N_VECTORS, Settings
from krr_dask.solver.nystrom import Nystrom
from krr_dask.solver.projection import PART_SIZE, Factored, Nested
from krr_dask.solver.system import System

if TYPE_CHECKING:  # workers load this module, and should not wait for scikit-learn
    from krr_dask.solver.options import ASkotch

# Sizes of blocks, in rows:
ONE_BLOCK = 2_048  # at least this many are solved directly
MAX_DIRECT = 8_192  # unless the user asks for more
MIN_BLOCK = 64  # however little memory there is
MIN_AUTO_BLOCK = 768
MAX_AUTO_BLOCK = 6_000  # on a CPU, where one thread factors it
MAX_NESTED_BLOCK = 8_000
MAX_FACTORED = 15_000  # LAPACK builds have crashed at order 20,000
MAX_GPU_FACTORED = 32_768  # its entries are still counted in 32 bits
MIN_PAPER_BLOCK = 128
MAX_PAPER_BLOCK = 50_000
PAPER_RANK = 100

GPU_FACTOR_SHARE = 0.03  # of the products' time, that larger blocks than a CPU's may cost
GPU_STEP_ENTRIES = 2.5e11  # for each worker: a quarter of a second at 10¹² a second
# While one worker solves, the others wait. These keep that short beside their product:
ROWS_PER_BLOCK_ROW = 100  # on each worker
ROWS_PER_BUNDLE_ROW = 6
ROWS_PER_WAITING_THREAD = 24  # for each row of a nested block
ROWS_PER_NESTED_ROW = 12  # so that its own matrix is a small part of its step

SHORT_BUDGET = 3  # passes
MIN_STEPS = 20  # that a budget should leave room for

BLOCK_MEMORY_SHARE = 0.3
VECTOR_MEMORY_SHARE = 0.5

CACHE_FROM_FEATURES = 384  # in one term. With fewer, kept rows save a fifth of the time at best.
SPARSE_ENTRY_COST = 64  # instructions
SHARED_VALUE_COST = 32  # instructions, for each non-zero that two sparse rows share

LANDMARK_PASSES = 8  # whose time the search for landmarks may take
LANDMARK_BUDGET = 20  # passes that max_time must allow
MAX_LANDMARKS = 2_048
MAX_FAST_LANDMARKS = 768  # beside fast products
MAX_LANDMARK_STEP = 6e11  # in Cholesky flops. No checkpoint falls inside a step.
MIN_LANDMARK_RIDGE = 1e-12  # for each row; the Woodbury form cancels as many digits


def resolve(
    options: ASkotch,
    system: System,
    workers: Sequence[Capacity],
    max_passes: float,
    max_time: float | None,
) -> Settings:
    """Pick the kind of step, and size it."""
    if fixed := options.fixed_settings():
        return fixed
    is_default = has_default_steps(options)
    may_be_fast = is_default and max_passes >= SHORT_BUDGET and fast_costs.suits(system)
    if may_be_fast and fast_costs.can_pay(system, workers, max_time):
        max_landmarks = MAX_FAST_LANDMARKS if _suits_landmarks(system) else 0
        return Settings(LandmarkSteps(max_landmarks, FastSteps()))

    timed_passes = _passes_in(max_time, system, workers)
    means = _Means(system, workers, passes=min(max_passes, timed_passes))
    rank = _rank(options, means)
    if rank is not None:
        blocks = _nystrom_blocks(options, means, rank)
        return Settings(blocks, _acceleration(options, "nesterov", means, blocks.size))

    blocks = _exact_blocks(options, means)
    acceleration = _acceleration(options, "subspace", means, blocks.size)
    if blocks.size == system.n_rows:
        return Settings(DirectSteps(), acceleration)
    if not acceleration.changes_at_every_step:  # momentum moves all rows at each block
        blocks = replace(blocks, bundle=_bundle(means, blocks.size))
    if is_default and timed_passes >= LANDMARK_BUDGET:
        return Settings(LandmarkSteps(_max_landmarks(system, workers), blocks), acceleration)
    return Settings(blocks, acceleration)


def has_default_steps(options: ASkotch) -> bool:
    """Whether the user has left it to us how the solver takes its steps."""
    choices = {options.block_size, options.rank, options.sampling, options.acceleration}
    return choices == {"auto"} and options.fixed_settings() is None


def check_options(options: ASkotch) -> None:
    from krr_dask.internals.sklearn import validate_parameters

    validate_parameters(options)
    if options.mu and options.nu:
        _nesterov(options, 1.0, 1.0)


def _passes_in(seconds: float | None, system: System, workers: Sequence[Capacity]) -> float:
    if seconds is None:
        return math.inf
    return seconds * sum(worker.rate for worker in workers) / system.n_rows**2


@dataclass(frozen=True, eq=False)
class _Means:
    """What the workers and the budget allow the blocks of a system."""

    system: System
    workers: Sequence[Capacity]
    passes: float

    @property
    def are_gpus(self) -> bool:
        return all(worker.device != "cpu" for worker in self.workers)

    @property
    def lead(self) -> int:
        """CPU workers fill their waits for each other by factoring, so each has a block in hand."""
        min_each = min(len(self.workers), 2)
        cpus = [worker for worker in self.workers if worker.engine == "numba"]
        return max(1, sum(max(min_each, cpu.threads // 2) for cpu in cpus))

    @property
    def n_held(self) -> int:
        return blocks_held(self.lead, len(self.workers))

    @property
    def room(self) -> float:
        """The matrix entries that every worker can spare for the factors of one ridge."""
        budget = min(worker.budget for worker in self.workers)
        return BLOCK_MEMORY_SHARE * budget / (8 * len(self.system.ridges))

    @property
    def max_factored(self) -> int:
        return MAX_GPU_FACTORED if self.are_gpus else MAX_FACTORED

    @property
    def longest_step(self) -> float:
        """In rows."""
        return max(MIN_PAPER_BLOCK, self.passes * self.system.n_rows / MIN_STEPS)

    @property
    def is_short(self) -> bool:
        """Whether the budget ends so early that the paper's configuration predicts better."""
        is_one_block = _exact_block_size(self) == self.system.n_rows
        return self.passes < SHORT_BUDGET and not is_one_block

    @property
    def bundle_rows(self) -> float:
        """The rows in a step that keep several GPUs busy for much longer than their messages."""
        if len(self.workers) == 1 or not self.are_gpus:
            return 0
        share = self.system.n_rows / len(self.workers)
        return min(GPU_STEP_ENTRIES / share, share / ROWS_PER_BUNDLE_ROW)


def _given_size(options: ASkotch, n_rows: int) -> int | None:
    size = options.block_size
    if isinstance(size, str):
        return None
    if isinstance(size, Integral):
        return min(int(size), n_rows)
    return max(1, round(size * n_rows))


def _rank(options: ASkotch, means: _Means) -> int | None:
    """Of the Nyström approximation; None if blocks are to be solved without one."""
    if options.rank == "full":
        return None
    if options.rank != "auto":
        return int(options.rank)
    size = _given_size(options, means.system.n_rows)
    if size is not None and (size > means.max_factored or size**2 * means.n_held > 2 * means.room):
        return PAPER_RANK
    if means.is_short and size != means.system.n_rows:
        return PAPER_RANK
    return None


def _shortened(size: int, means: _Means) -> int:
    """An automatic size, with which the budget allows enough steps."""
    return size if size == means.system.n_rows else int(min(size, means.longest_step))


def _blocks(options: ASkotch, means: _Means, size: int, auto_sampling: str) -> BlockSteps:
    is_whole = size == means.system.n_rows
    sampling = auto_sampling if options.sampling == "auto" else options.sampling
    return BlockSteps(
        size,
        Factored(),
        "uniform" if is_whole else sampling,
        adapts=options.block_size == "auto",
        lead=means.lead,
        reuses_rows=not is_whole and not means.is_short and _has_costly_entries(means.system),
    )


def _nystrom_blocks(options: ASkotch, means: _Means, rank: int) -> BlockSteps:
    n = means.system.n_rows
    size = _given_size(options, n)
    if size is None:
        size = _shortened(min(max(n // 100, 2 * rank, MIN_PAPER_BLOCK), MAX_PAPER_BLOCK, n), means)
    projection = Nystrom(min(rank, size), options.damping, options.sketch)
    return replace(_blocks(options, means, size, "uniform"), projection=projection)


def _exact_blocks(options: ASkotch, means: _Means) -> BlockSteps:
    if size := _given_size(options, means.system.n_rows):
        if size > means.max_factored:
            raise ValueError(
                f"rank='full' allows blocks of up to {means.max_factored:,} rows; got {size:,}, "
                f"which would take {8e-9 * size**2:,.1f} GB each. Lower block_size, or pass a rank "
                "such as 100."
            )
        return _blocks(options, means, size, "local")
    size = _exact_block_size(means)
    if has_default_steps(options) and (nested_size := _nested_size(means, size)):
        blocks = _blocks(options, means, _shortened(nested_size, means), "local")
        return replace(blocks, projection=Nested())
    return _blocks(options, means, _shortened(size, means), "local")


def _exact_block_size(means: _Means) -> int:
    """Larger blocks save passes, so grow them until factoring costs a third of the product."""
    system = means.system
    n = system.n_rows
    cost = entry_cost(system) / len(system.ridges)
    # A direct solve costs n³/3, and an iterative one about a dozen passes.
    if n <= min(max(ONE_BLOCK, 18 * cost), MAX_DIRECT) and n * n <= means.room:
        return n
    balanced = min(max(math.sqrt(cost * n), MIN_AUTO_BLOCK), MAX_AUTO_BLOCK, n / 2)
    entries_each = means.room / means.n_held
    if means.are_gpus:
        affordable = math.sqrt(3 * GPU_FACTOR_SHARE * cost * n)
        quick_to_solve = n / (ROWS_PER_BLOCK_ROW * len(means.workers))
        in_a_bundle = entries_each / max(means.bundle_rows, 1)
        balanced = max(balanced, min(affordable, quick_to_solve, in_a_bundle, MAX_GPU_FACTORED))
    return int(min(balanced, max(MIN_BLOCK, math.sqrt(entries_each))))


def _nested_size(means: _Means, factored_size: int) -> int | None:
    """Of blocks that are solved through parts; None if factored blocks are quicker."""
    system, workers = means.system, means.workers
    if len(system.ridges) > 1 or system.kernel.sparse_sample is not None or not _are_numba(workers):
        return None
    threads = sum(worker.threads for worker in workers)
    rows_each = max(ROWS_PER_NESTED_ROW, ROWS_PER_WAITING_THREAD * (threads - 2))
    largest_held = math.sqrt(means.room / means.n_held)
    size = int(min(system.n_rows / rows_each, MAX_NESTED_BLOCK, largest_held))
    is_quicker = size >= factored_size >= math.sqrt(entry_cost(system) * system.n_rows / 2)
    return size if is_quicker and size > 2 * PART_SIZE else None


def _bundle(means: _Means, size: int) -> int:
    """The blocks that a step should take."""
    wanted = round(means.bundle_rows / size)
    in_memory = means.room / (means.n_held * size**2)
    return max(1, int(min(wanted, means.longest_step / size, in_memory + 1e-9, MAX_BLOCKS)))


def _suits_landmarks(system: System) -> bool:
    return len(system.ridges) == 1 and system.ridge >= MIN_LANDMARK_RIDGE * system.n_rows


def _max_landmarks(system: System, workers: Sequence[Capacity]) -> int:
    n = system.n_rows
    cost = entry_cost(system)
    if not _suits_landmarks(system) or not _are_numba(workers) or cost * n * n > MAX_LANDMARK_STEP:
        return 0
    # m landmarks take 2nm² flops in float64, each worth two in float32.
    return int(min(math.sqrt(LANDMARK_PASSES * cost * n / 4), MAX_LANDMARKS))


def _are_numba(workers: Sequence[Capacity]) -> bool:
    return all(worker.engine == "numba" for worker in workers)


def _acceleration(options: ASkotch, auto: str, means: _Means, block_size: int) -> Acceleration:
    system = means.system
    name = auto if options.acceleration == "auto" else options.acceleration
    if name == "nesterov":
        ridge = max(system.ridge, system.noise("float64"))
        return _nesterov(options, ridge, system.n_rows / block_size)
    if name == "subspace":
        memory = VECTOR_MEMORY_SHARE * sum(worker.budget for worker in means.workers)
        n_vectors = memory / (8 * system.n_rows * system.n_targets)
        return Subspace(history=int(min(max((n_vectors - N_VECTORS) // 2, 1), HISTORY)))
    return Acceleration()


def _nesterov(options: ASkotch, ridge: float, steps_per_pass: float) -> Nesterov:
    nu = options.nu or steps_per_pass
    mu = options.mu or min(ridge, 1 / nu, nu)
    if mu > nu or mu * nu > 1 + 1e-12:
        raise ValueError(f"ASkotch needs mu ≤ nu and mu·nu ≤ 1; got mu={mu:g} and nu={nu:g}.")
    return Nesterov(mu, nu)


def _feature_cost(system: System) -> int:
    """Instructions for the distance in one kernel entry."""
    terms, sample = system.kernel.terms, system.kernel.sparse_sample
    cost = sum((3 if term.shape.norm == 1 else 1) * term.n_dimensions for term in terms)
    if sample is None:
        return cost
    counts = np.bincount(sample.csr.indices)
    shared = counts @ (counts - 1) / len(sample) ** 2  # non-zeros, between two rows
    return int(min(cost, len(terms) * (SPARSE_ENTRY_COST + SHARED_VALUE_COST * shared)))


def entry_cost(system: System) -> float:
    """The Cholesky flops that take as long as one kernel entry of a product."""
    return 1.5 * (_feature_cost(system) + (system.n_targets + 12) * len(system.kernel.terms))


def _has_costly_entries(system: System) -> bool:
    """Enough to keep them. Sparse rows are chosen to save memory, and a linear term needs none."""
    kernel = system.kernel
    is_linear = all(term.shape is LINEAR for term in kernel.terms)
    is_wide = max(term.n_dimensions for term in kernel.terms) >= CACHE_FROM_FEATURES
    return is_wide and kernel.sparse_sample is None and not is_linear

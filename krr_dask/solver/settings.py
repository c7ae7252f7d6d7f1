"""Turning the options' "auto" into numbers, from the problem, the workers and the budget."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np

from krr_dask.kernels import LINEAR
from krr_dask.shards.capacity import Capacity
from krr_dask.shards.dealing import Assignment, Needs
from krr_dask.solver import fast_costs, vecchia
from krr_dask.solver.bundles import MAX_BLOCKS
from krr_dask.solver.system import System

if TYPE_CHECKING:  # workers load this module, and should not wait for scikit-learn
    from krr_dask.solver.options import ASkotch

Option = Any  # a number, or a word that stands for one
MAX_FACTORED = 15_000  # LAPACK builds have crashed at order 20,000
MAX_GPU_FACTORED = 32_768  # its entries are still counted in 32 bits
MAX_AUTO_BLOCK = 6_000  # on a CPU, where one thread factors it
GPU_FACTOR_SHARE = 0.03  # of the products' time, that larger blocks than a CPU's may cost
GPU_STEP_ENTRIES = 2.5e11  # for each worker: a quarter of a second at 10¹² a second
# While one worker solves, the others wait. These keep that short beside their product:
ROWS_PER_BLOCK_ROW = 100  # on each worker
ROWS_PER_BUNDLE_ROW = 6
ROWS_PER_WAITING_THREAD = 24  # for each row of a nested block
ROWS_PER_NESTED_ROW = 12  # so that its own matrix is a small part of its step
MAX_NESTED_BLOCK, PART_SIZE = 8_000, 256
MIN_AUTO_BLOCK = 768
ONE_BLOCK = 2_048  # at least this many rows are solved directly
MAX_HELD_BLOCK = 4_096  # a larger Nyström block runs matrix-free
MAX_PAPER_BLOCK = 50_000
PAPER_RANK = 100
SHORT_BUDGET = 3  # passes
MIN_STEPS = 20  # that a time budget should leave room for
HISTORY = 5
BLOCK_MEMORY_SHARE = 0.3
VECTOR_MEMORY_SHARE = 0.5
SPARE_MEMORY_SHARE = 0.5  # for kernel rows or landmarks, so that two fits at once still fit
CACHE_FROM_FEATURES = 384  # in one term. With fewer, kept rows save a fifth of the time at best.
SPARSE_ENTRY_COST, SHARED_VALUE_COST = 64, 32
LANDMARK_PASSES = 8  # whose time the search for landmarks may take
LANDMARK_BUDGET = 20  # passes that max_time must allow
MAX_LANDMARKS, FAST_LANDMARKS = 2_048, 768  # beside plain products, and beside fast ones
MAX_LANDMARK_STEP = 6e11  # in Cholesky flops. No checkpoint falls inside a step.
MIN_LANDMARK_RIDGE = 1e-12  # for each row; the Woodbury form cancels as many digits


@dataclass(frozen=True)
class Settings:
    """The solver's options, with every "auto" decided."""

    block_size: int
    rank: int | None  # None is the exact solve
    sampling: str
    acceleration: str | None
    damping: str | float
    sketch: str
    mu: float
    nu: float
    history: int  # sweeps that the subspace step looks back
    lead: int  # steps by which factorizations run ahead
    is_direct: bool  # one block, solved exactly
    reuses_rows: bool = False  # the budget allows several passes over costly kernel rows
    max_landmarks: int = 0  # for a kernel that turns out to be nearly of low rank
    bundle: int = 1  # blocks in a step
    adapts_blocks: bool = False  # to the kernel; blocks of a given size stay as they are drawn
    part_size: int = 0  # if a block is solved through parts, and not factored whole
    has_fast_products: bool = False  # then each step takes all rows, and no block is drawn

    def __str__(self) -> str:
        if self.has_fast_products:
            return "steps on all rows, with fast products"
        rank = f"rank {'full' if self.rank is None else self.rank}"
        return (
            f"{f'bundles of {self.bundle} ' * (self.bundle > 1)}"
            f"blocks of {self.block_size:,} rows, {'solved in parts' if self.part_size else rank}, "
            f"{self.sampling} sampling, "
            f"{self.acceleration or 'no'} acceleration"
        )

    def cached_rows(self, system: System, part: Assignment) -> int:
        """How many kernel rows this worker should keep."""
        if not self.reuses_rows or part.worker.engine != "numba":
            return 0
        rows = int(SPARE_MEMORY_SHARE * part.spare / (4 * max(1, part.stop - part.start)))
        return min(rows, system.n_rows) if rows >= system.n_rows / 10 else 0

    def within(self, parts: Sequence[Assignment]) -> Settings:
        """With no more landmarks than every worker has memory to spare for."""
        room = min(SPARE_MEMORY_SHARE * p.spare / (8 * max(1, p.stop - p.start)) for p in parts)
        return replace(self, max_landmarks=min(self.max_landmarks, int(room)))

    def needs(self, system: System, n_workers: int) -> Needs:
        # y, u, r and a fresh r for refinement; then the acceleration's; then weights and leaves.
        vectors = 4 + {"nesterov": 2, "subspace": 2 * self.history, None: 0}[self.acceleration]
        per_row = 8 * (system.n_targets * vectors + (1 if self.sampling == "uniform" else 4))
        b = self.block_size
        held = blocks_held(self.lead, n_workers) * self.bundle
        if self.is_direct:
            entries = len(system.ridges) * b * b
        elif self.rank is None:
            entries = held * len(system.ridges) * b * b
        else:
            entries = (held + 5) * b * self.rank + (b * b if b <= MAX_HELD_BLOCK else 0)
        return Needs(per_row, 8 * (entries + (held + 2) * b * system.kernel.row_width))


def blocks_held(lead: int, n_workers: int) -> int:
    """The most projections that a worker holds at once."""
    return lead // n_workers + 2


def _lead(workers: Sequence[Capacity]) -> int:
    """CPU workers fill their waits for each other by factoring, so each keeps a block in hand."""
    least = min(len(workers), 2)
    return max(1, sum(max(least, w.threads // 2) for w in workers if w.engine == "numba"))


def _feature_cost(system: System) -> int:
    """Instructions for the distance in one kernel entry."""
    terms, sample = system.kernel.terms, system.kernel.sparse_sample
    cost = sum((3 if t.shape.norm == 1 else 1) * t.n_dimensions for t in terms)
    if sample is None:
        return cost
    counts = np.bincount(sample.csr.indices)
    shared = counts @ (counts - 1) / len(sample) ** 2  # non-zeros, between two rows
    return int(min(cost, len(terms) * (SPARSE_ENTRY_COST + SHARED_VALUE_COST * shared)))


def _entry_cost(system: System) -> float:
    """The Cholesky flops that take as long as one kernel entry of a product."""
    return 1.5 * (_feature_cost(system) + (system.n_targets + 12) * len(system.kernel.terms))


def _has_costly_entries(system: System) -> bool:
    """Enough to keep them. Sparse rows are chosen to save memory, and a linear term needs none."""
    kernel = system.kernel
    is_linear = all(term.shape is LINEAR for term in kernel.terms)
    is_wide = max(term.n_dimensions for term in kernel.terms) >= CACHE_FROM_FEATURES
    return is_wide and kernel.sparse_sample is None and not is_linear


def _block_room(system: System, workers: Sequence[Capacity]) -> float:
    """The matrix entries that every worker can spare for the factors of one ridge."""
    return BLOCK_MEMORY_SHARE * min(w.budget for w in workers) / (8 * len(system.ridges))


def _are_gpus(workers: Sequence[Capacity]) -> bool:
    return all(worker.device != "cpu" for worker in workers)


def _bundle_rows(system: System, workers: Sequence[Capacity]) -> float:
    """The rows in a step that keep several GPUs busy for much longer than their messages take."""
    if len(workers) == 1 or not _are_gpus(workers):
        return 0
    share = system.n_rows / len(workers)
    return min(GPU_STEP_ENTRIES / share, share / ROWS_PER_BUNDLE_ROW)


def _exact_block_size(system: System, workers: Sequence[Capacity], lead: int) -> int:
    """Larger blocks save passes, so grow them until factoring costs a third of the product."""
    n, cost = system.n_rows, _entry_cost(system) / len(system.ridges)
    entries = _block_room(system, workers)
    # A direct solve costs n³/3, and an iterative one about a dozen passes.
    if n <= min(max(ONE_BLOCK, 18 * cost), 8_192) and n * n <= entries:
        return n
    balanced = min(max(math.sqrt(cost * n), MIN_AUTO_BLOCK), MAX_AUTO_BLOCK, n / 2)
    entries /= blocks_held(lead, len(workers))
    if _are_gpus(workers):
        affordable = math.sqrt(3 * GPU_FACTOR_SHARE * cost * n)
        quick_to_solve = n / (ROWS_PER_BLOCK_ROW * len(workers))
        in_a_bundle = entries / max(_bundle_rows(system, workers), 1)
        balanced = max(balanced, min(affordable, quick_to_solve, in_a_bundle, MAX_GPU_FACTORED))
    return int(min(balanced, max(64, math.sqrt(entries))))


def _nested_size(system: System, workers: Sequence[Capacity], lead: int, factored: int) -> int:
    """Of blocks that are solved through parts; 0 if blocks of the size `factored` are quicker."""
    n, threads = system.n_rows, sum(worker.threads for worker in workers)
    rows_each = max(ROWS_PER_NESTED_ROW, ROWS_PER_WAITING_THREAD * (threads - 2))
    room = _block_room(system, workers) / blocks_held(lead, len(workers))
    size = int(min(n / rows_each, MAX_NESTED_BLOCK, math.sqrt(room)))
    is_plain = len(system.ridges) == 1 and system.kernel.sparse_sample is None
    is_possible = is_plain and all(worker.engine == "numba" for worker in workers)
    is_quicker = size >= factored >= math.sqrt(_entry_cost(system) * n / 2)
    return size if is_possible and is_quicker and size > 2 * PART_SIZE else 0


def _bundle(system: System, workers: Sequence[Capacity], lead: int, size: int, most: float) -> int:
    """The blocks that a step should take, if it may have `most` rows."""
    room = _block_room(system, workers) / (blocks_held(lead, len(workers)) * size**2)
    wanted = round(_bundle_rows(system, workers) / size)
    return max(1, int(min(wanted, most / size, room + 1e-9, MAX_BLOCKS)))


def _max_landmarks(system: System, workers: Sequence[Capacity]) -> int:
    n, cost = system.n_rows, _entry_cost(system)
    is_possible = (
        len(system.ridges) == 1
        and system.ridge >= MIN_LANDMARK_RIDGE * n
        and cost * n * n <= MAX_LANDMARK_STEP
        and all(worker.engine == "numba" for worker in workers)
    )
    # m landmarks take 2nm² flops in float64, each worth two in float32.
    return int(min(math.sqrt(LANDMARK_PASSES * cost * n / 4), MAX_LANDMARKS)) * is_possible


def check_options(options: ASkotch) -> None:
    from krr_dask.internals.sklearn import validate_parameters

    validate_parameters(options)
    if options.mu and options.nu:
        _momentum(options, 1.0, 1.0)


def _momentum(options: ASkotch, ridge: float, steps_per_pass: float) -> tuple[float, float]:
    nu = options.nu or steps_per_pass
    mu = options.mu or min(ridge, 1 / nu, nu)
    if mu > nu or mu * nu > 1 + 1e-12:
        raise ValueError(f"ASkotch needs mu ≤ nu and mu·nu ≤ 1; got mu={mu:g} and nu={nu:g}.")
    return mu, nu


def has_default_steps(options: ASkotch) -> bool:
    """Whether the user has left it to us how the solver takes its steps."""
    return {options.block_size, options.rank, options.sampling, options.acceleration} == {"auto"}


def _with_fast_products(options: ASkotch, system: System) -> Settings:
    return Settings(
        block_size=vecchia.WIDTH,
        rank=None,
        sampling="uniform",
        acceleration="subspace",
        damping=options.damping,
        sketch=options.sketch,
        mu=0.0,
        nu=0.0,
        history=HISTORY,
        lead=1,
        is_direct=False,
        max_landmarks=FAST_LANDMARKS * (system.ridge >= MIN_LANDMARK_RIDGE * system.n_rows),
        has_fast_products=True,
    )


def resolve(
    options: ASkotch,
    system: System,
    workers: Sequence[Capacity],
    max_passes: float,
    max_time: float | None,
) -> Settings:
    n = system.n_rows
    lead = _lead(workers)
    timed_passes = math.inf if max_time is None else max_time * sum(w.rate for w in workers) / n**2
    is_default = has_default_steps(options)
    may_be_fast = is_default and max_passes >= SHORT_BUDGET and fast_costs.suits(system)
    if may_be_fast and fast_costs.can_pay(system, workers, max_time):
        return _with_fast_products(options, system)
    exact_size = _exact_block_size(system, workers, lead)
    is_short = min(max_passes, timed_passes) < SHORT_BUDGET and exact_size < n

    most_factored = MAX_GPU_FACTORED if _are_gpus(workers) else MAX_FACTORED
    longest_step = max(128, min(max_passes, timed_passes) * n / MIN_STEPS)  # in rows
    rank: Option = options.rank
    size: Option = options.block_size
    if size != "auto":
        size = min(n, int(size) if isinstance(size, Integral) else max(1, round(size * n)))
    if rank == "auto":
        room = _block_room(system, workers)
        fits = size == "auto" or (
            size <= most_factored and size**2 * blocks_held(lead, len(workers)) <= 2 * room
        )
        rank = "full" if fits and (size == n or not is_short) else PAPER_RANK
    nested_size = 0
    if size == "auto":
        if rank == "full":
            nested_size = is_default * _nested_size(system, workers, lead, exact_size)
            size = nested_size or exact_size
        else:
            size = min(max(n // 100, 2 * rank, 128), MAX_PAPER_BLOCK, n)
        if size < n:
            size = int(min(size, longest_step))
    is_exact = rank == "full"
    if is_exact and size > most_factored:
        raise ValueError(
            f"rank='full' allows blocks of up to {most_factored:,} rows; got {size:,}, which would "
            f"take {8e-9 * size**2:,.1f} GB each. Lower block_size, or pass a rank such as 100."
        )

    sampling, acceleration = options.sampling, options.acceleration
    if sampling == "auto":
        sampling = "local" if is_exact else "uniform"
    if acceleration == "auto":
        acceleration = "subspace" if is_exact else "nesterov"
    vectors = VECTOR_MEMORY_SHARE * sum(w.budget for w in workers) / (8 * n * system.n_targets)
    ridge = max(system.ridge, system.noise("float64"))
    mu, nu = _momentum(options, ridge, n / size) if acceleration == "nesterov" else (0.0, 0.0)
    is_free = is_default and is_exact and timed_passes >= LANDMARK_BUDGET
    may_bundle = is_exact and acceleration != "nesterov"  # momentum moves all rows at each block
    return Settings(
        block_size=size,
        rank=None if is_exact else min(int(rank), size),
        sampling="uniform" if size == n else sampling,
        acceleration=acceleration,
        damping=options.damping,
        sketch=options.sketch,
        mu=mu,
        nu=nu,
        history=int(min(max((vectors - 4) // 2, 1), HISTORY)),
        lead=lead,
        is_direct=is_exact and size == n,
        reuses_rows=size < n and not is_short and _has_costly_entries(system),
        max_landmarks=_max_landmarks(system, workers) if is_free and size < n else 0,
        bundle=_bundle(system, workers, lead, size, longest_step) if may_bundle else 1,
        adapts_blocks=options.block_size == "auto",
        part_size=PART_SIZE if nested_size else 0,
    )

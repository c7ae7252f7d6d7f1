"""When a system is solved with fast products, and what that takes."""

import math
from collections.abc import Sequence

from krr_dask.engines import multipole
from krr_dask.shards.capacity import Capacity
from krr_dask.solver import vecchia
from krr_dask.solver.system import System

MIN_ROWS = 2**15
MAX_ROWS = 2**24
MIN_RIDGE = 10 * multipole.MIN_ERROR  # for each row, or the products' errors could outweigh it
MEMORY_SHARE = 0.7
TERM_BYTES = 120  # for each of all the rows, on every shard
TARGET_BYTES = 100  # likewise
CHEAP_ENTRIES = 6e11  # some minutes on two cores
SOLVE_ENTRIES = {1: 2e5, 2: 3e5, 3: 1.5e6}  # that take as long as a row's part of a whole solve


def suits(system: System) -> bool:
    """Whatever the engine. Fast products run on the workers' CPUs, and leave any GPU idle."""
    kernel, n = system.kernel, system.n_rows
    return (
        math.isfinite(solve_passes(n, len(kernel.columns)))
        and multipole.has_fast_product(kernel)
        and len(system.ridges) == 1
        and system.ridge >= MIN_RIDGE * n
    )


def can_pay(system: System, workers: Sequence[Capacity], max_time: float | None) -> bool:
    """Whether the workers' CPUs have the memory and the time for a whole solve."""
    kernel, n = system.kernel, system.n_rows
    cpus = [worker.on_cpu for worker in workers]
    everywhere = TERM_BYTES * len(kernel.terms) + TARGET_BYTES * system.n_targets
    memory = n * (everywhere + vecchia.ROW_BYTES / len(cpus))
    if any(cpu.engine != "numba" or memory > MEMORY_SHARE * cpu.budget for cpu in cpus):
        return False
    entries = solve_passes(n, len(kernel.columns)) * n**2
    return max_time is None or entries <= max_time * sum(cpu.rate for cpu in cpus)


def is_cheap(n_rows: int, passes: float) -> bool:
    """Whether a solve that takes so many plain passes is worth it, where the user set no budget."""
    return passes * n_rows**2 <= CHEAP_ENTRIES


def solve_passes(n_rows: int, n_features: int) -> float:
    """The plain passes that take as long as a whole solve. Infinite, if it can't be done so."""
    entries = SOLVE_ENTRIES.get(n_features, math.inf)
    return entries / n_rows if MIN_ROWS <= n_rows <= MAX_ROWS else math.inf

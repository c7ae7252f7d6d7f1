"""What a step costs besides its products, and what that projects to on GPUs.

The workers are threads of this process, and skip their products and block solves. The driver is a
process of its own that runs the real loop, so its CPU time is that of a real cluster's driver.
"""

from __future__ import annotations

import itertools
import logging
import math
import time
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any, NamedTuple
from unittest.mock import patch

import dask
import numpy as np
from distributed import Client

from benchmarks.harness import around_steps, new_process, table
from krr_dask import KRR, ASkotch, local_cluster
from krr_dask.engines.numba_engine import NumbaEngine
from krr_dask.kernels import PreparedKernel
from krr_dask.shards import capacity, relay
from krr_dask.shards.capacity import DEVICE_SHARE, Capacity
from krr_dask.shards.remote import RemoteShards
from krr_dask.solver import block_work
from krr_dask.solver.acceleration import Acceleration
from krr_dask.solver.block_steps import BlockSteps, Lookahead
from krr_dask.solver.loop import Settings, Solve
from krr_dask.solver.options import FixedSolver
from krr_dask.solver.settings import resolve
from krr_dask.solver.system import System

COUNTS = 1, 8, 16, 64
FEATURES = 9
SMALL, LARGE = (64, 1), (8192, 16)  # a block's rows, and the blocks in a step
QUIET = {  # or the monitors of many workers in one process would outweigh their steps
    "distributed.worker.profile.enabled": False,
    "distributed.worker.memory.monitor-interval": "1h",
    "distributed.admin.tick.interval": "1h",
    "distributed.admin.tick.limit": "2h",
    "distributed.admin.system-monitor.interval": "1h",
}
UNHINDERED = {
    "krr-dask.chunk-size": 2**18,
    "krr-dask.memory-budget": 10**12,
    "krr-dask.snapshot-interval": "1000h",
}
# Assumed, not measured:
RATES = 4e11, 2e12  # entries a second on an H100: about half the ceilings of KeOps and Triton
GPU_BYTES = 80e9
NETWORK = 25e9 / 8  # bytes a second
LAUNCH_SECONDS = 1e-3  # for each block solve, and for a worker's arithmetic on its vectors
BYTES, FLOPS = 2e12, 15e12  # a second, that its memory moves and that a factorization does
READ_BYTES = 8  # for each entry of a factor, in a solve


class Cost(NamedTuple):
    """CPU seconds in one step, in its announcement, and beside its product; and its rows."""

    driver: float
    worker: float
    driver_aside: float
    worker_aside: float
    driver_beside: float
    hop: float  # a worker's, to pass on a call that does nothing and to answer it
    rows: float


def _drive(address: str, n_workers: int, size: int, bundle: int) -> Cost:
    steps = max(n_workers, 16 if bundle > 1 else 64)  # whole rounds of factorizations
    n_rows, marks, lengths = max(16 * size * bundle, 2**14), [], []
    X = np.random.default_rng(0).standard_normal((n_rows, FEATURES), "float32")
    aside, beside, hop, begin = np.zeros(2), np.zeros(2), np.zeros(2), RemoteShards.begin

    def clocks() -> np.ndarray:
        return np.array([time.process_time(), client.run_on_scheduler(time.process_time)])

    def by_itself(work: Callable[..., Any], total: np.ndarray) -> Callable[..., None]:
        def timed(*given: Any) -> None:
            before = clocks()
            work(*given)
            total[:] += clocks() - before

        return timed if bundle > 1 else work

    def clocked(take: Callable[[], bool], solve: Any) -> bool:
        lengths.append(solve.next_cost * n_rows)  # the first call sets up the sampler
        if solve.progress.steps in (0, steps):
            marks.append(clocks())
        if len(marks) == 2:
            for _ in range(steps):
                solve.shards.everywhere(len)
            hop[:] = clocks() - marks[1]
            raise InterruptedError
        solve._stepper.step(solve._place)
        solve.progress.steps += 1
        return False

    def in_order(shards: RemoteShards, calls: dict[int, Any]) -> Callable[[], list[Any]]:
        """Each exchange ends before the next begins, so that their times don't mix."""
        results = begin(shards, calls)()
        return lambda: results

    settings = Settings(BlockSteps(size, bundle=bundle), Acceleration())
    model = KRR(bandwidth=1.0, solver=FixedSolver(settings=settings), max_passes=10**6)
    with (
        Client(address) as client,
        around_steps(clocked),
        patch.object(Lookahead, "announce", by_itself(Lookahead.announce, aside)),
        patch.object(Lookahead, "beside_product", by_itself(Lookahead.beside_product, beside)),
        patch.object(RemoteShards, "begin", in_order),
        patch.object(Solve, "check", lambda _: None),  # a report would check the residual
        dask.config.set(UNHINDERED),
        suppress(InterruptedError),
    ):
        model.fit(X, X[:, 0])
    shares = steps * np.array([1, n_workers])
    step = (marks[1] - marks[0] - aside - beside) / shares
    others = beside[0] / steps, hop[1] / shares[1], float(np.mean(lengths))
    return Cost(*step, *aside / shares, *others)


@cache
def costs() -> dict[int, tuple[Cost, Cost]]:
    """For each number of workers, the costs of a small step and of a large one."""
    options = {"processes": False, "protocol": "tcp", "silence_logs": logging.ERROR}
    found = {}
    with (
        patch.object(NumbaEngine, "product", lambda _, s, A, X, V, p: np.zeros((len(A), 1))),
        patch.object(capacity, "_measure_rate", lambda *_: 1e12),
        dask.config.set(QUIET),
        patch.object(block_work, "in_turn", lambda *_: np.zeros_like),
        local_cluster(1, cuda=False, threads_per_worker=1, **options) as cluster,
        new_process() as driver,
    ):
        for count in COUNTS:
            cluster.scale(count)
            cluster.wait_for_workers(count)
            job = _drive, cluster.scheduler_address, count
            found[count] = tuple(driver.submit(*job, *step).result() for step in (SMALL, LARGE))
    return found


def overhead() -> str:
    rows = [
        [count, *1e3 * np.array([small.driver, small.worker, large.hop, *large[:5]])]
        for count, (small, large) in costs().items()
    ]
    header = ["Workers", "Driver", "A worker", "A worker, empty call"]
    header += ["Driver, large step", "A worker, large step"]
    header += ["Driver, announcing", "A worker, announcing", "Driver, beside the product"]
    return table(header, rows)


@cache
def matrix_bytes() -> float:
    """That torch reads and writes for each entry of a block's matrix, over all its operations."""
    import torch
    from torch.utils._python_dispatch import TorchDispatchMode

    from krr_dask.engines.torch_engine import GPU_TILE_BYTES, TorchEngine

    moved = []

    class Counting(TorchDispatchMode):
        def __torch_dispatch__(
            self, function: Any, _: Any, args: Any = (), kwargs: Any = None
        ) -> Any:
            result = function(*args, **kwargs or {})
            tensors = [each for each in (*args, result) if isinstance(each, torch.Tensor)]
            moved.extend(each.nbytes * (not function.is_view) for each in tensors)
            return result

    engine, X = TorchEngine(1, "cpu"), np.random.default_rng(0).normal(size=(2048, FEATURES))
    engine.tile_bytes, rows = GPU_TILE_BYTES, engine.asarray(X)
    with Counting():
        engine.matrix(PreparedKernel.near("rbf", X), rows, rows, "float32")
    return sum(moved) / len(X) ** 2


def _copies_in_turn(envelope: relay.Envelope, start: int = 0) -> int:
    """The copies that are sent one after another before the last worker has its own."""
    branches = enumerate(envelope.branches(start), 1)
    return max((sent + _copies_in_turn(branch, 1) for sent, branch in branches), default=0)


def _step(n: int, count: int, rate: float) -> tuple[BlockSteps, float]:
    """The steps that a fit would pick, and the share of a step's time that is products."""
    origin = np.zeros(FEATURES)
    system = System(PreparedKernel.around("rbf", 1.0, origin, origin, origin), n, 1, (1.0,))
    worker = Capacity("", "", "cuda:0", "keops", 1, int(DEVICE_SHARE * GPU_BYTES), rate)
    steps = resolve(ASkotch(rank="full"), system, [worker] * count, 100, None).steps
    assert isinstance(steps, BlockSteps)
    size, bundle = steps.size, steps.bundle
    rows, (small, large) = size * bundle, costs()[count]
    products = n * rows / (count * rate)
    factoring = bundle * (size**3 / (3 * FLOPS) + matrix_bytes() / BYTES * size**2) / count
    solving = bundle * (LAUNCH_SECONDS + READ_BYTES * size**2 / BYTES)
    solving += rows * (rows - size) / (2 * rate)

    def scaled(fixed: float, at_large: float) -> float:
        return fixed + rows / large.rows * max(at_large - fixed, 0)

    # The way down the tree, and up it again. Whatever goes up takes two copies in turn.
    hops = (1 + math.log2(count)) * large.hop
    down = _copies_in_turn(relay.Envelope("", "", [("", ())] * count, {}))
    of_rows, of_vector = (rows * n_bytes / NETWORK for n_bytes in (4 * FEATURES + 8, 8))
    on_worker = scaled(small.worker, large.worker_aside)
    announcing = scaled(small.driver, large.driver_aside) + hops + (down + 2) * of_rows + on_worker
    solving += 2 * (large.hop + of_vector)
    # A block goes down the tree to its owner at two copies too.
    stepping = scaled(small.driver, large.driver) + hops + (down + 2) * of_vector + 2 * of_rows
    stepping += LAUNCH_SECONDS + scaled(small.worker, large.worker)
    beside = scaled(0, large.driver_beside)
    if bundle > 1:  # the owner draws after it has solved
        rest = max(solving + on_worker, announcing) + max(beside - products, 0)
    else:  # all goes in the step's one exchange
        rest = solving + announcing - hops - small.driver - small.worker + beside
    return steps, products / (products + factoring + stepping + rest)


def _duration(seconds: float) -> str:
    units = [(86400, "days"), (3600, "h"), (60, "min"), (1, "s")]
    size, name = next((unit for unit in units if seconds >= 2 * unit[0]), units[-1])
    return f"{seconds / size:.3g} {name}"


def projection() -> str:
    rows = []
    for n, count in itertools.product((10**7, 10**8, 10**9), COUNTS):
        cells = []
        for rate in RATES:
            steps, share = _step(n, count, rate)
            cells += [_duration(n * n / (count * rate * share)), f"{share:.0%}"]
        rows.append([n, count, f"{steps.bundle} × {steps.size:,}", *cells])
    header = ["A pass, KeOps", "In products", "A pass, Triton", "In products"]
    return table(["Rows", "GPUs", "Blocks in a step", *header], rows)

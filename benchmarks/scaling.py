"""Workers and chunks. Rewrites tables of docs/performance.md, and the projection.

python -m benchmarks.scaling [SECTION...]
"""

from __future__ import annotations

import logging
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import partial
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import zarr
from distributed import Client

from benchmarks import problems
from benchmarks.harness import (
    around_steps,
    in_turns,
    run_sections,
    table,
    timed,
)
from benchmarks.step_costs import overhead, projection
from krr_dask import KRR, local_cluster
from krr_dask.solver.loop import Solve

warnings.filterwarnings("ignore", "The fit stopped")


@contextmanager
def cluster_of(n_workers: int, **options: Any) -> Iterator[Client]:
    """One-thread workers that have already loaded the compiled code. Not the current client."""
    options = {"threads_per_worker": 1, "silence_logs": logging.ERROR, **options}
    with (
        local_cluster(n_workers, cuda=False, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        X = da.random.default_rng(0).normal(size=(3000, 9), chunks=(1000, 9))
        with client.as_current():
            KRR("rbf", tol=0.5, verbose=False).fit(X, X[:, 0])
        yield client


@contextmanager
def step_clock() -> Iterator[list[tuple[float, float]]]:
    """When each solver step began and ended."""
    times = []

    def clocked(take: Callable[[], bool], solve: Solve) -> bool:
        start, result = time.perf_counter(), take()
        times.append((start, time.perf_counter()))
        return result

    with around_steps(clocked):
        yield times


def store(folder: str, X: np.ndarray, y: np.ndarray, n_chunks: int) -> list[da.Array]:
    group = zarr.open_group(Path(folder, str(n_chunks)), mode="w")
    return [
        da.from_zarr(group.create_array(name, data=a, chunks=(len(a) // n_chunks, *a.shape[1:])))
        for name, a in (("X", X), ("y", y))
    ]


def workers() -> str:
    problem = problems.load("flights-sharp", 100_000)
    with tempfile.TemporaryDirectory() as folder, cluster_of(2) as two, cluster_of(1) as one:
        few, many = (store(folder, problem.X, problem.y, count) for count in (10, 100))
        problem.model(tol=0.5).fit(problem.X[:3000], problem.y[:3000])

        def fit(client: Client | None, data: list[da.Array]) -> None:
            with client.as_current() if client else nullcontext():
                problem.model().fit(*data)

        layouts = {
            "In process, 2 threads, 10 chunks": partial(fit, None, few),
            "2 one-thread workers, 10 chunks": partial(fit, two, few),
            "2 one-thread workers, 100 chunks": partial(fit, two, many),
            "1 one-thread worker, 10 chunks": partial(fit, one, few),
        }
        seconds = np.array(in_turns(list(layouts.values()), turn_seconds=[4, 4, 4, 7]))
    rows = zip(layouts, seconds / seconds[1], strict=True)
    return table(["Layout", "× the time of 2 workers"], rows)


def _first_fit(folder: str, n: int, n_workers: int) -> float:
    """The seconds of the first fit in this process, and on these workers."""
    model = problems.load("flights-sharp", n).model()
    X, y = (da.from_zarr(Path(folder, "10"), name) for name in "Xy")
    if not n_workers:
        return timed(model.fit, X, y)[0]
    with local_cluster(n_workers, cuda=False, silence_logs=logging.ERROR) as own, Client(own):
        return timed(model.fit, X, y)[0]


def cold() -> str:
    rows = []
    for n, counts in ((30_000, (0, 2, 2, 0)), (100_000, (0, 2))):
        problem, seconds = problems.load("flights-sharp", n), {0: 0.0, 2: 0.0}
        with tempfile.TemporaryDirectory() as folder:
            store(folder, problem.X, problem.y, 10)
            for count in counts:
                # Not through multiprocessing, whose workers would import this script as they start.
                call = f"from benchmarks.scaling import _first_fit as f; print(f{folder, n, count})"
                printed = subprocess.check_output([sys.executable, "-c", call])
                seconds[count] += float(printed) / counts.count(count)
        rows.append([n, f"{seconds[0] / seconds[2]:.0%}"])
    return table(["Rows", "The speed of 2 workers, against one process"], rows)


if __name__ == "__main__":
    run_sections({f.__name__: f for f in (workers, cold, overhead, projection)})

"""Workers, chunks and data larger than memory. Rewrites the tables of docs/scaling.md.

python -m benchmarks.scaling [SECTION...]

The stores go to the temporary folder, which needs 7 GB.
"""

from __future__ import annotations

import logging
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
    isolated,
    peak_memory,
    product_rate,
    run_sections,
    table,
    timed,
)
from benchmarks.step_costs import overhead, projection
from krr_dask import KRR, ASkotch, local_cluster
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
            KRR(tol=0.5, verbose=False).fit(X, X[:, 0])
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
    rows = zip(layouts, seconds, seconds / seconds[1], strict=True)
    return table(["Layout", "Seconds", "× the time of 2 workers"], rows)


def synthetic(folder: str, n: int, d: int, dtype: str, chunk: int) -> None:
    group, rng = zarr.open_group(folder, mode="w"), np.random.default_rng(0)
    X = group.create_array("X", shape=(n, d), chunks=(chunk, d), dtype=dtype, compressors=None)
    y = group.create_array("y", shape=(n,), chunks=(chunk,), dtype=dtype, compressors=None)
    for start in range(0, n, chunk):
        X[start : start + chunk] = rows = rng.standard_normal((chunk, d), "float32")
        y[start : start + chunk] = np.sin(rows[:, 0]) + rows[:, 1]


def _opened(folder: str) -> list[da.Array]:
    return [da.from_zarr(folder, name) for name in ("X", "y")]


def _watch_status(dask_worker: Any) -> None:
    dask_worker.statuses = []
    handle = dask_worker._send_worker_status_change
    dask_worker._send_worker_status_change = lambda *a: (
        dask_worker.statuses.append(dask_worker.status.name) or handle(*a)
    )


def _larger_than_memory(folder: str) -> list[Any]:
    X, y = _opened(folder)
    with cluster_of(2, memory_limit="1.5GB") as client, client.as_current():
        before = set(client.nthreads())
        client.run(_watch_status)
        model = KRR(max_time=60, verbose=False, random_state=0)
        fit_seconds, _ = timed(model.fit, X, y)
        predict_seconds, score = timed(model.score, X[:200], y[:200])
        is_undisturbed = set(client.nthreads()) == before and not any(
            client.run(lambda dask_worker: dask_worker.statuses).values()
        )
        worker_peak = max(client.run(peak_memory).values())
    troubles = "none" if is_undisturbed else "some"
    return [
        fit_seconds,
        model.n_iter_,
        predict_seconds,
        score,
        worker_peak,
        troubles,
        peak_memory(),
    ]


def out_of_core() -> str:
    with tempfile.TemporaryDirectory() as folder:
        synthetic(folder, 7_500_000, 100, "float64", 50_000)
        row = isolated(_larger_than_memory, folder)
    header = ["Fit, s", "Steps", "Predict 200 rows, s", "R²", "Worker peak GB", "Pauses or kills"]
    return table([*header, "Driver peak GB"], [row])


def _taxi_shape(folder: str) -> list[Any]:
    X, y = _opened(folder)
    n, b, sample = len(X), 500, X[:100_000].compute()
    solver = ASkotch.paper().set_params(block_size=b)
    model = KRR("rbf", 1.0, 2e-7 * n, solver=solver, max_passes=3.5 * b / n, verbose=False)
    rates = [product_rate(sample, 4)]
    with step_clock() as times:
        start = time.perf_counter()
        model.fit(X, y)
    rates.append(product_rate(sample, 4))
    step_seconds = float(np.mean([end - begin for begin, end in times]))
    share = n * b / step_seconds / np.mean(rates)
    return [times[0][0] - start, len(times), step_seconds, f"{share:.0%}", peak_memory()]


def taxi_shape() -> str:
    with tempfile.TemporaryDirectory() as folder:
        synthetic(folder, 10**8, 9, "float32", 10**6)
        row = isolated(_taxi_shape, folder)
    return table(
        ["Set-up, s", "Steps", "Seconds a step", "Share of the bare rate", "Peak GB"], [row]
    )


if __name__ == "__main__":
    sections = {"workers": workers, "overhead": overhead, "out-of-core": out_of_core}
    run_sections("scaling.md", sections | {"taxi-shape": taxi_shape, "projection": projection})

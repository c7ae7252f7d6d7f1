"""Fits on stores that are larger than the workers. Rewrites tables of the manual.

python -m benchmarks.large_stores [SECTION...]

The stores go to the temporary folder, which needs 7 GB, or 30 GB for hundred-million.
"""

import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

import dask.array as da
import numpy as np
import psutil
import zarr
from sklearn.exceptions import ConvergenceWarning

from benchmarks.harness import isolated, peak_memory, product_rate, run_sections, table, timed
from benchmarks.scaling import cluster_of, step_clock
from krr_dask import KRR, ASkotch, load
from krr_dask.data.slabs import TASK_BYTES
from krr_dask.fitting.budgeted import cell_stage
from krr_dask.fitting.thresholds import Thresholds

warnings.filterwarnings("ignore", category=ConvergenceWarning)

Target = Callable[[np.ndarray, np.random.Generator], np.ndarray]
WORKER_MEMORY = "1.5GB"
TEST_ROWS = 2_000
COLUMNS = ["Fit, s", "Rows solved", f"Predict {TEST_ROWS:,} rows, s", "Test RMSE"]
COLUMNS += ["Workers busy", "Worker peak GB", "Pauses or kills", "Driver peak GB"]


def smooth(rows: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return np.sin(rows[:, 0]) + rows[:, 1]


def waves(rows: np.ndarray) -> np.ndarray:
    """Effects of two or three features each, from broad to sharp."""
    a, b, c, d, e, f, g, h, i = rows.T
    effects = [
        (1.0, np.sin(2 * a + b) + c * d),
        (0.6, np.cos(8 * a) * np.sin(9 * e) * np.sin(7 * f)),
        (0.4, np.sin(40 * g) * np.sin(30 * h)),
        (0.3, np.sin(20 * b * c + 25 * i)),
    ]
    return sum(size * effect for size, effect in effects)


def rough(rows: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return waves(rows) + 0.1 * rng.standard_normal(len(rows), "float32")


def write_waves(folder: str, n: int) -> None:
    """Nine uniform features. The test targets have no noise."""
    group, rng, chunk = zarr.open_group(folder, mode="w"), np.random.default_rng(1), 500_000
    X = group.create_array("X", shape=(n, 9), chunks=(chunk, 9), dtype="f4", compressors=None)
    y = group.create_array("y", shape=(n,), chunks=(chunk,), dtype="f4", compressors=None)
    for start in range(0, n, chunk):
        X[start : start + chunk] = rows = 2 * rng.random((chunk, 9), "float32") - 1
        y[start : start + chunk] = rough(rows, rng)
    group.create_array("X_test", data=(rows := rng.uniform(-1, 1, (TEST_ROWS, 9))))
    group.create_array("y_test", data=waves(rows))


def write_store(folder: str, n: int, d: int, dtype: str, chunk: int, target: Target) -> None:
    """Normal features. The test rows are arrays of their own."""
    group, rng = zarr.open_group(folder, mode="w"), np.random.default_rng(1)
    X = group.create_array("X", shape=(n, d), chunks=(chunk, d), dtype=dtype, compressors=None)
    y = group.create_array("y", shape=(n,), chunks=(chunk,), dtype=dtype, compressors=None)
    for start in range(0, n, chunk):
        X[start : start + chunk] = rows = rng.standard_normal((chunk, d), "float32")
        y[start : start + chunk] = target(rows, rng)
    rows = rng.standard_normal((TEST_ROWS, d), "float32")
    group.create_array("X_test", data=rows)
    group.create_array("y_test", data=target(rows, rng))


def _watch_status(dask_worker: Any) -> None:
    dask_worker.statuses = []
    handle = dask_worker._send_worker_status_change
    dask_worker._send_worker_status_change = lambda *a: (
        dask_worker.statuses.append(dask_worker.status.name) or handle(*a)
    )


def _cpu_seconds() -> float:
    return time.process_time()


def on_small_workers(
    folder: str, n: int | None, kernel: str, seconds: float, n_workers: int = 2, saves: bool = False
) -> list[Any]:
    """A row of `COLUMNS`, for a fit of the first `n` rows. It may save the model in the folder."""
    X, y = (da.from_zarr(folder, name)[:n] for name in ("X", "y"))
    X_test, y_test = (zarr.open_array(folder, path=name)[:] for name in ("X_test", "y_test"))
    with cluster_of(n_workers, memory_limit=WORKER_MEMORY) as client, client.as_current():
        before = set(client.nthreads())
        client.run(_watch_status)
        model = KRR(kernel, max_time=seconds, verbose=False, random_state=0)
        used = sum(client.run(_cpu_seconds).values())
        fitting, _ = timed(model.fit, X, y)
        busy = (sum(client.run(_cpu_seconds).values()) - used) / (n_workers * fitting)
        predicting, predicted = timed(model.predict(da.from_array(X_test)).compute)
        if saves:
            model.save(f"{folder}/model")
        is_undisturbed = set(client.nthreads()) == before and not any(
            client.run(lambda dask_worker: dask_worker.statuses).values()
        )
        worker_peak = max(client.run(peak_memory).values())
    error = float(np.sqrt(np.mean((predicted - y_test) ** 2)))
    row = [fitting, model.n_rows_solved_, predicting, error, f"{busy:.0%}"]
    row += [worker_peak, "none" if is_undisturbed else "some", peak_memory()]
    print(row, flush=True)
    return row


def out_of_core() -> str:
    with tempfile.TemporaryDirectory() as folder:
        write_store(folder, 7_500_000, 100, "float64", 50_000, smooth)
        return table(COLUMNS, [isolated(on_small_workers, folder, None, "rbf", 60)])


def _stage_costs(folder: str) -> list[float]:
    """For one row: the seconds on one worker to read, move and solve it. Then its bytes."""
    seconds, runs = {}, []

    def clocked(stage: Callable[..., Any]) -> Any:
        def call(run: Any, layout: Any) -> list[int]:
            runs.append(run)
            seconds[stage.__name__], cells = timed(lambda: list(stage(run, layout) or ()))
            return cells

        return mock.patch.object(cell_stage, stage.__name__, call)

    with clocked(cell_stage.move_rows), clocked(cell_stage.solve_cells):
        on_small_workers(folder, None, "auto", 40)
    run, n_workers = runs[0], 2
    n_moved = run.attempt.n_cell_rows
    nbytes = sum(parcel.nbytes for parcel in run.attempt.parcels)
    costs = [n_workers * seconds[name] / n_moved for name in ("move_rows", "solve_cells")]
    return [n_workers * run.fit.read_seconds / run.fit.data.n_rows, *costs, nbytes / n_moved]


def cell_projection() -> str:
    n, n_workers, request_seconds, bytes_a_second = 10**9, 64, 0.02, 1e8
    with tempfile.TemporaryDirectory() as folder:
        write_waves(folder, 10**6)
        reading, moving, solving, cell_bytes = isolated(_stage_costs, folder)
    n_parts = (36 * n / TASK_BYTES) * (n / Thresholds().max_cell_rows)
    part_bytes = 40
    shuffling = 2 * (n_parts * request_seconds / n + part_bytes / bytes_a_second)
    costs = {
        "Reading and checking the rows": reading,
        "Residuals, and sorting them by cell": moving,
        f"The shuffle, in {n_parts:,.0f} files (assumed)": shuffling,
        "Solving the cells": solving,
        f"Storing {cell_bytes * n / 1e9:,.0f} GB of cells (assumed)": cell_bytes / bytes_a_second,
    }
    rows = [[name, 1e6 * cost, cost * n / n_workers / 60] for name, cost in costs.items()]
    rows.append(["In all", *(sum(row[k] for row in rows) for k in (1, 2))])
    return table(["Stage", "Microseconds a row, on one worker", "Projected minutes"], rows)


def largest() -> str:
    with tempfile.TemporaryDirectory() as folder:
        write_waves(folder, 2 * 10**7)
        return table(COLUMNS, [isolated(on_small_workers, folder, None, "auto", 120)])


def _bytes_read() -> int:
    return int(psutil.Process().io_counters().read_chars)


def _first_row(path: str) -> tuple[float, int]:
    """The seconds and the bytes read, in a new process that has only imported the package."""
    before = _bytes_read()
    seconds, _ = timed(lambda: load(path).predict(np.zeros((1, 9))))
    return seconds, _bytes_read() - before


def _lazy_million(path: str) -> tuple[float, int]:
    queries = da.random.default_rng(0).uniform(-1, 1, (10**6, 9), chunks=(10**4, 9))
    with cluster_of(2, memory_limit=WORKER_MEMORY) as client, client.as_current():
        before = _bytes_read() + sum(client.run(_bytes_read).values())
        seconds, _ = timed(lambda: load(path).predict(queries).compute())
        return seconds, _bytes_read() + sum(client.run(_bytes_read).values()) - before


def hundred_million() -> str:
    with tempfile.TemporaryDirectory() as folder:
        write_waves(folder, 10**8)
        fit = isolated(on_small_workers, folder, None, "auto", 300, 2, True)
        path = Path(folder, "model")
        nbytes = sum(file.stat().st_size for file in path.rglob("*") if file.is_file())
        uses = {"Load, and predict one row": _first_row, "A million lazy queries": _lazy_million}
        rows = []
        for name, use in uses.items():
            seconds, read = isolated(use, str(path))
            rows.append([name, seconds, f"{read / nbytes:.1%}"])
            print(rows, nbytes, flush=True)
    header = ["Use", "Seconds", f"Bytes read, over the model's {nbytes / 1e9:.1f} GB"]
    return table(COLUMNS, [fit]) + "\n\n" + table(header, rows)


def _taxi_shape(folder: str) -> list[Any]:
    X, y = (da.from_zarr(folder, name) for name in ("X", "y"))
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
        write_store(folder, 10**8, 9, "float32", 10**6, smooth)
        row = isolated(_taxi_shape, folder)
    return table(
        ["Set-up, s", "Steps", "Seconds a step", "Share of the bare rate", "Peak GB"], [row]
    )


if __name__ == "__main__":
    sections = out_of_core, largest, hundred_million, cell_projection, taxi_shape
    run_sections({f.__name__.replace("_", "-"): f for f in sections})

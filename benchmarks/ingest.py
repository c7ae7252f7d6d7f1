"""Time and peak memory of ingesting a large table, against only reading it with Dask.

    python benchmarks/ingest.py [--rows 10000000] [--format csv] [--table mixed] [--repeats 3]

Every measurement runs in a fresh process, and its clock starts after the imports.
"""

from __future__ import annotations

import argparse
import multiprocessing
import resource
import statistics
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

MAX_TIME_RATIO = 2.0
MAX_MEMORY_RATIO = 1.5
GROUP_ROWS = 250_000


def write_table(path: Path, rows: int, mixed: bool) -> None:
    """Eight numbers and a target; if `mixed`, also a timestamp and a text of five categories."""
    import numpy as np
    import pyarrow as pa
    import pyarrow.csv
    import pyarrow.parquet

    rng = np.random.default_rng(0)

    def group(count: int) -> pa.Table:
        columns: dict[str, np.ndarray] = {
            f"x{index}": rng.normal(size=count).round(5) for index in range(7)
        }
        columns["count"] = rng.integers(1, 7, count)
        columns["y"] = rng.exponential(600, count).round(1)
        if mixed:
            columns["time"] = np.datetime64("2015-01-01", "s") + rng.integers(
                0, 365 * 86_400, count
            )
            columns["payment"] = rng.choice(["card", "cash", "voucher", "app", "other"], count)
        return pa.table(columns)

    writer_type = pyarrow.csv.CSVWriter if path.suffix == ".csv" else pyarrow.parquet.ParquetWriter
    with writer_type(path, group(1).schema) as writer:
        for start in range(0, rows, GROUP_ROWS):
            writer.write_table(group(min(GROUP_ROWS, rows - start)))


def read_with_dask(path: Path) -> tuple[int, float]:
    """Load every column of every partition on Dask's threads, and keep nothing."""
    import dask
    import dask.dataframe as dd

    start = time.perf_counter()
    frame = dd.read_csv(path) if path.suffix == ".csv" else dd.read_parquet(path)
    # Through delayed, or the optimizer would count the rows without loading the columns.
    rows = sum(dask.compute(*map(dask.delayed(len), frame.to_delayed())))
    return rows, time.perf_counter() - start


def ingest_table(path: Path) -> tuple[int, float]:
    import dask.array  # noqa: F401
    import pandas  # noqa: F401
    import zarr  # noqa: F401

    from krr_dask.tables import ingest

    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        start = time.perf_counter()
        rows = ingest(path, Path(folder) / "data.zarr", target="y")["rows"]
        return rows, time.perf_counter() - start


def measure(
    task: Callable[[Path], tuple[int, float]], path: Path, rows: int
) -> tuple[float, float]:
    """Seconds, and the process's peak resident memory in MB."""
    counted, seconds = task(path)
    if counted != rows:
        raise RuntimeError(f"{task.__name__} saw {counted} rows of {rows}.")
    unit = 1 if sys.platform == "darwin" else 1024
    return seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def in_own_process(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def main() -> int:
    parser = argparse.ArgumentParser(description="Benchmark the ingest against a Dask read.")
    parser.add_argument("--rows", type=int, default=10_000_000)
    parser.add_argument("--format", choices=["csv", "parquet"], default="csv")
    parser.add_argument("--table", choices=["mixed", "numeric"], default="mixed")
    parser.add_argument("--repeats", type=int, default=3)
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        large, small = (Path(folder) / f"{name}.{args.format}" for name in ("large", "small"))
        cases = {
            "Dask read": (read_with_dask, large, args.rows),
            "ingest": (ingest_table, large, args.rows),
            "ingest of a tenth": (ingest_table, small, args.rows // 10),
        }
        for path, rows in ((large, args.rows), (small, args.rows // 10)):
            in_own_process(write_table, path, rows, args.table == "mixed")
        print(
            f"{args.rows:,} rows, {args.table} {args.format}, {large.stat().st_size / 1e6:.0f} MB"
        )
        # Interleaved, so that a slow spell of the machine hits every case.
        rounds = [
            {name: in_own_process(measure, *case) for name, case in cases.items()}
            for _ in range(args.repeats)
        ]
    seconds = {name: statistics.median(run[name][0] for run in rounds) for name in cases}
    memory = {name: statistics.median(run[name][1] for run in rounds) for name in cases}
    for name in cases:
        print(f"{name:18} {seconds[name]:6.2f} s {memory[name]:6.0f} MB")
    time_ratio = seconds["ingest"] / seconds["Dask read"]
    memory_ratio = memory["ingest"] / memory["ingest of a tenth"]
    print(f"time: {time_ratio:.2f} x the Dask read (at most {MAX_TIME_RATIO})")
    print(f"memory: {memory_ratio:.2f} x that for a tenth (at most {MAX_MEMORY_RATIO})")
    return int(time_ratio > MAX_TIME_RATIO or memory_ratio > MAX_MEMORY_RATIO)


if __name__ == "__main__":
    sys.exit(main())

"""Fit the air times of real flights on worker processes, and test the model."""

import argparse
import tempfile
import time
from typing import Any

import numpy as np

from krr_dask import KRR
from krr_dask.cli.connection import connect
from krr_dask.datasets import load_flights
from krr_dask.engines.threads import available_cores
from krr_dask.estimators.fit import forecast
from krr_dask.kernels import SHAPES
from krr_dask.progress import ProgressLog

TEST_ROWS = 10_000
N_FEATURES = 9


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--rows", type=int, default=100_000, help="training rows (%(default)s)")
    parser.add_argument(
        "--kernel",
        choices=["auto", "learned", *SHAPES],
        default="auto",
        help="auto takes the raw table; the named shapes have σ = 1 (default: %(default)s)",
    )
    parser.add_argument(
        "--workers",
        type=int,
        default=min(max(available_cores(), 2), 4),
        help="worker processes (%(default)s)",
    )


def _stored(folder: str, X: np.ndarray, y: np.ndarray) -> list[Any]:
    import zarr
    from dask.array.core import from_zarr

    group = zarr.open_group(folder, mode="w")
    return [
        from_zarr(group.create_array(name, data=rows, chunks=(10_000, *rows.shape[1:])))
        for name, rows in (("X", X), ("y", y))
    ]


def run(arguments: argparse.Namespace) -> dict[str, Any]:
    n = arguments.rows
    duration = forecast(KRR(arguments.kernel), max(n, 1), N_FEATURES)
    log = ProgressLog("Demo")
    log.begin(f"fitting {n:,} flights on {arguments.workers} workers should take {duration}")

    from sklearn.linear_model import LinearRegression
    from sklearn.metrics import root_mean_squared_error

    X, y = load_flights()
    if not 0 < n <= len(X) - TEST_ROWS:
        raise ValueError(f"--rows must be from 1 to {len(X) - TEST_ROWS}; got {n}.")
    X_test = X[-TEST_ROWS:]
    y_test = y[-TEST_ROWS:]
    model = KRR(arguments.kernel, random_state=0)
    if arguments.kernel in SHAPES:
        model.set_params(bandwidth=1.0, alpha=2e-7 * n, standardize=False)
    with tempfile.TemporaryDirectory() as store, connect(workers=arguments.workers):
        if arguments.kernel == "auto":
            table, _ = load_flights(raw=True)
            training_set = [table[:n], y[:n]]
            queries = table[-TEST_ROWS:]
        else:
            training_set = _stored(store, X[:n], y[:n])
            queries = X_test
        start = time.perf_counter()
        model.fit(*training_set)
        seconds = time.perf_counter() - start
        log.begin(f"predicting {TEST_ROWS:,} other flights")
        predicted = model.predict(queries)
    linear = LinearRegression().fit(X[:n], y[:n]).predict(X_test)
    return {
        "rows": n,
        "kernel": arguments.kernel,
        "workers": arguments.workers,
        "seconds": seconds,
        "passes": model.n_passes_,
        "residual": model.residual_,
        "test_rmse_minutes": {
            "kernel_ridge": float(root_mean_squared_error(y_test, np.asarray(predicted))),
            "linear_model": float(root_mean_squared_error(y_test, linear)),
        },
    }

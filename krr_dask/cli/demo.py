"""Write real flights to Zarr, fit their air times on worker processes, and test the model."""

import argparse
import tempfile
import time
from typing import Any

import numpy as np

from krr_dask import KRR
from krr_dask.cli.connection import connect
from krr_dask.datasets import load_flights
from krr_dask.engines.threads import available_cores
from krr_dask.fitting.exact.forecast import rough_forecast
from krr_dask.kernels import SHAPES
from krr_dask.progress import ProgressLog

TEST_ROWS = 10_000
N_FEATURES = 9


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--rows", type=int, default=100_000, help="training rows (%(default)s)")
    parser.add_argument(
        "--kernel",
        choices=["learned", *SHAPES],
        default="rbf",
        help="learned predicts best; the others have σ = 1 (default: %(default)s)",
    )
    parser.add_argument(
        "--workers",
        type=int,
        default=min(max(available_cores(), 2), 4),
        help="worker processes (%(default)s)",
    )


def run(arguments: argparse.Namespace) -> dict[str, Any]:
    n, is_learned = arguments.rows, arguments.kernel == "learned"
    forecast = rough_forecast((n, N_FEATURES), 1, is_learned, available_cores(), None)
    log = ProgressLog("Demo")
    log.begin(f"fitting {n:,} flights on {arguments.workers} workers should take {forecast}")

    import dask.array as da
    import zarr
    from sklearn.linear_model import LinearRegression
    from sklearn.metrics import root_mean_squared_error

    X, y = load_flights()
    if not 0 < n <= len(X) - TEST_ROWS:
        raise ValueError(f"--rows must be from 1 to {len(X) - TEST_ROWS}; got {n}.")
    X_test, y_test = X[-TEST_ROWS:], y[-TEST_ROWS:]
    with tempfile.TemporaryDirectory() as store, connect(workers=arguments.workers):
        group = zarr.open_group(store, mode="w")
        stored = [
            da.from_zarr(group.create_array(name, data=rows[:n], chunks=(10_000, *rows.shape[1:])))
            for name, rows in (("X", X), ("y", y))
        ]
        model = KRR(arguments.kernel, random_state=0)
        if arguments.kernel != "learned":
            model.set_params(bandwidth=1.0, alpha=2e-7 * n, standardize=False)
        start = time.perf_counter()
        model.fit(*stored)
        seconds = time.perf_counter() - start
        log.begin(f"predicting {TEST_ROWS:,} other flights")
        predicted = model.predict(X_test)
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

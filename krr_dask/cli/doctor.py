"""Print each worker's device, engine, threads, memory budget and versions, and check small products
and a block solve against float64. Exits with 1 if one is wrong or a GPU can't be used."""

import argparse
import platform
import warnings
from contextlib import closing, suppress
from importlib import metadata
from typing import Any

import numpy as np

from krr_dask import __version__
from krr_dask.cli import connection
from krr_dask.engines import ENGINES
from krr_dask.kernels import PreparedKernel
from krr_dask.shards.capacity import describe_workers
from krr_dask.shards.dealing import size
from krr_dask.shards.opening import open_shards
from krr_dask.shards.shard import Shard

N_FEATURES = 9
BLOCK = 200
TOLERANCES = {"float32": 1e-5, "float64": 1e-12}
SOLVE_TOLERANCE = 1e-4
PACKAGES = (
    "dask distributed numpy numba zarr torch triton pykeops dask-cuda cupy"
    " cupy-cuda12x cupy-cuda13x"
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--engine", choices=ENGINES, default="auto", help="the engine to check")
    connection.add_arguments(parser)


def _gap(found: np.ndarray, expected: np.ndarray) -> float:
    return float(np.abs(found - expected).max() / np.abs(expected).max())


def _check(shard: Shard) -> dict[str, Any]:
    """Do on the device what a fit does there, and compare it with NumPy in float64."""
    engine, rng = shard.engine, np.random.default_rng(0)
    X, V = rng.normal(size=(1000, N_FEATURES)) / 2, rng.normal(size=(1000, 1))
    K = np.exp(-((X[:BLOCK, None] - X) ** 2).sum(axis=2) / 2)
    rows, weights = engine.asarray(X), engine.asarray(V)
    block, errors = rows[:BLOCK], {}
    for precision in TOLERANCES:  # on a GPU, the two shapes take different code
        tall = engine.product(shard.kernel, rows, block, weights[:BLOCK], precision)
        flat = engine.product(shard.kernel, block, rows, weights, precision)
        gaps = _gap(engine.to_host(tall), K.T @ V[:BLOCK]), _gap(engine.to_host(flat), K @ V)
        errors[precision] = float(np.max(gaps))
    lower = engine.cholesky(engine.matrix(shard.kernel, block, block, "float32"), 1.0)
    expected = np.linalg.solve(K[:, :BLOCK] + np.eye(BLOCK), V[:BLOCK])
    step = 0 if lower is None else engine.to_host(engine.cholesky_solve(lower, weights[:BLOCK]))
    solve_error, status = _gap(np.asarray(step), expected), "ok"
    if not all(errors[precision] <= most for precision, most in TOLERANCES.items()):
        status = "the product is wrong"
    elif not solve_error <= SOLVE_TOLERANCE:
        status = "the block solve is wrong"
    found = {"product_error": errors["float32"], "float64_product_error": errors["float64"]}
    return {"status": status, **found, "solve_error": solve_error}


def _examine(shard: Shard) -> dict[str, Any]:
    try:
        found = _check(shard)
    except Exception as error:  # report it beside the other workers
        found = {"status": f"{type(error).__name__}: {error}"}
    versions = [f"python {platform.python_version()}", f"krr-dask {__version__}"]
    for package in PACKAGES.split():
        with suppress(metadata.PackageNotFoundError):
            versions.append(f"{package} {metadata.version(package)}")
    return found | {"versions": versions}


def run(arguments: argparse.Namespace) -> dict[str, Any]:
    origin = np.zeros(N_FEATURES)
    kernel = PreparedKernel.around("rbf", 1.0, origin, origin - 3, origin + 3)
    with (
        connection.connect_as_asked(arguments),
        closing(open_shards(kernel, arguments.engine)) as shards,
        warnings.catch_warnings(action="ignore", category=RuntimeWarning),
    ):
        workers = describe_workers(shards, 10**6, 1, "float32")
        findings = shards.everywhere(_examine)
    report = {
        worker.name: {
            "status": worker.gpu_trouble or found["status"],
            "note": worker.notice,
            "device": worker.device,
            "engine": worker.engine,
            "threads": worker.threads,
            "memory_budget": size(worker.budget),
            "entries_per_second": worker.rate,
            **{name: value for name, value in found.items() if name != "status"},
        }
        for worker, found in zip(workers, findings, strict=True)
    }
    is_healthy = all(worker["status"] == "ok" for worker in report.values())
    return {"workers": report, "exit_code": 0 if is_healthy else 1}

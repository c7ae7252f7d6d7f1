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
from krr_dask.shards.dealing import format_bytes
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
    rng = np.random.default_rng(0)
    X = rng.normal(size=(1000, N_FEATURES)) / 2
    V = rng.normal(size=(1000, 1))
    K = np.exp(-((X[:BLOCK, None] - X) ** 2).sum(axis=2) / 2)
    errors = {precision: _product_error(shard, X, V, K, precision) for precision in TOLERANCES}
    solve_error = _solve_error(shard, X[:BLOCK], V[:BLOCK], K[:, :BLOCK])

    if not all(errors[precision] <= limit for precision, limit in TOLERANCES.items()):
        status = "the product is wrong"
    elif not solve_error <= SOLVE_TOLERANCE:
        status = "the block solve is wrong"
    else:
        status = "ok"
    return {
        "status": status,
        "product_error": errors["float32"],
        "float64_product_error": errors["float64"],
        "solve_error": solve_error,
    }


def _product_error(
    shard: Shard, X: np.ndarray, V: np.ndarray, K: np.ndarray, precision: str
) -> float:
    """K has a row for each row of the block. On a GPU, its two products take different code."""
    engine = shard.engine
    rows = engine.asarray(X)
    weights = engine.asarray(V)
    tall = engine.product(shard.kernel, rows, rows[:BLOCK], weights[:BLOCK], precision)
    flat = engine.product(shard.kernel, rows[:BLOCK], rows, weights, precision)
    tall_error = _gap(engine.to_host(tall), K.T @ V[:BLOCK])
    flat_error = _gap(engine.to_host(flat), K @ V)
    return float(np.max([tall_error, flat_error]))  # unlike `max`, it keeps a NaN


def _solve_error(shard: Shard, X: np.ndarray, V: np.ndarray, K: np.ndarray) -> float:
    """Of (K + I)⁻¹V. A factor that fails is wholly wrong."""
    engine = shard.engine
    block = engine.asarray(X)
    lower = engine.cholesky(engine.matrix(shard.kernel, block, block, "float32"), 1.0)
    if lower is None:
        return 1.0
    solution = engine.to_host(engine.cholesky_solve(lower, engine.asarray(V)))
    return _gap(np.asarray(solution), np.linalg.solve(K + np.eye(len(K)), V))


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
            "memory_budget": format_bytes(worker.budget),
            "entries_per_second": worker.rate,
            **{name: value for name, value in found.items() if name != "status"},
        }
        for worker, found in zip(workers, findings, strict=True)
    }
    is_healthy = all(worker["status"] == "ok" for worker in report.values())
    return {"workers": report, "exit_code": 0 if is_healthy else 1}

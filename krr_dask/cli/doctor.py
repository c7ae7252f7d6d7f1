"""Print each worker's device, engine, threads, memory budget and versions, and check one small
product against float64. Exits with 1 if a product is wrong or a GPU can't be used."""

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
from krr_dask.kernels import Space
from krr_dask.shards.capacity import describe_workers
from krr_dask.shards.dealing import size
from krr_dask.shards.opening import open_shards
from krr_dask.shards.shard import Shard

N_FEATURES = 9
TOLERANCE = 1e-5
PACKAGES = (
    "dask distributed numpy numba zarr torch pykeops dask-cuda cupy cupy-cuda12x cupy-cuda13x"
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--engine", choices=ENGINES, default="auto", help="the engine to check")
    connection.add_arguments(parser)


def _examine(shard: Shard) -> dict[str, Any]:
    engine, rng = shard.engine, np.random.default_rng(0)
    X, V = rng.normal(size=(300, N_FEATURES)) / 2, rng.normal(size=(300, 1))
    expected = np.exp(-((X[:, None] - X) ** 2).sum(axis=2) / 2) @ V
    rows = engine.asarray(X)
    product = engine.product(shard.space, rows, rows, engine.asarray(V), "float32")
    error = float(np.abs(engine.to_host(product) - expected).max() / np.abs(expected).max())
    versions = [f"python {platform.python_version()}", f"krr-dask {__version__}"]
    for package in PACKAGES.split():
        with suppress(metadata.PackageNotFoundError):
            versions.append(f"{package} {metadata.version(package)}")
    return {"product_error": error, "versions": versions}


def run(arguments: argparse.Namespace) -> dict[str, Any]:
    origin = np.zeros(N_FEATURES)
    space = Space.around("rbf", 1.0, origin, origin - 3, origin + 3)
    with (
        connection.connect_as_asked(arguments),
        closing(open_shards(space, arguments.engine)) as shards,
        warnings.catch_warnings(action="ignore", category=RuntimeWarning),
    ):
        workers = describe_workers(shards, 10**6, 1, "float32")
        findings = shards.everywhere(_examine)
    report = {
        worker.name: {
            "status": worker.gpu_trouble
            or ("ok" if found["product_error"] <= TOLERANCE else "the product is wrong"),
            "device": worker.device,
            "engine": worker.engine,
            "threads": worker.threads,
            "memory_budget": size(worker.budget),
            "entries_per_second": worker.rate,
            **found,
        }
        for worker, found in zip(workers, findings, strict=True)
    }
    is_healthy = all(worker["status"] == "ok" for worker in report.values())
    return {"workers": report, "exit_code": 0 if is_healthy else 1}

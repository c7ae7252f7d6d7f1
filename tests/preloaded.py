"""What the process that forks the tests' workers loads once, so that each starts at once."""

import warnings

import dask.array
import dask.dataframe  # noqa: F401
import distributed  # noqa: F401
import zarr  # noqa: F401

import krr_dask.jobs.pipeline
import krr_dask.shards.remote  # noqa: F401
from krr_dask.engines import tiles

for category in (DeprecationWarning, PendingDeprecationWarning, FutureWarning):
    warnings.filterwarnings("error", category=category, module="krr_dask")
for precision in ("float32", "float64"):
    tiles.compiled(tiles.product, precision)
    tiles.compiled(tiles.matrix, precision)
    tiles.compiled(tiles.pack, precision, "float64")

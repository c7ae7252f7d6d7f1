"""Modules that released pickles name, and where their classes are now."""

import importlib
import sys

MOVED = {
    "krr_dask.cluster.chunks": "krr_dask.rows.chunks",
    "krr_dask.data": "krr_dask.model",
    "krr_dask.data.expansion": "krr_dask.model.expansion",
}


def install() -> None:
    sys.modules.update({old: importlib.import_module(new) for old, new in MOVED.items()})

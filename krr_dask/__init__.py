"""Exact kernel ridge regression for data too large for one machine."""

import importlib
from typing import TYPE_CHECKING

from krr_dask.formats.migrations import moved

if TYPE_CHECKING:
    from krr_dask.cluster.launch import local_cluster
    from krr_dask.estimators.classifier import KRRClassifier
    from krr_dask.estimators.display import ConvergenceDisplay
    from krr_dask.estimators.persistence import load
    from krr_dask.estimators.product import kernel_product
    from krr_dask.estimators.regressor import KRR
    from krr_dask.estimators.search import KRRCV
    from krr_dask.kernels import Kernel
    from krr_dask.solver.options import ASkotch

moved.install()

__version__ = "0.2.0"
__all__ = [
    "KRR",
    "KRRCV",
    "ASkotch",
    "ConvergenceDisplay",
    "KRRClassifier",
    "Kernel",
    "kernel_product",
    "load",
    "local_cluster",
]
# Imported on first use: they need scikit-learn, which takes seconds to load and no worker needs.
_HOMES = {
    "KRR": "estimators.regressor",
    "KRRCV": "estimators.search",
    "ASkotch": "solver.options",
    "ConvergenceDisplay": "estimators.display",
    "KRRClassifier": "estimators.classifier",
    "Kernel": "kernels",
    "kernel_product": "estimators.product",
    "load": "estimators.persistence",
    "local_cluster": "cluster.launch",
}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})

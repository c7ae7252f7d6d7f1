"""Exact kernel ridge regression for data too large for one machine."""

from krr_dask import moved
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

__version__ = "0.1.0"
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

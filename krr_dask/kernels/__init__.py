"""Kernels: their shapes, the public `Kernel`, and the form in which engines take them."""

from krr_dask.kernels.kernel import Kernel
from krr_dask.kernels.prepared import PreparedKernel, Term
from krr_dask.kernels.shapes import (
    ALL_SHAPES,
    LINEAR,
    MATRIX_HORIZON,
    PRODUCT_HORIZON,
    SHAPES,
    TANIMOTO,
    Shape,
)

__all__ = [
    "ALL_SHAPES",
    "LINEAR",
    "MATRIX_HORIZON",
    "PRODUCT_HORIZON",
    "SHAPES",
    "TANIMOTO",
    "Kernel",
    "PreparedKernel",
    "Shape",
    "Term",
]

"""Kernels: their formulas, the public `Kernel`, and the form in which engines take them."""

from krr_dask.kernels.formulas import KERNELS, MATRIX_HORIZON, PRODUCT_HORIZON, Formula
from krr_dask.kernels.kernel import Kernel
from krr_dask.kernels.space import Space, Term

__all__ = ["KERNELS", "MATRIX_HORIZON", "PRODUCT_HORIZON", "Formula", "Kernel", "Space", "Term"]

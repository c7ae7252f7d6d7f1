"""Kernel products in up to three dimensions, in a time that grows as the rows do."""

from krr_dask.engines.multipole.product import (
    MAX_DIMENSIONS,
    MIN_ERROR,
    FastProduct,
    has_fast_product,
    is_quicker,
)

__all__ = ["MAX_DIMENSIONS", "MIN_ERROR", "FastProduct", "has_fast_product", "is_quicker"]

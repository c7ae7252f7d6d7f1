"""Kernel products in up to three dimensions, in a time that grows as the rows do."""

from krr_dask.engines.multipole.product import (
    LEAST_ERROR,
    MOST_DIMENSIONS,
    FastProduct,
    has_fast_product,
    is_quicker,
)

__all__ = ["LEAST_ERROR", "MOST_DIMENSIONS", "FastProduct", "has_fast_product", "is_quicker"]

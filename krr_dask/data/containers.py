"""Telling containers apart, without importing the libraries that they come from."""

from collections.abc import Sequence
from typing import Any

from krr_dask.arrays import AnyArray, UserArray
from krr_dask.data.indexes import IndexSummary

LIBRARIES = ("dask", "polars", "pyarrow", "xarray", "zarr")


class Pinned:
    """A Dask frame with fixed partitions, and the summaries of their indexes once they are read."""

    def __init__(self, frame: UserArray, partitions: list[UserArray]) -> None:
        self._frame = frame
        self._partitions = partitions
        self.summaries: list[IndexSummary] | None = None

    def __getattr__(self, name: str) -> Any:
        return getattr(self._frame, name)

    def to_delayed(self) -> list[UserArray]:
        return self._partitions


def library(value: UserArray) -> str | None:
    """The one of `LIBRARIES` that its class comes from, or derives from, as dask-cudf's does."""
    packages = (kind.__module__.partition(".")[0] for kind in type(value).__mro__)
    return next((package for package in packages if package in LIBRARIES), None)


def is_dask(value: UserArray) -> bool:
    return library(value) == "dask" or isinstance(value, Pinned)


def is_frame(value: UserArray) -> bool:
    """Whether it is a pandas or Dask frame or series."""
    return hasattr(value, "iloc") or (is_dask(value) and hasattr(value, "map_partitions"))


def on_host(value: UserArray) -> UserArray:
    """A cuDF frame or series as one of pandas. Anything else stays as it is."""
    is_cudf = hasattr(value, "iloc") and hasattr(type(value), "to_pandas")
    return value.to_pandas() if is_cudf else value


def is_arrow_table(value: UserArray) -> bool:
    return library(value) == "pyarrow" and hasattr(value, "column_names")


def is_polars_query(value: UserArray) -> bool:
    """Whether it is a Polars LazyFrame."""
    return library(value) == "polars" and hasattr(value, "collect")


def is_table(value: UserArray) -> bool:
    """Whether it is a frame of pandas, Dask, Polars or Arrow."""
    if library(value) == "polars":
        return hasattr(value, "collect_schema")
    return is_arrow_table(value) or (is_frame(value) and value.ndim == 2)


def is_data_array(value: UserArray) -> bool:
    return library(value) == "xarray" and hasattr(value, "variable")


def samples_first(value: UserArray) -> AnyArray:
    """A DataArray with its dimension called "sample", if it has one, as the first."""
    return value.transpose("sample", ...) if "sample" in value.dims else value


def features_first_error(X: UserArray) -> ValueError:
    """The refusal of a 2-D DataArray that seems to lie the wrong way round."""
    rows, columns = samples_first(X).dims
    return ValueError(
        f"The rows of X lie along {rows!r}, which seems to hold its features. If the samples lie "
        f"along {columns!r}, pass X.transpose({columns!r}, ...), or name that dimension 'sample'."
    )


def named(X: AnyArray, names: Sequence[str] | None) -> UserArray:
    """X with feature names, so that a model records or checks them."""
    if names is None:
        return X
    import xarray

    return xarray.DataArray(X, {"feature": list(names)}, ("sample", "feature"))

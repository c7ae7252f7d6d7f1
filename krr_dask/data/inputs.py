"""Any supported container as a NumPy, CuPy or Dask array of a checked shape and type."""

import sys
from functools import partial

import numpy as np
from scipy.sparse import csr_matrix

from krr_dask.arrays import AnyArray, UserArray
from krr_dask.cluster.client import compute
from krr_dask.data.chunks import as_rows, as_sparse_rows, in_native_order, real_dtype
from krr_dask.data.containers import (
    is_arrow_table,
    is_dask,
    is_data_array,
    is_frame,
    library,
    samples_first,
)
from krr_dask.data.frames.as_arrays import from_frame, holds_only_numbers
from krr_dask.data.headers import Headers, column_headers, column_names, column_order
from krr_dask.data.row_order import in_one_row_order
from krr_dask.internals.dask import as_graph_array
from krr_dask.sparse_rows import is_sparse

__all__ = [
    "as_array",
    "as_features",
    "as_targets",
    "as_weights",
    "column_headers",
    "column_names",
    "in_one_row_order",
    "is_dask",
]

MAX_ROWS = 2**40
MAX_FEATURES = 2**17
MAX_SPARSE_FEATURES = 2**21
MAX_TARGETS = 2**14


def _block_shape(block: AnyArray) -> np.ndarray:
    return np.array(block.shape).reshape((1,) * (block.ndim - 1) + (-1,))


def _with_known_chunks(array: AnyArray) -> AnyArray:
    """Every Dask array that a user gives passes through here."""
    array = as_graph_array(array)
    if not np.isnan(array.shape).any():
        return array
    from dask.array.core import Array

    cells = [(1,) * count for count in array.numblocks]
    cells[-1] = (array.ndim,) * array.numblocks[-1]
    shapes = array.map_blocks(_block_shape, chunks=cells, meta=np.empty((0,) * array.ndim, int))
    sizes = compute(shapes).reshape(*array.numblocks, array.ndim)
    chunks = [
        tuple(np.moveaxis(sizes[..., axis], axis, 0).reshape(count, -1)[:, 0].tolist())
        for axis, count in enumerate(array.numblocks)
    ]
    return Array(array.dask, array.name, tuple(chunks), meta=array._meta)


def holds_plain_numbers(table: UserArray) -> bool:
    """Whether it is an array in all but name, gaps aside. A lazy one is not read."""
    if is_frame(table):
        return holds_only_numbers(table)
    from krr_dask.data.frames import columnar

    return columnar.holds_numbers(table)


def _unwrapped(value: UserArray, name: str) -> UserArray:
    """The array inside a DataArray, a Zarr array or a tensor."""
    if library(value) == "xarray":
        if not is_data_array(value):
            raise TypeError(
                f"{name} is an xarray Dataset. Pass one variable, such as ds['{name}']."
            )
        return samples_first(value).data
    if library(value) == "zarr":
        if not hasattr(value, "shape"):
            raise TypeError(f"{name} is a Zarr group. Pass one array, such as group['{name}'].")
        from dask.array.core import from_zarr

        return from_zarr(value)
    if (torch := sys.modules.get("torch")) and isinstance(value, torch.Tensor):
        # From any device. NumPy has no bfloat16.
        return (value.float() if value.dtype == torch.bfloat16 else value).numpy(force=True)
    return value


def as_array(value: UserArray, name: str, *, labels: bool = False) -> AnyArray:
    """`value` as a NumPy, CuPy or Dask array: of numbers, unless it holds class `labels`."""
    value = _unwrapped(value, name)
    if is_sparse(value):
        raise TypeError(f"{name} is sparse, and only X may be. Make it dense.")
    if isinstance(value, str | bytes):
        raise TypeError(f"{name} is a string. Open a store first: dask.array.from_zarr(url).")
    if is_frame(value):
        value = from_frame(value, name, labels)
    elif is_arrow_table(value):
        from krr_dask.data.frames.columnar import from_arrow

        value = from_arrow(value, name, labels)
    elif library(value) == "polars":
        from krr_dask.data.frames.columnar import from_polars

        value = from_polars(value, name, labels)
    if is_dask(value):
        value = _with_known_chunks(value)
    elif not (hasattr(value, "__cuda_array_interface__") or np.ma.isMaskedArray(value)):
        value = np.asarray(value)
    if value.dtype.kind == "c":
        raise ValueError(f"Complex data not supported, and {name} is complex.")
    if labels:
        return in_native_order(value)
    if value.dtype.kind not in "biufO":
        raise ValueError(f"{name} holds {value.dtype} values, not numbers. Encode them first.")
    if value.dtype.kind == "O" and not is_dask(value):
        return as_rows(value, name).reshape(value.shape)
    return value


def _as_csr(name: str, block: UserArray) -> csr_matrix:
    """The one kind of sparse chunk that Dask can cut and join."""
    return csr_matrix(as_sparse_rows(block, name).csr)


def _as_sparse(value: UserArray, name: str) -> AnyArray:
    """`SparseRows`, or a Dask array with sparse chunks."""
    if value.dtype.kind == "c":
        raise ValueError(f"Complex data not supported, and {name} is complex.")
    if value.ndim != 2:
        return value
    if not is_dask(value):
        return as_sparse_rows(value, name)
    value = _with_known_chunks(value)
    if value.numblocks[1] == 1 and getattr(value._meta, "format", None) == "csr":
        return value
    meta = csr_matrix((0, 0), dtype=real_dtype(value.dtype))
    return value.map_blocks(partial(_as_csr, name), meta=meta)


def _check_size(X: AnyArray, name: str, *, axis: int, low: int, high: int) -> None:
    count = X.shape[axis]
    what = "sample" if axis == 0 else "feature"
    if count < low:
        raise ValueError(
            f"Found array {name} with 0 {what}(s) (shape={X.shape}) while a minimum of 1 "
            "is required."
        )
    if count > high:
        raise ValueError(f"{name} has {count:,} {what}s; the limit is {high:,}.")


def as_features(value: UserArray, name: str = "X", *, min_rows: int = 1) -> AnyArray:
    X = _as_sparse(value, name) if is_sparse(value) else as_array(value, name)
    if X.ndim != 2:
        raise ValueError(
            f"Expected 2D array for {name}, got {X.ndim}D array of shape {X.shape} instead. "
            "Reshape your data to (rows, features): with one feature, use .reshape(-1, 1)."
        )
    _check_size(X, name, axis=0, low=min_rows, high=MAX_ROWS)
    _check_size(X, name, axis=1, low=1, high=MAX_SPARSE_FEATURES if is_sparse(X) else MAX_FEATURES)
    return X


def as_targets(
    value: UserArray, n_rows: int, name: str = "y", *, labels: bool = False, headers: Headers = None
) -> AnyArray:
    """Targets for `n_rows` rows. Named columns are put in the order of the fitted `headers`."""
    if value is None:
        raise ValueError(f"This call requires {name} to be passed, but the target {name} is None.")
    y = as_array(value, name, labels=labels)
    if y.ndim not in (1, 2) or y.shape[1:] == (0,):
        raise ValueError(f"{name} must have shape (rows,) or (rows, targets); got {y.shape}.")
    if len(y) != n_rows:
        raise ValueError(
            f"Found input variables with inconsistent numbers of samples: X has {n_rows:,} "
            f"rows and {name} has {len(y):,}."
        )
    if y.ndim == 2 and y.shape[1] > MAX_TARGETS:
        raise ValueError(f"{name} has {y.shape[1]:,} targets; the limit is {MAX_TARGETS:,}.")
    order = column_order(column_headers(value), headers, name, "the fitted y")
    return y if order is None else y[:, order]


def as_weights(value: UserArray, n_rows: int) -> AnyArray:
    """Sample weights as a 1-D array, or None. A scalar is repeated without being copied."""
    if value is None:
        return None
    weights = as_array(value, "sample_weight")
    if weights.ndim == 0:
        return np.broadcast_to(np.asarray(weights), (n_rows,))
    if weights.shape != (n_rows,):
        raise ValueError(f"sample_weight has shape {weights.shape}; expected ({n_rows},).")
    return weights

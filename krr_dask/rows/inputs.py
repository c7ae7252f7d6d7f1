"""Any supported container as a NumPy, CuPy or Dask array of a checked shape and type."""

import operator
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import DTypeLike

from krr_dask.arrays import AnyArray, UserArray
from krr_dask.cluster.client import compute, current_client
from krr_dask.rows.chunks import as_rows
from krr_dask.rows.sources import is_shuffled

MAX_ROWS = 2**40
MAX_FEATURES = 2**17
MAX_TARGETS = 2**14


def _library(value: UserArray) -> str:
    return type(value).__module__.partition(".")[0]


class _Pinned:
    """A Dask frame whose partitions have been computed beside those of others."""

    def __init__(self, frame: UserArray, partitions: list[UserArray]) -> None:
        self._frame, self._partitions = frame, partitions

    def __getattr__(self, name: str) -> Any:
        return getattr(self._frame, name)

    def to_delayed(self) -> list[UserArray]:
        return self._partitions


def is_dask(value: UserArray) -> bool:
    return _library(value) == "dask" or isinstance(value, _Pinned)


def _is_frame(value: UserArray) -> bool:
    """Whether it is a pandas or Dask frame or series."""
    return hasattr(value, "iloc") or (is_dask(value) and hasattr(value, "map_partitions"))


def is_data_array(value: UserArray) -> bool:
    return _library(value) == "xarray" and hasattr(value, "variable")


def samples_first(value: UserArray) -> AnyArray:
    """A DataArray with its dimension called "sample", if it has one, as the first."""
    return value.transpose("sample", ...) if "sample" in value.dims else value


def column_names(value: UserArray) -> list[str] | None:
    """The names of a frame's columns or a DataArray's features, if they are all text."""
    if is_data_array(value):
        value = samples_first(value)
        named = value.ndim == 2 and value.dims[1] in value.coords
        columns = value[value.dims[1]].values.tolist() if named else None
    else:
        columns = getattr(value, "columns", None) if not isinstance(value, np.ndarray) else None
    if columns is None or not len(columns) or not all(isinstance(c, str) for c in columns):
        return None
    return [str(column) for column in columns]


def _frame_values(frame: UserArray, dtype: DTypeLike | None) -> np.ndarray:
    if dtype is None:
        return np.asarray(frame)
    return np.asarray(frame.to_numpy(dtype, na_value=np.nan))


def _frame_dtype(frame: UserArray, name: str) -> DTypeLike:
    """The float type that holds every column. Refuses columns that are not numbers."""
    columns = frame.dtypes.items() if frame.ndim == 2 else [(frame.name, frame.dtype)]
    is_single = True
    for column, dtype in columns:
        if dtype.kind == "O" and not is_dask(frame):
            dtype = (frame[column] if frame.ndim == 2 else frame).infer_objects().dtypes
        if getattr(dtype, "kind", "O") not in "biuf":
            where = name if column is None else f"Column {column!r} of {name}"
            raise ValueError(f"{where} holds {dtype} values, not numbers. Encode or drop it first.")
        is_single &= dtype == np.float32
    return np.float32 if is_single else np.float64


def _from_frame(frame: UserArray, name: str, labels: bool) -> AnyArray:
    dtype = None if labels else _frame_dtype(frame, name)
    if not is_dask(frame):
        return _frame_values(frame, dtype)
    import dask
    import dask.array as da

    meta = _frame_values(frame._meta, dtype)
    shape = (np.nan, *meta.shape[1:])
    parts = (dask.delayed(_frame_values)(part, dtype) for part in frame.to_delayed())
    arrays = [da.from_delayed(part, shape, meta=meta) for part in parts]
    return da.concatenate(arrays, allow_unknown_chunksizes=True)


def _bundle(*partitions: object) -> tuple[object, ...]:
    return partitions


def in_one_row_order(values: Sequence[UserArray]) -> list[UserArray]:
    """Compute shuffled Dask frames together. Apart, each could order its rows differently."""
    frames = {i: v for i, v in enumerate(values) if _library(v) == "dask" and _is_frame(v)}
    if len(frames) < 2 or len({frame.npartitions for frame in frames.values()}) > 1:
        return list(values)
    if not any(
        is_shuffled(frame.optimize(fuse=False).__dask_graph__()) for frame in frames.values()
    ):
        return list(values)
    import dask
    import dask.dataframe as dd

    bundles = dd.map_partitions(
        _bundle,
        *frames.values(),
        meta=(None, object),
        align_dataframes=False,
        enforce_metadata=False,
    ).to_delayed()
    client = current_client()
    bundles = dask.persist(*bundles) if client is None else client.persist(bundles)
    pinned = {
        i: _Pinned(frame, [dask.delayed(operator.getitem)(bundle, k) for bundle in bundles])
        for k, (i, frame) in enumerate(frames.items())
    }
    return [pinned.get(i, value) for i, value in enumerate(values)]


def _block_shape(block: AnyArray) -> np.ndarray:
    return np.array(block.shape).reshape((1,) * (block.ndim - 1) + (-1,))


def _with_known_chunks(array: AnyArray) -> AnyArray:
    if not np.isnan(array.shape).any():
        return array
    import dask.array as da

    cells = [(1,) * count for count in array.numblocks]
    cells[-1] = (array.ndim,) * array.numblocks[-1]
    shapes = array.map_blocks(_block_shape, chunks=cells, meta=np.empty((0,) * array.ndim, int))
    sizes = compute(shapes).reshape(*array.numblocks, array.ndim)
    chunks = [
        tuple(np.moveaxis(sizes[..., axis], axis, 0).reshape(count, -1)[:, 0].tolist())
        for axis, count in enumerate(array.numblocks)
    ]
    return da.Array(array.dask, array.name, tuple(chunks), meta=array._meta)


def as_array(value: UserArray, name: str, *, labels: bool = False) -> AnyArray:
    """`value` as a NumPy, CuPy or Dask array: of numbers, unless it holds class `labels`."""
    if _library(value) == "xarray":
        if not is_data_array(value):
            raise TypeError(
                f"{name} is an xarray Dataset. Pass one variable, such as ds['{name}']."
            )
        value = samples_first(value).data
    if _library(value) == "zarr":
        if not hasattr(value, "shape"):
            raise TypeError(f"{name} is a Zarr group. Pass one array, such as group['{name}'].")
        import dask.array as da

        value = da.from_zarr(value)
    block = getattr(value, "_meta", value) if is_dask(value) else value
    if scipy.sparse.issparse(block) or _library(block) == "sparse":
        raise TypeError(f"{name} is sparse, and sparse input is not supported. Make it dense.")
    if isinstance(value, str | bytes):
        raise TypeError(f"{name} is a string. Open a store first: dask.array.from_zarr(url).")
    if _is_frame(value):
        value = _from_frame(value, name, labels)
    if is_dask(value):
        value = _with_known_chunks(value)
    elif not (hasattr(value, "__cuda_array_interface__") or np.ma.isMaskedArray(value)):
        value = np.asarray(value)
    if value.dtype.kind == "c":
        raise ValueError(f"Complex data not supported, and {name} is complex.")
    if labels:
        return value
    if value.dtype.kind not in "biufO":
        raise ValueError(f"{name} holds {value.dtype} values, not numbers. Encode them first.")
    if value.dtype.kind == "O" and not is_dask(value):
        return as_rows(value, name).reshape(value.shape)
    return value


def as_features(value: UserArray, name: str = "X", *, min_rows: int = 1) -> AnyArray:
    X = as_array(value, name)
    if X.ndim != 2:
        raise ValueError(
            f"Expected 2D array for {name}, got {X.ndim}D array of shape {X.shape} instead. "
            "Reshape your data to (rows, features): with one feature, use .reshape(-1, 1)."
        )
    for count, what, least, most in (
        (X.shape[0], "sample", min_rows, MAX_ROWS),
        (X.shape[1], "feature", 1, MAX_FEATURES),
    ):
        if count < least:
            raise ValueError(
                f"Found array {name} with 0 {what}(s) (shape={X.shape}) while a minimum of 1 "
                "is required."
            )
        if count > most:
            raise ValueError(f"{name} has {count:,} {what}s; the limit is {most:,}.")
    return X


def as_targets(value: UserArray, n_rows: int, name: str = "y", *, labels: bool = False) -> AnyArray:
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
    return y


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

"""An xarray grid as a table with a row for each cell, and answers back in the grid's shape."""

from __future__ import annotations

import itertools
import math
import uuid
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from krr_dask.arrays import AnyArray, UserArray
from krr_dask.data.chunks import in_native_order
from krr_dask.data.containers import is_data_array
from krr_dask.data.frames.calendars import as_ordinary_dates, is_model_date
from krr_dask.data.headers import Headers, column_headers
from krr_dask.data.names import listed
from krr_dask.internals.dask import as_graph_array, as_users_array

UNNAMED = " "


def as_dataset(X: UserArray) -> UserArray:
    if is_data_array(X):
        return X.to_dataset(name=UNNAMED if X.name is None or X.name in X.coords else X.name)
    return X if hasattr(X, "data_vars") else X.to_dataset()


def as_column(array: UserArray) -> UserArray:
    """The Variable of a DataArray, in a type that a frame can hold."""
    variable = array.variable.to_base_variable()
    if variable.dtype == object and variable.size:
        first = variable[(0,) * variable.ndim].values.item()
        if is_model_date(first):
            return variable.copy(data=as_ordinary_dates(variable.values))
    return in_native_order(variable)


def cells_of(names: Sequence[str], *blocks: np.ndarray) -> UserArray:
    import pandas as pd

    columns = (block.ravel() for block in np.broadcast_arrays(*blocks))
    return pd.DataFrame(dict(zip(names, columns, strict=True)))


@dataclass(frozen=True, eq=False)
class Grid:
    """The cells along `dims` of a Dataset, and its `variables` that are to be their columns."""

    dataset: UserArray
    dims: tuple[Hashable, ...]
    variables: Mapping[str, UserArray]
    max_eager_cells: int = 2**24
    block_cells: int = 2**20  # of a larger grid that has no chunks of its own

    @classmethod
    def to_predict(cls, X: UserArray, columns: Headers) -> Grid | None:
        """None if X is a DataArray of samples and their features."""
        dataset = as_dataset(X)
        keys = keys_of(dataset)
        found = {name: as_column(dataset[keys[name]]) for name in columns or () if name in keys}
        spanned = {dim for variable in found.values() for dim in variable.dims}
        if is_data_array(X) and _is_table(X, columns, spanned):
            return None
        if columns is None:
            raise ValueError(
                "X is a grid, but the model was fitted without the names of its columns. Fit it "
                "on a grid or a frame, or pass an array of rows."
            )
        require(columns, keys)
        widest = max(dataset.data_vars.values(), key=lambda array: array.ndim, default=dataset)
        order = dict.fromkeys([*widest.dims, *dataset.dims])
        dims = X.dims if is_data_array(X) else tuple(dim for dim in order if dim in spanned)
        return cls(dataset, dims, found)

    @property
    def names(self) -> list[str]:
        return list(self.variables)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.dataset.sizes[dim] for dim in self.dims)

    @cached_property
    def chunks(self) -> tuple[tuple[int, ...], ...] | None:
        """None if it is to be held in memory."""
        every = *self.dataset.variables.values(), *self.variables.values()
        given = {dim: sizes for variable in every for dim, sizes in variable.chunksizes.items()}
        if not self.dims or not (given or math.prod(self.shape) > self.max_eager_cells):
            return None
        from dask.array.core import normalize_chunks

        wanted = tuple(given.get(dim, "auto") for dim in self.dims)
        return tuple(normalize_chunks(wanted, self.shape, self.block_cells, np.dtype("u1")))

    def _arrays(self) -> list[AnyArray]:
        """With all the dimensions, of which those that a variable lacks have the length 1."""
        return [variable.set_dims(self.dims).data for variable in self.variables.values()]

    def frame(self, then: Callable[[UserArray], UserArray]) -> UserArray:
        """`then` of the cells as a pandas frame. If the grid is lazy, a list of delayed ones."""
        if self.chunks is None:
            wide = (np.broadcast_to(array, self.shape) for array in self._arrays())
            return then(cells_of(self.names, *wide))
        import dask
        from dask.array.core import asarray, broadcast_to

        def blocks(array: AnyArray) -> UserArray:
            axes = zip(self.chunks or (), array.shape, strict=True)
            chunks = tuple(sizes if length > 1 else 1 for sizes, length in axes)
            cut = asarray(as_graph_array(array)).rechunk(chunks)
            return broadcast_to(cut, self.shape, self.chunks).to_delayed().ravel()

        name = f"krr-cells-{uuid.uuid4().hex}"
        task = dask.delayed(partial(_then_of_frame, then, self.names), name=name, traverse=False)
        return list(itertools.starmap(task, zip(*map(blocks, self._arrays()), strict=True)))

    def rows(self, encode: Callable[[UserArray], np.ndarray], width: int) -> AnyArray:
        """The cells' features, a block after another. Nothing of a lazy grid is read."""
        if self.chunks is None:
            return self.frame(encode)
        from dask.array.core import concatenate, from_delayed

        pairs = zip(
            self.frame(encode), map(math.prod, itertools.product(*self.chunks)), strict=True
        )
        meta = np.empty((0, width))
        return concatenate([from_delayed(part, (n, width), meta=meta) for part, n in pairs])

    def shaped(self, values: AnyArray, last_dims: Sequence[str]) -> UserArray:
        """A DataArray of what has an entry for each of the `rows`."""
        import xarray

        coords = {k: v for k, v in self.dataset.coords.items() if set(v.dims) <= set(self.dims)}
        return xarray.DataArray(self._reshaped(values), coords, (*self.dims, *last_dims))

    def _reshaped(self, values: AnyArray) -> AnyArray:
        rest = values.shape[1:]
        if self.chunks is None:
            return values.reshape(*self.shape, *rest)
        from dask.array.core import Array
        from dask.highlevelgraph import HighLevelGraph

        shapes = list(itertools.product(*self.chunks))
        corner = (0,) * len(rest)
        values = values.rechunk((tuple(map(math.prod, shapes)), *rest))
        name = f"krr-grid-{uuid.uuid4().hex}"
        places = np.ndindex(*map(len, self.chunks))
        layer: dict[UserArray, object] = {
            (name, *place, *corner): (np.reshape, (values.name, k, *corner), (*shape, *rest))
            for k, (place, shape) in enumerate(zip(places, shapes, strict=True))
        }
        graph = HighLevelGraph.from_collections(name, layer, dependencies=[values])
        chunks = (*self.chunks, *((n,) for n in rest))
        return as_users_array(Array(graph, name, chunks, values.dtype))


def _then_of_frame(
    then: Callable[[UserArray], UserArray], names: Sequence[str], *blocks: np.ndarray
) -> UserArray:
    return then(cells_of(names, *blocks))


def _is_table(X: UserArray, columns: Headers, spanned: set[Hashable]) -> bool:
    """`spanned` are the dimensions along which its coordinates give any of the columns."""
    if X.ndim != 2:
        return X.ndim < 2 and not spanned
    is_named = not set(column_headers(X) or ()).isdisjoint(columns or ())
    is_along_rows = spanned <= set(X.dims[:1]) and X.dims[0] not in (columns or ())
    # A coordinate of floats is no list of columns, unless it is as long as theirs.
    across = X[X.dims[1]]
    is_map = bool(columns) and across.dtype.kind == "f" and len(across) != len(columns or ())
    return is_named or (is_along_rows and not is_map) or "sample" in X.dims


def keys_of(dataset: UserArray) -> dict[str, Hashable]:
    """By their headers. A dimension without a coordinate stands for the places along it."""
    return {str(key): key for key in (*dataset.dims, *dataset.variables)}


def require(names: Sequence[str], keys: Mapping[str, Hashable]) -> None:
    if absent := [name for name in names if name not in keys]:
        raise ValueError(
            f"The grid has no variable or coordinate {listed(absent)}. It has "
            f"{listed([name for name in keys if name != UNNAMED])}."
        )

"""The cells of an xarray grid that have a target, as a table to fit or to score."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from functools import partial

import numpy as np

from krr_dask.arrays import UserArray
from krr_dask.data.containers import is_data_array, library
from krr_dask.data.frames.grids import (
    UNNAMED,
    Grid,
    as_column,
    as_dataset,
    cells_of,
    keys_of,
    require,
)
from krr_dask.data.headers import Headers
from krr_dask.data.names import listed, named_pairs


def _features(dataset: UserArray, target: UserArray, weights: UserArray) -> list[Hashable]:
    """All that varies over the target's cells, but what only numbers its places."""
    others = UNNAMED, target.name, getattr(weights, "name", None)
    dims = {key: set(each.dims) for key, each in dataset.variables.items() if key not in others}
    keys = [key for key in dims if dims[key] and dims[key] <= set(target.dims)]
    places = [keys[k] for pair in named_pairs(keys) for k in pair]
    numbered = {dim for key in places for dim in dims[key]} - set(places)
    if len(numbered) > 1:  # WRF repeats its map for each time
        numbered = {dim for dim in numbered if as_column(dataset[dim]).dtype.kind != "M"}
    return [key for key in keys if key not in numbered] or list(target.dims)


def _observed(target: str, frame: UserArray) -> UserArray:
    return frame[frame[target].notna()]


def as_table(
    X: UserArray, y: UserArray, *others: UserArray, columns: Headers = None
) -> list[UserArray]:
    """A grid's cells that have a target, as a frame and its series. Any other X stays as it is.

    The `others` begin with the weights, and are DataArrays, names of variables, scalars or None.
    Without `columns`, the grid's own are found.
    """
    is_rows = is_data_array(X) and X.ndim <= 2 and y is not None and y is not X
    if library(X) != "xarray" or is_rows:
        return [X, y, *others]
    if is_data_array(X) and X.name is None and y is not None and y is not X:
        raise ValueError(
            "X is a grid without a name. Give it one, or pass X.coords to leave it out."
        )
    dataset = as_dataset(X)
    if y is None and len(dataset.data_vars) != 1:
        raise ValueError(f"Say which variable to fit, as y: one of {listed([*dataset.data_vars])}.")
    keys = keys_of(dataset)
    require([*(columns or ()), *(name for name in (y, *others) if isinstance(name, str))], keys)
    if y is None:
        (y,) = dataset.data_vars.values()
    given = [dataset[keys[value]] if isinstance(value, str) else value for value in (y, *others)]
    # Their names in the frame, which no variable of the user's has.
    labels = [f"{UNNAMED}{k}" for k in range(len(given))]
    by_label = dict(zip(labels, given, strict=True))
    on_grid = {labels[0]: given[0]} | {k: value for k, value in by_label.items() if np.ndim(value)}
    dataset = _with_coordinates(dataset, list(on_grid.values()))
    keys = keys_of(dataset)
    names = columns or list(map(str, _features(dataset, *given[:2])))
    arrays = {name: dataset[keys[name]] for name in names} | on_grid
    variables = {name: as_column(array) for name, array in arrays.items()}
    frame = _observed_cells(Grid(dataset, given[0].dims, variables), labels[0])
    return [frame[names], *(frame[k] if k in on_grid else value for k, value in by_label.items())]


def _observed_cells(grid: Grid, target: str) -> UserArray:
    """A frame of those that have a target: lazy, if the grid is."""
    cells = grid.frame(partial(_observed, target))
    if grid.chunks is None:
        return cells
    import dask.dataframe as dd

    no_cells = (np.empty(0, variable.dtype) for variable in grid.variables.values())
    return dd.from_delayed(cells, cells_of(grid.names, *no_cells))


def _with_coordinates(dataset: UserArray, arrays: Sequence[UserArray]) -> UserArray:
    """With those of the arrays too, which must lie on the same cells."""
    import xarray

    if not all(map(is_data_array, arrays)):
        raise TypeError(
            "X is an xarray grid, so y, the weights, groups and time must each be a DataArray or "
            "the name of one of its variables."
        )
    try:
        xarray.align(dataset, *arrays, join="exact", copy=False)
    except ValueError as error:
        raise ValueError(f"X and y lie on different grids: {error}") from None
    target = arrays[0]
    new = {key: coord for key, coord in target.coords.items() if key not in dataset.variables}
    return dataset.assign_coords(new).assign({UNNAMED: target.variable})

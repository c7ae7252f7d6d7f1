"""Dask's two kinds of array.

With the setting `array.query-planning`, `dask.array` gives arrays of expressions, which can't be
made from a graph or cut into delayed blocks. So we compute with the arrays of graphs that
`dask.array.core` has under either setting, and convert what comes in and what goes out.
"""

from collections import UserDict
from typing import Any

from krr_dask.arrays import Lazy


class _NamedGraph(UserDict[Any, Any]):
    """Without a name, Dask would pickle all that the graph holds in order to hash it."""

    name: str

    def __dask_tokenize__(self) -> str:
        return self.name


def as_graph_array(array: Lazy) -> Lazy:
    """Any Dask array as an array of a graph."""
    from dask.array.core import Array

    if not hasattr(array, "expr"):
        return array
    array = array.optimize()
    return Array(dict(array.__dask_graph__()), array.name, array.chunks, meta=array._meta)


def as_users_array(array: Lazy) -> Lazy:
    """An array of a graph as the kind that `dask.array` gives, so that the two can be combined."""
    import dask.array as da
    from dask.core import flatten

    if not da.array_expr_enabled():
        return array
    from dask.array._array_expr._collection import from_graph

    keys = list(flatten(array.__dask_keys__()))
    graph = _NamedGraph(array.__dask_graph__())
    graph.name = array.name
    return from_graph(graph, array._meta, array.chunks, keys, "krr-result")

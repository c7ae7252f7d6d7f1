"""Lazy tables whose rows come in a new order each time they are computed.

With no client, Dask shuffles through the disk, and rows stand in the order in which their
partitions happened to be written. Its other shuffles, by tasks and between workers, are repeatable,
but only for the same number of partitions.
"""

import itertools
import operator
import re
import uuid
from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np
from dask.typing import Key

from krr_dask.arrays import Lazy, UserArray
from krr_dask.cluster.client import compute, current_client
from krr_dask.data.containers import Pinned, is_data_array, is_frame, is_polars_query, library
from krr_dask.data.polars_queries import collect_together
from krr_dask.data.sources import is_shuffled

DISK_WRITE = "shuffle-partition-"  # Dask's name for the tasks that write a shuffle to disk
DEALS = re.compile("((task|disk|p2p|simple)shuffle|hashjoinp2p|broadcastjoin)-")  # their outputs
REMEDY = "Call table = table.persist(), and take all its columns from that"
Write = tuple[Key, ...]


def _lazy(value: UserArray) -> Lazy | None:
    """The Dask collection that the value is or wraps, if any."""
    if is_data_array(value):
        value = value.data if value.chunks else None
    return value if library(value) == "dask" else None


def _writes(keys: Iterable[Key]) -> list[Write]:
    tuples = (key for key in keys if isinstance(key, tuple))
    return sorted(key for key in tuples if str(key[0]).startswith(DISK_WRITE))


def _frame_keys(value: UserArray) -> list[Key]:
    """The keys of its graph, without unfolding the layers that only arrays have."""
    if (lazy := _lazy(value)) is None:
        return []
    graph = (lazy.optimize(fuse=False) if is_frame(lazy) else lazy).__dask_graph__()
    if not hasattr(graph, "layers"):
        return list(graph)
    return [key for layer in graph.layers.values() if layer.is_materialized() for key in layer]


def _dealings(keys: Iterable[Key]) -> frozenset[int]:
    """The numbers of partitions that the graph's shuffles and joins deal rows into."""
    sizes = Counter(str(key[0]) for key in keys if isinstance(key, tuple))
    return frozenset(size for name, size in sizes.items() if DEALS.match(name))


def _require_one_plan(graphs: Sequence[list[Key]]) -> None:
    """Dask reads fewer columns of Parquet in fewer partitions, and then deals rows differently."""
    dealings = {_dealings(keys) for keys in graphs} - {frozenset()}
    if len(dealings) > 1:
        raise ValueError(
            "Dask merges or sorts X and y in different numbers of partitions, so their rows would "
            f"not line up. {REMEDY}."
        )


def _refuse_a_changing_plan(frame: Lazy) -> None:
    is_merged = any(type(step).__name__ == "Merge" for step in frame.expr.walk())
    if is_merged and frame.optimize(fuse=False).npartitions != frame.npartitions:
        raise ValueError(
            "The order of this merged frame's rows depends on which columns are selected, so X, y "
            f"and predictions would not line up. {REMEDY}."
        )


def _digest(block: UserArray) -> int:
    import pandas as pd
    import xxhash

    hashes = pd.util.hash_pandas_object(pd.DataFrame(block), index=False)
    return xxhash.xxh3_64_intdigest(np.ascontiguousarray(hashes).tobytes())


def _after(earlier: object, result: object) -> object:
    return result


def _digests(lazy: Lazy, *, backwards: bool) -> list[int]:
    """A digest of each block, when the shuffles write their partitions strictly in turn."""
    from dask.core import flatten
    from dask.delayed import Delayed

    lazy = lazy.optimize() if is_frame(lazy) else lazy
    graph = dict(lazy.__dask_graph__())
    token = uuid.uuid4().hex
    for _, writes in itertools.groupby(_writes(graph), operator.itemgetter(0)):
        for earlier, key in itertools.pairwise(sorted(writes, reverse=backwards)):
            graph[key] = (_after, earlier, graph[key])
    blocks = flatten(lazy.__dask_keys__())
    digests = {(f"krr-digest-{token}", k): (_digest, key) for k, key in enumerate(blocks)}
    name = f"krr-digests-{token}"
    return list(compute(Delayed(name, graph | digests | {name: (list, list(digests))})))


def repeatable(value: UserArray) -> UserArray:
    """Refuse rows that nothing computed apart from them could be matched with.

    A LazyFrame comes back collected, and anything else as it is.
    """
    if is_polars_query(value):
        return collect_together([value], needs_fixed_order=True)[0]
    _require_repeatable_graph(value)
    return value


def _require_repeatable_graph(value: UserArray) -> None:
    if _writes(keys := _frame_keys(value)):
        # A sort after the shuffle may settle the order, and only a trial can tell.
        lazy = _lazy(value)
        if _digests(lazy, backwards=False) != _digests(lazy, backwards=True):
            raise ValueError(
                "These rows come from a shuffled or merged Dask frame, which orders them "
                "differently each time it is computed, so X, y and predictions would not line up. "
                f"{REMEDY}."
            )
    elif is_frame(value) and _dealings(keys):
        _refuse_a_changing_plan(value)


def _persist(collections: Sequence[Lazy]) -> list[Lazy]:
    import dask

    client = current_client()
    return list(dask.persist(*collections) if client is None else client.persist(collections))


def _bundle(*partitions: object) -> tuple[object, ...]:
    return partitions


def _pin(frames: Sequence[Lazy]) -> list[Pinned]:
    import dask
    import dask.dataframe as dd

    options = {"meta": (None, object), "align_dataframes": False, "enforce_metadata": False}
    bundles = _persist(dd.map_partitions(_bundle, *frames, **options).to_delayed())
    return [
        Pinned(frame, [dask.delayed(operator.getitem)(bundle, k) for bundle in bundles])
        for k, frame in enumerate(frames)
    ]


def _are_shuffled_frames(frames: Sequence[Lazy]) -> bool:
    if len(frames) < 2 or len({frame.npartitions for frame in frames}) > 1:
        return False
    return any(is_shuffled(keys) or _dealings(keys) for keys in map(_frame_keys, frames))


def computed_together(values: dict[int, UserArray]) -> dict[int, UserArray]:
    """The values, with those that come from one shuffle computed in one run of it."""
    frames = {i: v for i, v in values.items() if library(v) == "dask" and is_frame(v)}
    is_shuffle = _are_shuffled_frames(list(frames.values()))
    if not (is_shuffle and len(frames) == len(values)):
        graphs = [_frame_keys(value) for value in values.values()]
        first, *others = map(_writes, graphs)
        if first and not frames and all(w == first for w in others):  # slices of one array
            return dict(zip(values, _persist(list(values.values())), strict=True))
        _require_one_plan(graphs)
        for value in values.values():
            _require_repeatable_graph(value)
    if not is_shuffle:
        return values
    return values | dict(zip(frames, _pin(list(frames.values())), strict=True))

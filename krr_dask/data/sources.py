"""The chunks of a Dask array, as sources that a worker can read with no task."""

from __future__ import annotations

import itertools
import pickle
import re
import time
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import psutil

from krr_dask import config
from krr_dask.arrays import Eager, Lazy
from krr_dask.cluster.client import current_client, gather, off_task_slot, wait_for
from krr_dask.data.chunks import Source
from krr_dask.sparse_rows import is_sparse

if TYPE_CHECKING:
    from dask.typing import Key
    from distributed import Future

# Graphs whose chunks share more work than this are computed once and kept by Dask.
MAX_REPEATED_WORK = 4
SMALL_BYTES = 2**15  # that every chunk's graph may repeat, such as functions and a store's metadata


@dataclass(frozen=True, eq=False)
class Recipe(Source):
    """The part of a graph that makes one chunk. It runs where it is read."""

    graph: dict[Key, object]
    key: Key

    def __reduce__(self) -> tuple[object, ...]:
        # Only the user's graph needs cloudpickle, which is too slow for every message.
        import cloudpickle

        return _unpickled_recipe, (cloudpickle.dumps(self.graph), self.key)

    def load(self) -> Eager:
        from dask.local import get_sync

        return get_sync(self.graph, self.key, callbacks=[])


def _unpickled_recipe(graph: bytes, key: Key) -> Recipe:
    return Recipe(pickle.loads(graph), key)


class OnCluster(Source):
    """A chunk that Dask keeps. The driver's copy holds the future; a worker's, just the key."""

    is_borrowed = True

    def __init__(self, key: Key, future: Future[Eager] | None = None) -> None:
        self.key = key
        self.future = future

    def __reduce__(self) -> tuple[object, ...]:
        return OnCluster, (self.key,)

    def load(self) -> Eager:
        if self.future is None:
            return self._from_peers()
        if self.future.client.status != "running":
            raise RuntimeError(
                "The training rows lived in the memory of a cluster that has closed. "
                "Call save() before closing it, or fit from a Zarr store."
            )
        wait_for(self.future.client, [self.future])
        return self.future.result()

    def _from_peers(self) -> Eager:
        from krr_dask.internals.distributed import fetch_from_peers

        found = fetch_from_peers(self.key)
        if not found:
            # Its holder died. Dask computes it again, perhaps in the slot that we occupy.
            deadline = time.monotonic() + config.seconds("worker-wait")
            with off_task_slot():
                while not (found := fetch_from_peers(self.key)):
                    if time.monotonic() > deadline:
                        raise RuntimeError(f"The cluster has lost {self.key} and can't remake it.")
                    time.sleep(0.2)
        return found[self.key]


def is_shuffled(graph: Iterable[Key]) -> bool:
    """Whether the graph has a shuffle, which can't run alone and may reorder rows each time."""
    from dask.utils import key_split

    return any(re.search("shuffle|p2p", name) for name in {key_split(key) for key in graph})


def _recipes(array: Lazy, *, only_if_separable: bool) -> list[Recipe] | None:
    from dask.core import flatten
    from dask.optimization import cull

    keys = list(flatten(array.__dask_keys__()))
    graph = dict(array.__dask_optimize__(array.__dask_graph__(), keys))
    if only_if_separable and is_shuffled(graph):
        return None
    recipes: list[Recipe] = []
    allowance = MAX_REPEATED_WORK * len(graph)
    for key in keys:
        part = cull(graph, [key])[0]
        allowance -= len(part)
        if only_if_separable and allowance < 0:
            return None
        recipes.append(Recipe(part, key))
    return recipes


def _pickled_size(value: object) -> int:
    import cloudpickle

    buffers: list[pickle.PickleBuffer] = []  # so that arrays are measured and not copied
    rest = cloudpickle.dumps(value, protocol=5, buffer_callback=buffers.append)
    return len(rest) + sum(memoryview(buffer).nbytes for buffer in buffers)


def _repeats_data(recipes: Sequence[Recipe], chunk_bytes: float) -> bool:
    """Whether neighbours hold the same large value, of which each would travel with a copy."""
    pairs = list(itertools.pairwise(recipe.graph for recipe in recipes))
    return any(
        sum(map(_pickled_size, pair)) - _pickled_size(pair) > max(chunk_bytes, SMALL_BYTES)
        for pair in pairs[:2] + pairs[2:][-1:]
    )


def _fits_here(array: Lazy) -> bool:
    """Only a read could tell the size of sparse chunks."""
    return not is_sparse(array) and bool(array.nbytes < psutil.virtual_memory().available / 4)


def chunk_sources(array: Lazy) -> Sequence[Source]:
    """One source for each row chunk of a Dask array."""
    client = current_client()
    if client is None:
        recipes = _recipes(array, only_if_separable=True)
        if recipes is None and _fits_here(array):
            array = array.persist()
        return recipes or _recipes(array, only_if_separable=False) or []

    from dask.core import flatten
    from distributed import futures_of

    recipes = None if futures_of(array) else _recipes(array, only_if_separable=True)
    dense_bytes = 0 if is_sparse(array) else array.nbytes
    if recipes and not _repeats_data(recipes, dense_bytes / len(recipes)):
        return recipes
    array = client.persist(array)
    by_key = {future.key: future for future in futures_of(array)}
    futures = [by_key[key] for key in flatten(array.__dask_keys__())]
    with off_task_slot():
        wait_for(client, futures)
        if recipes and _fits_here(array):  # it came from the driver, and must outlive the cluster
            return [Recipe({"rows": values}, "rows") for values in gather(client, futures)]
    return [OnCluster(future.key, future) for future in futures]

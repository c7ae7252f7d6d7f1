"""The chunks of a Dask array, as sources that a worker can read with no task."""

from __future__ import annotations

import pickle
import re
import time
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import psutil

from krr_dask import config
from krr_dask.arrays import Eager, Lazy
from krr_dask.cluster.client import current_client, off_task_slot, wait_for
from krr_dask.rows.chunks import Source

if TYPE_CHECKING:
    from dask.typing import Key
    from distributed import Future

# Graphs whose chunks share more work than this are computed once and kept by Dask.
MAX_REPEATED_WORK = 4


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

    def __init__(self, key: Key, future: Future[Eager] | None = None) -> None:
        self.key, self.future = key, future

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


def _recipes(array: Lazy, *, only_if_separable: bool) -> list[Source] | None:
    from dask.core import flatten
    from dask.optimization import cull

    keys = list(flatten(array.__dask_keys__()))
    graph = dict(array.__dask_optimize__(array.__dask_graph__(), keys))
    if only_if_separable and is_shuffled(graph):
        return None
    recipes: list[Source] = []
    allowance = MAX_REPEATED_WORK * len(graph)
    for key in keys:
        part = cull(graph, [key])[0]
        allowance -= len(part)
        if only_if_separable and allowance < 0:
            return None
        recipes.append(Recipe(part, key))
    return recipes


def chunk_sources(array: Lazy) -> list[Source]:
    """One source for each row chunk of a Dask array."""
    client = current_client()
    if client is None:
        recipes = _recipes(array, only_if_separable=True)
        if recipes is None and array.nbytes < psutil.virtual_memory().available / 4:
            array = array.persist()
        return recipes or _recipes(array, only_if_separable=False) or []

    from dask.core import flatten
    from distributed import futures_of

    if not futures_of(array) and (recipes := _recipes(array, only_if_separable=True)):
        return recipes
    array = client.persist(array)
    futures = {future.key: future for future in futures_of(array)}
    with off_task_slot():
        wait_for(client, list(futures.values()))
    return [OnCluster(key, futures[key]) for key in flatten(array.__dask_keys__())]

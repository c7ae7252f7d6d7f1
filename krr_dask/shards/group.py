"""The interface through which a solver reaches its shards, and the one for this process."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import numpy as np

from krr_dask.cluster.client import current_client
from krr_dask.engines.threads import available_cores
from krr_dask.kernels import Space
from krr_dask.shards.shard import Shard

T = TypeVar("T")
Call = tuple[Any, ...]  # a function of a shard, then its other arguments


class ShardLost(Exception):
    """A worker has gone, and its shard with it."""


class ShardGroup(ABC):
    """The shards of one fit, numbered in row order."""

    names: list[str]
    spans: list[tuple[int, int]]  # each shard's rows, once they are loaded
    can_be_lost = False

    def __len__(self) -> int:
        return len(self.names)

    @abstractmethod
    def run(self, calls: Mapping[int, Call]) -> list[Any]:
        """Run each numbered shard's call, all at once, and return the results in that order."""

    def everywhere(self, function: Callable[..., T], *arguments: object) -> list[T]:
        return self.run(dict.fromkeys(range(len(self)), (function, *arguments)))

    def total(self, function: Callable[..., np.ndarray], *arguments: object) -> np.ndarray:
        return np.asarray(np.sum(self.everywhere(function, *arguments), axis=0))

    def on(self, index: int, function: Callable[..., T], *arguments: object) -> T:
        result: T = self.run({index: (function, *arguments)})[0]
        return result

    def has_newcomers(self) -> bool:
        """Whether workers have joined since the shards were dealt."""
        return False

    @abstractmethod
    def close(self) -> None: ...


class LocalShards(ShardGroup):
    """One shard in this process, on all its cores."""

    def __init__(self, space: Space, engine: str) -> None:
        self.names = ["this process"]
        self._shard = Shard(space, engine, available_cores())

    def run(self, calls: Mapping[int, Call]) -> list[Any]:
        return [function(self._shard, *arguments) for function, *arguments in calls.values()]

    def close(self) -> None:
        self._shard.close()


def open_shards(space: Space, engine: str) -> ShardGroup:
    """Empty shards on the current client's workers or, with no client, in this process."""
    client = current_client()
    if client is None:
        return LocalShards(space, engine)
    from krr_dask.shards.remote import RemoteShards

    return RemoteShards(client, space, engine)

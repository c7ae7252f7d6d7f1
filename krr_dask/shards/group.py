"""The interface through which a solver reaches its shards."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")
Call = tuple[Any, ...]  # a function of a shard, then its other arguments
Results = Callable[[], list[Any]]  # waits for some calls, and gives their results in order


class ShardLost(Exception):
    """A worker has gone, and its shard with it."""


class TooFewWorkers(ShardLost, MemoryError):
    """These shards can't hold the fit, but they could with the workers that may still join."""


class ShardGroup(ABC):
    """The shards of one fit, numbered in row order."""

    names: list[str]
    spans: list[tuple[int, int]]  # each shard's rows, once they are loaded
    can_be_lost = False

    def __len__(self) -> int:
        return len(self.names)

    @abstractmethod
    def begin(self, calls: Mapping[int, Call]) -> Results:
        """Start each numbered shard's call. Later calls may overtake these."""

    def run(self, calls: Mapping[int, Call]) -> list[Any]:
        return self.begin(calls)()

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

    def has_leavers(self) -> bool:
        """Whether a worker is retiring. It waits a little for its shard to be read and closed."""
        return False

    @abstractmethod
    def close(self) -> None: ...

"""Threaded work on a stream, in order and in bounded memory."""

from __future__ import annotations

import os
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

T = TypeVar("T")
R = TypeVar("R")

# One thread feeds the others, and it cannot keep more than this busy.
THREADS = min(4, os.cpu_count() or 1)


def map_ahead(
    work: Callable[[T], R], items: Iterable[T], threads: int = THREADS
) -> Generator[R, None, None]:
    """Like `map`, but a few items ahead. `Executor.map` would draw all the items at once."""
    running: deque[Future[R]] = deque()
    with ThreadPoolExecutor(threads) as pool:
        for item in items:
            running.append(pool.submit(work, item))
            while running and (len(running) > threads or running[0].done()):
                yield running.popleft().result()
        while running:
            yield running.popleft().result()


def one_ahead(items: Iterator[T]) -> Generator[T, None, None]:
    """The items, none of them None. Another thread makes the next while one is in use."""
    with ThreadPoolExecutor(1) as pool:
        coming = pool.submit(next, items, None)
        while (item := coming.result()) is not None:
            coming = pool.submit(next, items, None)
            yield item

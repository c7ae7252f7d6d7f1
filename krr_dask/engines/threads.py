"""One pool of compute threads per process, and BLAS kept out of its way."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

T = TypeVar("T")
R = TypeVar("R")
_thread = threading.local()


@cache
def available_cores() -> int:
    """Cores that this process may use, given its affinity and its container's quota."""
    from dask.system import CPU_COUNT

    return int(CPU_COUNT)


class _Pool(ThreadPoolExecutor):
    """A thread pool in which urgent work can overtake a long job."""

    def __init__(self, n_threads: int) -> None:
        self.urgent: deque[tuple[Future[None], Callable[[], None]]] = deque()
        super().__init__(n_threads, "krr-dask", self._start_thread, (n_threads,))

    def _start_thread(self, n_threads: int) -> None:
        _thread.urgent = self.urgent
        _thread.pool_size = n_threads

    def submit_urgent(self, work: Callable[[], None]) -> Future[None]:
        """Runs in its turn, or sooner if a job before it calls `give_way`."""
        future: Future[None] = Future()
        self.urgent.append((future, work))
        self.submit(give_way)
        return future


@cache
def pool(n_threads: int) -> _Pool:
    """Shared by all callers, so that concurrent fits and tasks never oversubscribe."""
    return _Pool(n_threads)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=pool.cache_clear)


def in_pool() -> bool:
    return hasattr(_thread, "urgent")


def pool_size() -> int:
    """On a pool's thread, how many that pool has."""
    return int(_thread.pool_size)


def give_way() -> None:
    """On a pool's thread, run the pool's urgent work."""
    while True:
        try:
            future, work = _thread.urgent.popleft()
        except IndexError:
            return
        if future.set_running_or_notify_cancel():
            try:
                future.set_result(work())
            except BaseException as error:
                future.set_exception(error)


def for_each(job: Callable[[T], None], items: Iterable[T], n_threads: int) -> None:
    """Run `job` on every item. Threads take items as they come free, so none waits."""
    queue = deque(items)

    def drain() -> None:
        while True:
            try:
                item = queue.popleft()
            except IndexError:
                return
            job(item)

    # A pool thread that waited for the pool could deadlock it.
    if len(queue) <= 1 or in_pool():
        return drain()
    helpers = [pool(n_threads).submit_urgent(drain) for _ in range(min(n_threads, len(queue)))]
    try:
        wait(helpers, return_when="FIRST_COMPLETED")
    finally:
        queue.clear()
        started = [helper for helper in helpers if not helper.cancel()]
    for helper in started:
        helper.result()


def map_each(job: Callable[[T], R], items: Sequence[T], n_threads: int) -> list[R]:
    """`for_each`, with the results in the order of the items."""
    results: dict[int, R] = {}

    def run(index: int) -> None:
        results[index] = job(items[index])

    indices = range(len(items))
    for_each(run, indices, n_threads)
    return [results[i] for i in indices]


def finished(value: T) -> Future[T]:
    future: Future[T] = Future()
    future.set_result(value)
    return future


@cache
def _blas() -> Any:
    import scipy.linalg  # noqa: F401  (SciPy's own BLAS must be loaded to be found)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


_blas_lock = threading.Lock()
_blas_limits: list[Any] = []


def _borrowed_control() -> Any:
    """threadpoolctl ignores other threads than the first to set a limit, until one of its
    contexts ends. This one limits no library.
    """
    return _blas().select(user_api="none").limit()


@contextmanager
def blas_threads(n_threads: int) -> Iterator[None]:
    """Set BLAS's thread count. The last block to end restores it, in any order of ending."""
    with _blas_lock, _borrowed_control():
        _blas_limits.append(_blas().limit(limits=n_threads))
    try:
        yield
    finally:
        with _blas_lock, _borrowed_control():
            _blas_limits.pop().restore_original_limits()

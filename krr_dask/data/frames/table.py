"""A table of any library as partitions, each of which can be read where it is needed.

Every pass over a lazy one notes what later steps would otherwise have to read it for.
"""

from __future__ import annotations

import itertools
import uuid
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from numpy.typing import DTypeLike

from krr_dask.arrays import AnyArray, UserArray
from krr_dask.cluster.client import compute
from krr_dask.data.containers import Pinned, is_dask, is_frame, is_polars_query, on_host
from krr_dask.data.headers import column_headers
from krr_dask.data.indexes import IndexSummary

T = TypeVar("T")
WAVE = 64  # partitions whose results the driver holds at once


def delayed_partitions(frame: UserArray) -> list[UserArray]:
    """Those of a Dask frame, each as a delayed pandas frame."""
    import dask

    parts: list[UserArray] = frame.to_delayed()
    if not isinstance(frame, Pinned):
        parts = _with_keyed_aliases(parts)
    if on_host(frame._meta) is frame._meta:
        return parts
    return list(map(dask.delayed(on_host, pure=True), parts))


def _with_keyed_aliases(parts: list[UserArray]) -> list[UserArray]:
    """With verify_meta=False, from_delayed makes aliases that the array optimizer would lose."""
    from dask.delayed import Delayed
    from dask.highlevelgraph import HighLevelGraph
    from dask.task_spec import Alias

    tasks = {k: Alias(k, t.target) if isinstance(t, Alias) else t for k, t in parts[0].dask.items()}
    (layer,) = parts[0].__dask_layers__()
    graph = HighLevelGraph.from_collections(layer, tasks, dependencies=())
    return [Delayed(part.key, graph, layer=layer) for part in parts]


class _Visit(NamedTuple, Generic[T]):
    """What one read of a partition gave."""

    result: T
    length: int
    summary: IndexSummary | None


def _visit(job: Callable[[UserArray], T], summarizes: bool, part: UserArray) -> _Visit[T]:
    index = getattr(part, "index", part)  # it may itself be an index
    return _Visit(job(part), len(part), IndexSummary.of(index) if summarizes else None)


def _first_rows(count: int, part: UserArray) -> tuple[UserArray, int]:
    return part.head(count), len(part)


class Frame:
    """A frame, a series or a 2-D array. One in memory is its own only partition.

    Messages call it `name`.
    """

    def __init__(self, frame: UserArray, name: str) -> None:
        self.name = name
        self.is_lazy = is_dask(frame)
        self.value = frame.collect() if is_polars_query(frame) else on_host(frame)
        self.headers = column_headers(self.value) or []
        self._lengths: list[int] | None = None
        self._in_head: list[UserArray] = []  # the partitions that `head` has read whole

    @cached_property
    def _partitions(self) -> list[UserArray]:
        if is_frame(self.value):
            return delayed_partitions(self.value)
        return list(self.value.rechunk({1: -1}).to_delayed().ravel())

    def map(self, job: Callable[[UserArray], T], first_wave: int = WAVE) -> Iterator[T]:
        """`job` of each partition in order, on the workers if it is lazy.

        They take `first_wave` partitions at first, which is all that a caller who stops pays for.
        """
        if not self.is_lazy:
            yield job(self.value)
            return
        summarizes = isinstance(self.value, Pinned) and self.value.summaries is None
        lengths = []
        summaries = []
        for visit in self._results(partial(_visit, job, summarizes), first_wave):
            lengths.append(visit.length)
            summaries.append(visit.summary)
            yield visit.result
        self._lengths = lengths
        if summarizes:
            self.value.summaries = summaries

    def _results(self, job: Callable[[UserArray], T], first_wave: int) -> Iterator[T]:
        yield from map(job, self._in_head)
        waiting = iter(self._partitions[len(self._in_head) :])
        size = first_wave
        while wave := list(itertools.islice(waiting, size)):
            yield from _computed(job, wave)
            size = WAVE

    def _measure(self) -> None:
        list(self.map(len, first_wave=len(self._partitions)))

    def index_summary(self) -> IndexSummary:
        """Of a pandas or `Pinned` frame. It takes a pass only if there has been none."""
        if not self.is_lazy:
            return IndexSummary.of(self.value.index)
        if self.value.summaries is None:
            self._measure()
        return IndexSummary.joined(self.value.summaries)

    def _partition_lengths(self) -> list[int]:
        """They take a pass only if there has been none."""
        if not is_frame(self.value):
            return list(self.value.chunks[0])
        if isinstance(self.value, Pinned) and self.value.summaries is not None:
            return [summary.length for summary in self.value.summaries]
        if self._lengths is None:
            self._measure()
        assert self._lengths is not None
        return self._lengths

    def head(self, n_rows: int) -> UserArray:
        """At least so many of the first rows, or all. A frame in memory gives them all."""
        if not self.is_lazy:
            return self.value
        import pandas as pd

        found: list[tuple[UserArray, int]] = []
        waiting = iter(self._partitions)
        while (lacking := n_rows - sum(len(rows) for rows, _ in found)) > 0:
            if not (wave := list(itertools.islice(waiting, max(1, len(found))))):
                break
            found += _computed(partial(_first_rows, lacking), wave)
        whole = itertools.takewhile(lambda pair: len(pair[0]) == pair[1], found)
        self._in_head = [rows for rows, _ in whole]
        filled = [rows for rows, length in found if length]
        head = pd.concat(filled or [found[0][0]], ignore_index=True)
        # Partitions may each know their own categories, which pandas then forgets to be such.
        kinds = on_host(self.value._meta).dtypes.items()
        return head.astype(
            {k: "category" for k, kind in kinds if isinstance(kind, pd.CategoricalDtype)}
        )

    def rows(
        self,
        job: Callable[[UserArray, int], np.ndarray],
        row_shape: tuple[int, ...],
        dtype: DTypeLike = np.float64,
    ) -> AnyArray:
        """`job` of each partition and its first row's number, as one array: lazy, if this is."""
        if not self.is_lazy:
            return job(self.value, 0)
        import dask
        from dask.array.core import concatenate, from_delayed

        task = dask.delayed(job, name=f"krr-rows-{uuid.uuid4().hex}", traverse=False)
        meta = np.empty((0, *row_shape), dtype)
        blocks = []
        start = 0
        for part, length in zip(self._partitions, self._partition_lengths(), strict=True):
            blocks.append(from_delayed(task(part, start), (length, *row_shape), meta=meta))
            start += length
        return concatenate(blocks)


def _computed(job: Callable[[UserArray], T], parts: list[UserArray]) -> list[T]:
    import dask

    task = dask.delayed(job, name=f"krr-columns-{uuid.uuid4().hex}", traverse=False)
    return list(compute(dask.delayed(list)([task(part) for part in parts])))

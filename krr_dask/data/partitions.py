"""Passes over the partitions of a Dask frame. The first one takes note of its index."""

import uuid
from collections.abc import Callable, Iterator
from functools import partial
from typing import TypeVar

from krr_dask.arrays import UserArray
from krr_dask.cluster.client import compute
from krr_dask.data.containers import Pinned, on_host
from krr_dask.data.indexes import IndexSummary

T = TypeVar("T")
WAVE = 64  # partitions whose results the driver holds at once


def partitions(frame: UserArray) -> list[UserArray]:
    """Those of a Dask frame, each as a delayed pandas frame."""
    import dask

    parts = _delayed_partitions(frame)
    if on_host(frame._meta) is frame._meta:
        return parts
    return list(map(dask.delayed(on_host, pure=True), parts))


def _delayed_partitions(frame: UserArray) -> list[UserArray]:
    parts: list[UserArray] = frame.to_delayed()
    if isinstance(frame, Pinned):
        return parts
    from dask.delayed import Delayed
    from dask.highlevelgraph import HighLevelGraph
    from dask.task_spec import Alias

    # With verify_meta=False, from_delayed makes aliases that don't know their own keys, and the
    # array optimizer loses those.
    tasks = {k: Alias(k, t.target) if isinstance(t, Alias) else t for k, t in parts[0].dask.items()}
    (layer,) = parts[0].__dask_layers__()
    graph = HighLevelGraph.from_collections(layer, tasks, dependencies=())
    return [Delayed(part.key, graph, layer=layer) for part in parts]


def _results(job: Callable[[UserArray], T], parts: list[UserArray], wave: int) -> Iterator[T]:
    import dask

    task = dask.delayed(job, name=f"krr-columns-{uuid.uuid4().hex}", traverse=False)
    for first in range(0, len(parts), wave):
        yield from compute(dask.delayed(list)([task(part) for part in parts[first : first + wave]]))


def _summary(part: UserArray) -> IndexSummary:
    return IndexSummary.of(getattr(part, "index", part))  # it may itself be an index


def _with_summary(job: Callable[[UserArray], T], part: UserArray) -> tuple[T, IndexSummary]:
    return job(part), _summary(part)


def map_partitions(job: Callable[[UserArray], T], frame: UserArray) -> Iterator[T]:
    """`job` of each partition, in order."""
    if not isinstance(frame, Pinned) or frame.summaries is not None:
        yield from _results(job, partitions(frame), WAVE)
        return
    summaries = []
    for result, summary in _results(partial(_with_summary, job), partitions(frame), WAVE):
        summaries.append(summary)
        yield result
    frame.summaries = summaries


def index_summaries(frame: Pinned) -> list[IndexSummary]:
    """One for each partition. They take a pass only if there has been none."""
    if frame.summaries is None:
        parts = partitions(frame)
        frame.summaries = list(_results(_summary, parts, len(parts)))
    return frame.summaries


def partition_lengths(frame: UserArray) -> list[int]:
    if isinstance(frame, Pinned):
        return [summary.length for summary in index_summaries(frame)]
    parts = partitions(frame)
    return list(_results(len, parts, len(parts)))

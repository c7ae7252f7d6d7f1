"""A frame of any library as partitions, each of which can be read where it is needed."""

from __future__ import annotations

import itertools
import uuid
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import TypeVar

import numpy as np

from krr_dask.arrays import UserArray
from krr_dask.cluster.client import compute
from krr_dask.data.containers import is_dask, is_polars_query, on_host
from krr_dask.data.headers import column_headers
from krr_dask.data.partitions import map_partitions, partition_lengths, partitions

T = TypeVar("T")


class Frame:
    """One in memory is its own only partition. Messages call it `name`."""

    def __init__(self, frame: UserArray, name: str) -> None:
        self.name, self.is_lazy = name, is_dask(frame)
        self.value = frame.collect() if is_polars_query(frame) else on_host(frame)
        self.headers = column_headers(self.value) or []

    @cached_property
    def partitions(self) -> list[UserArray]:
        return partitions(self.value) if self.is_lazy else [self.value]

    def map(self, job: Callable[[UserArray], T]) -> Iterator[T]:
        """`job` of each partition in order, on the workers if it is lazy."""
        if self.is_lazy:
            yield from map_partitions(job, self.value)
        else:
            yield job(self.value)

    @cached_property
    def lengths(self) -> list[int]:
        """A pass that learns them on its way may assign them."""
        return partition_lengths(self.value) if self.is_lazy else [len(self.value)]

    def head(self, n_rows: int) -> UserArray:
        """At least so many of the first rows, or all. A frame in memory gives them all."""
        if not self.is_lazy:
            return self.value
        import dask
        import pandas as pd

        parts, waiting = list[UserArray](), iter(self.partitions)
        while (lacking := n_rows - sum(map(len, parts))) > 0:
            if not (wave := list(itertools.islice(waiting, max(1, len(parts))))):
                break
            parts += compute(dask.delayed(list)([part.head(lacking) for part in wave]))
        head = pd.concat([part for part in parts if len(part)] or parts[:1], ignore_index=True)
        # Partitions may each know their own categories, which pandas then forgets to be such.
        kinds = on_host(self.value._meta).dtypes.items()
        return head.astype(
            {k: "category" for k, kind in kinds if isinstance(kind, pd.CategoricalDtype)}
        )

    def rows(self, job: Callable[[UserArray, int], np.ndarray], width: int) -> UserArray:
        """`job` of each partition and its first row's number, as one array: lazy, if this is."""
        if not self.is_lazy:
            return job(self.value, 0)
        import dask
        from dask.array.core import concatenate, from_delayed

        task = dask.delayed(job, name=f"krr-encode-{uuid.uuid4().hex}", traverse=False)
        starts, meta = itertools.accumulate(self.lengths, initial=0), np.empty((0, width))
        return concatenate(
            [
                from_delayed(task(part, start), (length, width), meta=meta)
                for part, start, length in zip(self.partitions, starts, self.lengths, strict=False)
            ]
        )

"""A block of rows, and how shards hand theirs over."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from krr_dask.engines import Array, Engine
from krr_dask.kernels import PreparedKernel
from krr_dask.shards.shard import Shard

Operator = Callable[[Array], Array]


@dataclass(frozen=True, eq=False)
class Block:
    """The rows that one step works on."""

    rows: np.ndarray  # global row numbers, ascending
    X: np.ndarray
    root_weight: np.ndarray | None

    def __len__(self) -> int:
        return len(self.rows)

    def weigh(self, values: np.ndarray) -> np.ndarray:
        return values if self.root_weight is None else values * self.root_weight

    def take(self, keep: np.ndarray) -> Block:
        weight = None if self.root_weight is None else self.root_weight[keep]
        return Block(self.rows[keep], self.X[keep], weight)

    def matrix(
        self, engine: Engine, kernel: PreparedKernel, precision: str, is_upper: bool = False
    ) -> Array:
        """The block's own square of SKS. `is_upper` is as in `Engine.matrix`."""
        X = engine.asarray(self.X)
        matrix = engine.matrix(kernel, X, X, precision, is_upper and self.root_weight is None)
        if self.root_weight is not None:
            root = engine.asarray(self.root_weight, precision)
            matrix *= root
            matrix *= root.T
        return matrix


def join(parts: Sequence[Block]) -> Block:
    """One block from the parts that the shards hold, in shard order."""
    parts = [part for part in parts if len(part)] or parts[:1]
    weights = [part.root_weight for part in parts if part.root_weight is not None]
    return Block(
        np.concatenate([part.rows for part in parts]),
        np.concatenate([part.X for part in parts]),
        np.concatenate(weights) if weights else None,
    )


class Located(NamedTuple):
    """The rows that a shard has, of some ascending global rows."""

    part: slice  # where they stand among those
    local: np.ndarray  # their numbers on the shard


def locate(shard: Shard, rows: np.ndarray) -> Located:
    part = slice(*rows.searchsorted([shard.start, shard.stop]))
    return Located(part, rows[part].astype(np.int64) - shard.start)


def rows_in(rows: np.ndarray, span: slice) -> np.ndarray:
    """Those of the ascending rows that lie in `span`, counted from its start."""
    return np.asarray(rows[slice(*rows.searchsorted([span.start, span.stop]))] - span.start)


class Picker:
    """Collects given local rows from the slabs of a scan that runs anyway."""

    def __init__(self, shard: Shard, rows: np.ndarray) -> None:
        self.shard = shard
        self.rows = rows
        self._found: list[np.ndarray] = []

    def pick(self, span: slice, slab: Array) -> None:
        if len(rows := rows_in(self.rows, span)):
            engine = self.shard.engine
            self._found.append(engine.to_host(slab[engine.asarray(rows)]))

    def block(self) -> Block:
        shard, engine = self.shard, self.shard.engine
        X = np.concatenate(self._found or [shard.kernel.no_rows])
        weight = shard.root_weight
        if weight is not None:
            weight = engine.to_host(weight[engine.asarray(self.rows)])
        rows = self.rows + shard.start
        if shard.stop < 2**31:
            rows = rows.astype(np.int32)  # half as much to send
        return Block(rows, X, weight)


def fetch(shard: Shard, selections: Sequence[np.ndarray]) -> list[Block]:
    """The block of each selection of ascending local rows, in one scan."""
    pickers = [Picker(shard, rows) for rows in selections]
    needed = selections[0] if len(selections) == 1 else np.sort(np.concatenate(selections))
    for span, slab in shard.scan(needed):
        for picker in pickers:
            picker.pick(span, slab)
    return [picker.block() for picker in pickers]


def fetch_rows(shard: Shard, rows: np.ndarray) -> Block:
    return fetch(shard, [locate(shard, rows).local])[0]

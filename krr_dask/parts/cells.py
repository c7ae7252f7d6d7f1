"""A model's cells: the tree that cuts the space into them, and reading those that are asked."""

from __future__ import annotations

import threading
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from krr_dask import config
from krr_dask.arrays import Eager
from krr_dask.cluster.client import local_threads, task_worker
from krr_dask.data.chunks import to_numpy
from krr_dask.features.standardizer import Standardizer
from krr_dask.once import Once
from krr_dask.parts.base import Part, Query
from krr_dask.parts.cell import Cell
from krr_dask.parts.trees import LeafTerm, Tree
from krr_dask.shards.capacity import free_host_memory
from krr_dask.storage.parcels import Parcel

KEPT_SHARE = 0.25  # of the free memory, for cells that stay in it between calls
SHARP = 3.0  # bandwidths across a region, from which a cut there costs a term next to nothing


class Layout(NamedTuple):
    """What all the cells share. The terms and the tree apply to standardized rows."""

    standardizer: Standardizer
    y_unit: np.ndarray  # for each target
    terms: Sequence[LeafTerm]
    tree: Tree

    @property
    def n_cells(self) -> int:
        return len(self.tree.cuts)

    def to_plain(self) -> dict[str, Any]:
        arrays = self.standardizer._asdict() | {"y_unit": self.y_unit, "nodes": self.tree.nodes}
        plain = {name: values.tolist() for name, values in arrays.items()}
        return plain | {
            "cuts": self.tree.cuts[1:].tolist(),
            "terms": [t.to_plain() for t in self.terms],
        }

    @classmethod
    def from_plain(cls, stored: Mapping[str, Any]) -> Layout:
        standardizer = Standardizer(*(np.array(stored[name]) for name in Standardizer._fields))
        tree = Tree(
            np.array(stored["nodes"], np.int32), np.array([np.inf, *stored["cuts"]], np.float32)
        )
        terms = [LeafTerm.from_plain(term) for term in stored["terms"]]
        return cls(standardizer, np.array(stored["y_unit"]), terms, tree)


def cut_into_cells(sample: np.ndarray, terms: Sequence[LeafTerm], count: int) -> Tree:
    """Up to `count` cells with equal shares of the sample's rows, as far as ties allow.

    A cut halves the rows that a term sees, unless the term is sharp along it. So each cut is along
    the axis on which most of the terms are. The earlier terms count for more, and so do those that
    earlier cuts have cost rows.
    """
    rates = np.zeros((len(terms), sample.shape[1]))
    for term_rates, term in zip(rates, terms, strict=True):
        term_rates[term.columns] = np.linalg.norm(
            term.metric.reshape(len(term.columns), -1), axis=1
        )
    nodes = [[0, -1, -1]]
    cuts = [np.inf]
    n_leaves = 0

    def cut(rows: np.ndarray, count: int, worth: np.ndarray) -> int:
        nonlocal n_leaves
        if count > 1 and len(rows) > 1:
            wanted = count // 2 / count
            places = np.quantile(rows, wanted, axis=0, method="lower")
            shares = (rows <= places).mean(axis=0)
            sharpness = np.tanh(rates * rows.std(axis=0) / SHARP)
            scores = worth @ sharpness * (1 - shares) ** 2
            if scores[axis := int(scores.argmax())] > 0:
                node = len(nodes)
                is_left = rows[:, axis] <= places[axis]
                nodes.append([axis, 0, 0])
                cuts.append((places[axis] + rows[~is_left, axis].min()) / 2)
                on_left = int(np.clip(round(count * shares[axis]), 1, count - 1))
                worth = worth * (2 - sharpness[:, axis])
                nodes[node][1] = cut(rows[is_left], on_left, worth)
                nodes[node][2] = cut(rows[~is_left], count - on_left, worth)
                return node
        n_leaves += 1
        return ~(n_leaves - 1)

    nodes[0][1] = cut(sample, count, 1 / np.arange(1, len(terms) + 1))
    return Tree(np.array(nodes, np.int32), np.array(cuts, np.float32))


class _Kept:
    """The cells that this process has read, as far as it has room for them."""

    def __init__(self) -> None:
        self._cells: dict[int, Cell] = {}
        self._room: float = config.n_bytes("model-size")
        if task_worker() is None:
            self._room = KEPT_SHARE * free_host_memory()
        self._lock = threading.Lock()

    def get(self, number: int, parcel: Parcel, terms: Sequence[LeafTerm], is_only: bool) -> Cell:
        """An only cell is kept even without room, since no other is ever read beside it."""
        with self._lock:
            if number in self._cells:
                return self._cells[number]
            cell = Cell.from_arrays(terms, parcel.open())
            size = 0 if parcel.is_held else parcel.nbytes
            if size <= self._room or is_only:
                self._cells[number] = cell
                self._room -= size
            return cell


@dataclass(frozen=True, eq=False)
class Cells(Part):
    """The solved cells, by their leaves of the layout's tree. Any other adds nothing."""

    layout: Layout
    parcels: Mapping[int, Parcel]
    scratch: object = field(default=None, repr=False)  # keeps the cells' temporary folder
    # Only for a later fit of more rows: the subset's `values` at the rows with some `hashes`.
    subset_values: Parcel | None = field(default=None, repr=False)
    _kept: Once[_Kept] = field(default_factory=Once, init=False, repr=False)

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"scratch": None, "subset_values": None}

    @property
    def nbytes(self) -> int:
        return sum(parcel.nbytes for parcel in self.parcels.values())

    @property
    def is_large(self) -> bool:
        """Whether they are too many for every worker to read."""
        return len(self.parcels) > 1 and self.nbytes > config.n_bytes("model-size")

    def at(self, A: Eager, query: Query) -> np.ndarray:
        return self._sums(to_numpy(A), with_sizes=False)[:, :, 0]

    def with_sizes_at(self, A: Eager, query: Query) -> np.ndarray:
        return self._sums(to_numpy(A), with_sizes=True)

    def _sums(self, A: np.ndarray, with_sizes: bool) -> np.ndarray:
        """As `Cell.sums`, for rows and targets in their own units. Each cell is read once."""
        standardizer, y_unit, terms, tree = self.layout
        rows = standardizer(A)
        kept = self._kept.get(_Kept)
        sums = np.zeros((len(A), len(y_unit), 3 if with_sizes else 1))
        homes = tree.leaves_of(rows)
        for number, inside in grouped(homes):
            if number in self.parcels:
                cell = kept.get(number, self.parcels[number], terms, len(self.parcels) == 1)
                sums[inside] = cell.sums(rows[inside], with_sizes, local_threads())
                del cell  # before the next is read
        return sums * y_unit[:, None]

    def shares(self, count: int) -> list[Cells]:
        """They have no cell in common."""
        items = list(self.parcels.items())
        return [replace(self, parcels=dict(items[k::count])) for k in range(min(count, len(items)))]


def grouped(homes: np.ndarray) -> Iterable[tuple[int, np.ndarray]]:
    """Each number that occurs, with its places."""
    order = homes.argsort(kind="stable")
    numbers, starts = np.unique(homes[order], return_index=True)
    return zip(numbers.tolist(), np.split(order, starts[1:]), strict=False)

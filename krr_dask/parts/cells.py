"""A model's cells: the tree that cuts the space into them, and reading those that are asked."""

from __future__ import annotations

import threading
from abc import abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Generic, NamedTuple, Self, TypeVar

import numpy as np

from krr_dask import config
from krr_dask.arrays import Eager
from krr_dask.cluster.client import local_threads, task_worker
from krr_dask.data.chunks import to_numpy
from krr_dask.features.standardizer import Standardizer
from krr_dask.once import Once
from krr_dask.parts.base import Part, Query
from krr_dask.parts.cell import Cell
from krr_dask.parts.cuts import Cuts
from krr_dask.parts.trees import LeafTerm, Tree
from krr_dask.shards.capacity import free_host_memory
from krr_dask.sparse_rows import Rows, dense
from krr_dask.storage.parcels import Arrays, Parcel

C = TypeVar("C")

KEPT_SHARE = 0.25  # of the free memory, for cells that stay in it between calls
SHARP = 3.0  # bandwidths across a region, from which a cut there costs a term next to nothing


class Layout(NamedTuple):
    """What all the cells share. The terms apply to standardized rows."""

    standardizer: Standardizer
    y_unit: np.ndarray  # for each target
    terms: Sequence[LeafTerm]
    tree: Tree | Cuts  # along the terms' axes or, with no terms, across the kernel's directions

    @classmethod
    def without_terms(cls, y_unit: np.ndarray, cuts: Cuts) -> Layout:
        return cls(Standardizer(np.empty(0, int), np.empty(0), np.empty(0)), y_unit, [], cuts)

    @property
    def n_cells(self) -> int:
        return self.tree.n_leaves

    def homes(self, A: Rows) -> np.ndarray:
        """The cell of each row."""
        return self.tree.leaves_of(self.standardizer(A) if self.terms else A)

    def to_plain(self) -> dict[str, Any]:
        arrays = {"y_unit": self.y_unit}
        if isinstance(self.tree, Cuts):
            arrays |= self.tree._asdict()
        else:
            arrays |= self.standardizer._asdict()
            arrays |= {"nodes": self.tree.nodes, "cuts": self.tree.cuts[1:]}
        plain = {name: values.tolist() for name, values in arrays.items()}
        return plain | {"terms": [term.to_plain() for term in self.terms]}

    @classmethod
    def from_plain(cls, stored: Mapping[str, Any]) -> Layout:
        y_unit = np.array(stored["y_unit"])
        if not stored["terms"]:
            cuts = Cuts(*(np.array(stored[name]) for name in Cuts._fields))
            return cls.without_terms(y_unit, cuts)
        standardizer = Standardizer(*(np.array(stored[name]) for name in Standardizer._fields))
        nodes = np.array(stored["nodes"], np.int32)
        tree = Tree(nodes, np.array([np.inf, *stored["cuts"]], np.float32))
        return cls(standardizer, y_unit, list(map(LeafTerm.from_plain, stored["terms"])), tree)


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


class _Kept(Generic[C]):
    """The cells that this process has read, as far as it has room for them."""

    def __init__(self) -> None:
        self._cells: dict[int, C] = {}
        self._room: float = config.n_bytes("model-size")
        if task_worker() is None:
            self._room = KEPT_SHARE * free_host_memory()
        self._lock = threading.Lock()

    def get(self, number: int, parcel: Parcel, opened: Callable[[Arrays], C], is_only: bool) -> C:
        """An only cell is kept even without room, since no other is ever read beside it."""
        with self._lock:
            if number in self._cells:
                return self._cells[number]
            cell = opened(parcel.open())
            size = 0 if parcel.is_held else parcel.nbytes
            if size <= self._room or is_only:
                self._cells[number] = cell
                self._room -= size
            return cell


@dataclass(frozen=True, eq=False)
class CellPart(Part, Generic[C]):
    """A part that is kept cell by cell, by the leaves of the layout's tree. A missing one is 0."""

    layout: Layout
    parcels: Mapping[int, Parcel]
    n_rows: int = 0  # in all the cells, if that is known
    scratch: object = field(default=None, repr=False)  # keeps the cells' temporary folder
    _kept: Once[_Kept[C]] = field(default_factory=Once, init=False, repr=False)

    @abstractmethod
    def _open(self, arrays: Arrays) -> C: ...

    @abstractmethod
    def _sums_in(self, cell: C, A: np.ndarray, query: Query, with_sizes: bool) -> np.ndarray:
        """With shape (rows, targets, 1 or 3), in the layout's unit of the targets."""

    @abstractmethod
    def _gradient_in(self, cell: C, A: Rows, query: Query) -> np.ndarray:
        """With shape (rows, features, targets), in that unit too."""

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"scratch": None}

    @property
    def n_solved(self) -> int:
        return self.n_rows

    @property
    def nbytes(self) -> int:
        return sum(parcel.nbytes for parcel in self.parcels.values())

    @property
    def is_large(self) -> bool:
        """Whether its cells are too many for every worker to read."""
        return len(self.parcels) > 1 and self.nbytes > config.n_bytes("model-size")

    def at(self, A: Eager, query: Query) -> np.ndarray:
        return self._sums(to_numpy(A), query, with_sizes=False)[:, :, 0]

    def with_sizes_at(self, A: Eager, query: Query) -> np.ndarray:
        return self._sums(to_numpy(A), query, with_sizes=True)

    def _sums(self, A: np.ndarray, query: Query, with_sizes: bool) -> np.ndarray:
        y_unit = self.layout.y_unit
        sums = np.zeros((len(A), len(y_unit), 3 if with_sizes else 1))
        self._fill(sums, A, partial(self._sums_in, query=query, with_sizes=with_sizes))
        return sums * y_unit[:, None]

    def gradient(self, A: Rows, query: Query) -> np.ndarray:
        gradient = np.zeros((*A.shape, len(self.layout.y_unit)))
        self._fill(gradient, A, partial(self._gradient_in, query=query))
        gradient *= self.layout.y_unit
        return gradient

    def _fill(self, out: np.ndarray, A: Rows, answer: Callable[[C, Any], np.ndarray]) -> None:
        """Put each cell's answer for its rows of A in their places. Each cell is read once."""
        kept = self._kept.get(_Kept)
        for number, inside in grouped(self.layout.homes(A)):
            if number in self.parcels:
                cell = kept.get(number, self.parcels[number], self._open, len(self.parcels) == 1)
                out[inside] = answer(cell, A[inside])
                del cell  # before the next is read

    def shares(self, count: int) -> list[Self]:
        """They have no cell in common."""
        items = list(self.parcels.items())
        return [replace(self, parcels=dict(items[k::count])) for k in range(min(count, len(items)))]


@dataclass(frozen=True, eq=False)
class Cells(CellPart[Cell]):
    """The layout's terms of a few columns each, solved in small leaves."""

    def __str__(self) -> str:
        count = len(self.layout.terms)
        terms = "one term" if count == 1 else f"{count} terms"
        return f"{terms} of a few columns, solved in small leaves"

    def _open(self, arrays: Arrays) -> Cell:
        return Cell.from_arrays(self.layout.terms, arrays)

    def _sums_in(self, cell: Cell, A: np.ndarray, query: Query, with_sizes: bool) -> np.ndarray:
        return cell.sums(self.layout.standardizer(A), with_sizes, local_threads())

    def _gradient_in(self, cell: Cell, A: Rows, query: Query) -> np.ndarray:
        rows = dense(A)
        standardizer = self.layout.standardizer
        return standardizer.pull_back(rows, cell.gradient(standardizer(rows), local_threads()))


def grouped(homes: np.ndarray) -> Iterable[tuple[int, np.ndarray]]:
    """Each number that occurs, with its places."""
    order = homes.argsort(kind="stable")
    numbers, starts = np.unique(homes[order], return_index=True)
    return zip(numbers.tolist(), np.split(order, starts[1:]), strict=False)

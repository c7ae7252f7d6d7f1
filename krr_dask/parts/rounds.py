"""Solving one cell: a tree for each term in turn, with leaves as large as can be paid for."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from krr_dask.cluster.client import end_if_cancelled
from krr_dask.engines import Engine
from krr_dask.engines.threads import blas_threads, map_each
from krr_dask.parts.backfit import Backfit, Update, share_of_new_tree
from krr_dask.parts.cell import Cell
from krr_dask.parts.leaves import Forest, SolvedTree
from krr_dask.parts.trees import LeafTerm, grow

# These two bound the cost of a prediction. Each tree takes 6 or 8 bytes for every row.
MAX_TREES = 36
LARGEST_LEAF = 768
LEAF_SIZES = np.unique(np.geomspace(96, LARGEST_LEAF, 28).round().astype(int))
BALANCED_LEAF = 64  # times the root of the number of trees; see `balanced_leaf`
FILL = 0.7  # a leaf's size as its average row finds it, as a share of the largest
SHORT_RIDGE = 0.03  # from here on, coefficients of 16 bits lose nothing beside the noise
FIRST_RIDGE = 1.0  # the least in the first round, while other terms' effects pass for noise
WARM_LEAF = 128
WARM_SHARE = 0.12  # of the allowance
MAX_WARM_ROUNDS = 3


class Allowance(NamedTuple):
    """What may be spent, in seconds and in kernel entries. Either may be infinite."""

    seconds: float
    entries: float


def tree_cost(leaf_size: np.ndarray | int, n_columns: float) -> np.ndarray:
    """The seconds for one row on a server's core: growing the tree, the matrix, and its solve."""
    size = FILL * np.asarray(leaf_size)
    return np.asarray(1e-9 * (300 + 6 * n_columns + size * (2 + 0.1 * n_columns + 0.001 * size)))


def coefficient_type(term: LeafTerm) -> type[np.generic]:
    return np.int16 if term.ridge >= SHORT_RIDGE else np.float32


def balanced_leaf(n_trees: np.ndarray | int) -> np.ndarray:
    """The leaf size at which further work gains as much in larger leaves as in more trees."""
    return np.asarray(BALANCED_LEAF * np.sqrt(n_trees))


@dataclass
class _Pace:
    """Chooses each tree's leaf size, so that it and the later ones use up the allowance."""

    n_rows: int
    n_columns: float
    deadline: float
    entries: float
    slowness: float  # the seconds that have been taken, over those of `tree_cost`

    def _shares(self, sizes: np.ndarray) -> np.ndarray:
        """Of what is left, that one tree takes."""
        sizes = np.minimum(sizes, self.n_rows)
        seconds = self.slowness * self.n_rows * tree_cost(sizes, self.n_columns)
        left = max(self.deadline - time.monotonic(), 1e-9)
        return np.maximum(seconds / left, self.n_rows * sizes / max(self.entries, 1e-9))

    def leaf_size(self, done: list[int], n_allowed: int) -> int | None:
        """`done` counts each term's trees. None if not even the least tree can be paid for."""
        counts = np.arange(1, n_allowed + 1)
        n_balanced = (counts * self._shares(balanced_leaf(sum(done) + counts)) <= 1).sum()
        n_trees = max(1, done.count(0), n_balanced)
        if (shares := self._shares(LEAF_SIZES))[0] > 1:
            return None
        return int(LEAF_SIZES[max(0, (n_trees * shares <= 1).sum() - 1)])

    def warm_rounds(self, n_terms: int) -> int:
        share = n_terms * float(self._shares(np.array(WARM_LEAF)))
        return int(min(WARM_SHARE / max(share, 1e-9), MAX_WARM_ROUNDS))

    def can_pay(self, leaf_size: int) -> bool:
        return bool(self._shares(np.array(leaf_size)) <= 1)

    def spend(self, leaf_size: int, entries: float, seconds: float) -> None:
        expected = self.n_rows * float(tree_cost(min(leaf_size, self.n_rows), self.n_columns))
        self.entries -= entries
        self.slowness = (self.slowness + seconds / expected) / 2


class Rounds(NamedTuple):
    """How a cell is to be solved."""

    terms: Sequence[LeafTerm]
    allowance: Allowance
    seed: int
    slowness: float  # as first expected; see `_Pace`


def load_loops(engine: Engine) -> None:
    """Compile or load them now, so that this is not taken for the cost of a tree."""
    X = np.zeros((2, 2), np.float32)
    term = LeafTerm("rbf", np.arange(2), np.ones(2), 1.0)
    tree = Backfit(X, X, None).solve(engine, 0, term, grow(term.points(X), 2, seed=0)).tree
    Cell([term], X, [(0, Forest.of([tree.rounded()], [1.0]))]).sums(X, with_sizes=True, n_threads=1)


@dataclass
class _TermTrees:
    """The latest of one term's trees, and their shares in its value."""

    term: LeafTerm
    room: int
    trees: list[SolvedTree] = field(default_factory=list)
    shares: list[float] = field(default_factory=list)
    count: int = 0  # with those that have been dropped

    def take_over(self, forest: Forest) -> None:
        self.trees += forest.trees()
        self.shares += forest.shares.tolist()
        self.count = len(self.trees)

    def add(self, tree: SolvedTree, share: float) -> None:
        tree = tree.rounded() if coefficient_type(self.term) is np.int16 else tree
        self.trees = [*self.trees, tree][-self.room :]
        self.shares = [*(each * (1 - share) for each in self.shares), share][-self.room :]
        self.count += 1

    def pack(self) -> Forest:
        """It lets go of the trees, so that only one term's are ever held twice."""
        trees = self.trees
        self.trees = []
        return Forest.of(trees, [share / sum(self.shares) for share in self.shares])


@dataclass
class _Turns:
    """Gives the terms their turns at one cell's residuals, and pays for each."""

    engine: Engine
    state: Backfit
    terms: Sequence[LeafTerm]
    pace: _Pace
    rng: np.random.Generator
    n_taken: int
    entries: float = 0.0

    def take(self, most: int, leaf_size: int) -> Iterator[Update]:
        """Up to one for each thread. The caller accepts each update before the next is solved."""
        began = time.monotonic()
        terms = self.terms
        threads = self.engine.threads
        numbers = [(self.n_taken + k) % len(terms) for k in range(min(most, threads))]
        seeds = self.rng.integers(2**31, size=len(numbers)).tolist()
        # A tree does not depend on the residuals, so each thread can grow one.
        jobs = [
            (terms[c].points(self.state.X), leaf_size, s)
            for c, s in zip(numbers, seeds, strict=True)
        ]
        partitions = map_each(lambda job: grow(*job), jobs, threads)
        growing = (time.monotonic() - began) / len(numbers)
        for c, partition in zip(numbers, partitions, strict=True):
            began = time.monotonic()
            term = terms[c]
            if len(terms) > 1:
                least = FIRST_RIDGE * 0.25 ** (self.n_taken // len(terms))
                term = term._replace(ridge=max(term.ridge, least))
            end_if_cancelled()
            yield self.state.solve(self.engine, c, term, partition)
            self.n_taken += 1
            spent = float((np.diff(partition.bounds) ** 2).sum())
            self.entries += spent
            self.pace.spend(leaf_size, spent, growing + time.monotonic() - began)
            if not self.pace.can_pay(leaf_size):
                return

    def warm_up(self) -> None:
        """Rounds whose trees are not kept, since each term still takes up the others' effects."""
        count = len(self.terms) * self.pace.warm_rounds(len(self.terms))
        while self.n_taken < count:
            for update in self.take(count - self.n_taken, WARM_LEAF):
                self.state.accept(update, share=1)


def solve_cell(
    engine: Engine, state: Backfit, rounds: Rounds, earlier: Cell | None = None
) -> tuple[Cell, float]:
    """The cell, and the entries that it took. Time to spare replaces its oldest trees."""
    terms = rounds.terms
    rng = np.random.default_rng(rounds.seed)
    n_columns = float(np.mean([len(term.columns) for term in terms]))
    deadline = time.monotonic() + rounds.allowance.seconds
    load_loops(engine)
    pace = _Pace(len(state.X), n_columns, deadline, rounds.allowance.entries, rounds.slowness)
    room = max(1, MAX_TREES // len(terms))
    trees = [_TermTrees(term, room) for term in terms]
    for c, forest in earlier.forests if earlier else ():
        trees[c].take_over(forest)
    turns = _Turns(engine, state, terms, pace, rng, sum(of_term.count for of_term in trees))

    def add_trees(most: int, leaf_size: int) -> None:
        for update in turns.take(most, leaf_size):
            of_term = trees[update.term]
            share = share_of_new_tree(of_term.count)
            state.accept(update, share)
            of_term.add(update.tree, share)

    with blas_threads(1):
        if earlier is None and len(terms) > 1:
            turns.warm_up()
        last = turns.n_taken + room * len(terms)
        while turns.n_taken < last:
            left = last - turns.n_taken
            size = pace.leaf_size([of_term.count for of_term in trees], left)
            if size is None:
                break
            add_trees(left, size)
        while deadline < math.inf and pace.can_pay(LARGEST_LEAF):
            add_trees(engine.threads, LARGEST_LEAF)
    forests = [(c, of_term.pack()) for c, of_term in enumerate(trees) if of_term.count]
    return Cell(terms, state.X, forests), turns.entries

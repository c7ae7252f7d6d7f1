"""Fitting a sum of terms to residuals, one tree of solved leaves at a time.

Each term in turn explains what the others leave. Its new tree is averaged with its earlier ones,
which smooths over the edges of their leaves.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from krr_dask.engines import Engine
from krr_dask.parts.leaves import LARGEST_RIDGE, MIN_RIDGE, SolvedTree, solve_leaves
from krr_dask.parts.trees import LeafTerm, Partition

# A term's k-th new tree gets the share 1/(1 + k/RECENCY). Later trees count for more than in a
# plain mean, since they were solved when the other terms were better known.
RECENCY = 1.5


class Update(NamedTuple):
    """A new tree for one term, and its values at the rows, with shape (targets, rows)."""

    term: int
    tree: SolvedTree
    fitted: np.ndarray


@dataclass
class Backfit:
    """Rows, and what each term explains of them so far. All is in float32."""

    X: np.ndarray
    residuals: np.ndarray  # (targets, rows): what no term explains
    weights: np.ndarray | None  # relative to the mean
    fitted: dict[int, np.ndarray] = field(default_factory=dict)  # by term, as `residuals`
    # Of what a leaf leaves unexplained: how far its equations may be from holding.
    tolerance: float = 0.02

    def targets_of(self, term: int) -> np.ndarray:
        return self.residuals + self.fitted[term] if term in self.fitted else self.residuals

    def solve(self, engine: Engine, number: int, term: LeafTerm, partition: Partition) -> Update:
        order = partition.order
        targets = self.targets_of(number).take(partition.order, axis=1)
        ridges = np.full(len(order), term.ridge, np.float32)
        if self.weights is not None:
            ridges /= self.weights.take(order)
        ridges = ridges.clip(MIN_RIDGE, LARGEST_RIDGE)
        leaves = term, term.points(self.X), partition, ridges, targets
        tree, in_order = solve_leaves(engine, *leaves, self.tolerance)
        fitted = np.empty_like(targets)
        fitted[:, order] = in_order
        return Update(number, tree, fitted)

    def accept(self, update: Update, share: float) -> None:
        fitted = self.fitted.setdefault(update.term, np.zeros_like(self.residuals))
        change = np.float32(share) * (update.fitted - fitted)
        fitted += change
        self.residuals = self.residuals - change


def relative_weights(weights: np.ndarray) -> np.ndarray:
    """Those that are about 1 on average, as float32."""
    return np.asarray(weights.clip(1e-20, 1e20), np.float32)


def share_of_new_tree(n_earlier: int) -> float:
    return 1 / (1 + n_earlier / RECENCY)

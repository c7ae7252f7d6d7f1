"""For hundreds of columns of one kind, such as a molecule's: kernels with one scale for all.

A scale for each column is then easily overfitted, and the columns' own units often say more.
"""

from __future__ import annotations

import logging
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.linalg

from krr_dask.data.sample import Sample
from krr_dask.data.survey import Survey, median_distance
from krr_dask.engines import Engine
from krr_dask.kernels import ALL_SHAPES, Kernel, PreparedKernel
from krr_dask.sparse_rows import Rows

logger = logging.getLogger("krr_dask")

MIN_COLUMNS = 64
MIN_ROWS, MAX_ROWS = 250, 12_000  # with more, a tiny alpha would make the solve slow
KNOWN_ROWS, MEDIAN_ROWS = 2_000, 256
MAX_DOUBLINGS = 4  # or halvings of a bandwidth, from the median distance
RIDGES = (1e-7, 1e-4, 1e-3, 1e-2, 1e-1, 1.0)  # times the kernel's fall between two rows
NEEDED_GAIN = 0.95  # of the learned kernel's held-out loss


class Plain(NamedTuple):
    """A kernel of the rows as they are, and its held-out loss."""

    kernel: Kernel
    alpha: float
    loss: float  # as a share of the targets' variance


@dataclass(frozen=True, eq=False)
class Race:
    """Kernels are solved on the `known` rows, and judged on the `asked` ones."""

    engine: Engine
    known: Sample
    asked: Sample
    data: Survey
    fit_intercept: bool

    @classmethod
    def of(cls, engine: Engine, data: Survey, fit_intercept: bool) -> Race | None:
        """None unless the table is wide, and of a size that is solved whole."""
        is_wide = np.count_nonzero(data.X.high > data.X.low) >= MIN_COLUMNS
        is_suited = is_wide and len(data.drawn) >= MIN_ROWS and data.n_rows <= MAX_ROWS
        if not (is_suited and data.row_split is None and data.y.variance.all()):
            return None
        asked, known = data.drawn[: data.n_held_out], data.drawn[data.n_held_out :][:KNOWN_ROWS]
        return cls(engine, known, asked, data, fit_intercept)

    def matrix(self, kernel: Kernel, features: Callable[[Rows], Rows] = lambda X: X) -> np.ndarray:
        """Between the known and then the asked rows, and the known ones."""
        X = features(np.concatenate([self.known.X, self.asked.X])).astype(np.float64)
        prepared, rows = PreparedKernel.near(kernel, X[:MEDIAN_ROWS]), self.engine.asarray(X)
        K = self.engine.matrix(prepared, rows, rows[: len(self.known)], "float64")
        return np.asarray(prepared.total * self.engine.to_host(K))

    def predictions(self, K: np.ndarray, alpha: float, y: np.ndarray) -> np.ndarray:
        """At the asked rows, from the known ones' y. Infinite, if the system has no factor."""
        count, weights = len(self.known), self.known.weights
        mean = np.average(y, 0, weights) * self.fit_intercept
        try:
            factor = scipy.linalg.cho_factor(K[:count] + np.diag(alpha / weights.clip(1e-100)))
        except np.linalg.LinAlgError:
            return np.full(self.asked.y.shape, np.inf)
        return np.asarray(mean + K[count:] @ scipy.linalg.cho_solve(factor, y - mean))

    def loss(self, predicted: np.ndarray) -> float:
        squares = np.average((self.asked.y - predicted) ** 2, 0, self.asked.weights)
        return float(np.mean(squares / self.data.y.scale**2))

    def _trial(self, name: str, width: np.ndarray | float, alpha: float | None) -> Plain:
        """With the best ridge, unless `alpha` gives it."""
        K = self.matrix(kernel := Kernel(name, width))
        unit = (abs(K.diagonal().mean() - K.mean()) or 1) * self.known.weights.mean()
        alphas = [float(unit * share) for share in RIDGES] if alpha is None else [alpha]
        found = (Plain(kernel, a, self.loss(self.predictions(K, a, self.known.y))) for a in alphas)
        return min(found, key=lambda plain: plain.loss)

    def _best_of_shape(self, name: str, alpha: float | None) -> Plain:
        """In the better units, the bandwidth is halved, or else doubled, while that helps."""
        if not ALL_SHAPES[name].is_stationary:
            return self._trial(name, 1.0, alpha)
        sample, norm = self.known.X[:MEDIAN_ROWS], ALL_SHAPES[name].norm
        widths = [u * (median_distance(sample, norm, u) or 1) for u in (1.0, self.data.X.scale)]
        trials = ((self._trial(name, width, alpha), width) for width in widths)
        first, width = min(trials, key=lambda pair: pair[0].loss)
        best = first
        for factor in (0.5, 2.0):
            for count in range(1, 1 + MAX_DOUBLINGS * (best is first)):
                if (other := self._trial(name, width * factor**count, alpha)).loss >= best.loss:
                    break
                best = other
        return best

    def winner(self, alpha: float | None) -> Plain:
        """Tanimoto runs for counts and bits, and a linear kernel for sparse rows such as words."""
        names = ["laplacian", "rbf"]
        names += ["tanimoto"] * bool(self.data.X.low.min() >= 0)
        names += ["linear"] * self.data.chunks[0].X.is_sparse
        return min((self._best_of_shape(name, alpha) for name in names), key=lambda p: p.loss)

    def best_plain(self, alpha: float | None, learned_loss: float) -> Plain | None:
        """The winner, if it clearly beats a learned kernel that has this loss."""
        best = self.winner(alpha)
        logger.info(
            "One scale leaves %.3g of the variance, and learning %.3g.", best.loss, learned_loss
        )
        return best if best.loss < NEEDED_GAIN * learned_loss else None

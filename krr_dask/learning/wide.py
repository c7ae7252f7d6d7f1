"""For hundreds of columns of one kind, such as a molecule's: kernels with one scale for all.

A scale for each column is then easily overfitted, and the columns' own units often say more.
"""

from __future__ import annotations

import time
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from krr_dask.data.sample import MIN_HELD_OUT, Sample
from krr_dask.data.survey import Survey, median_distance
from krr_dask.engines import Array, Engine
from krr_dask.features.feature_map import FeatureMap
from krr_dask.kernels import ALL_SHAPES, Kernel, PreparedKernel
from krr_dask.learning.request import Effort, Learned, Request
from krr_dask.solver.direct import DirectSolve

# For a dense table to get them:
MIN_COLUMNS = 64
MIN_ROWS = 250
MAX_ROWS = 12_000  # with more, a tiny alpha would make the solve slow

MIN_SPARSE_RIDGE = 1e-8  # for each of more than `MAX_ROWS` sparse rows, for the same reason
KNOWN_ROWS = 2_000
MEDIAN_ROWS = 256
FOLDS = 5  # of groups, of which one is asked
MAX_DOUBLINGS = 4  # or halvings of a bandwidth, from the median distance
RIDGES = (1e-7, 1e-4, 1e-3, 1e-2, 1e-1, 1.0)  # times the kernel's fall between two rows


def is_wide(data: Survey) -> bool:
    """Whether a dense table is wide, and its plain kernels can be judged on its held-out rows."""
    return bool(
        np.count_nonzero(data.X.high > data.X.low) >= MIN_COLUMNS
        and len(data.drawn) >= MIN_ROWS
        and data.n_rows <= MAX_ROWS
        and data.row_split is None
        and data.y.variance.all()
    )


class Plain(NamedTuple):
    """A kernel of the rows as they are, and its held-out loss."""

    kernel: Kernel
    alpha: float
    loss: float  # as a share of the targets' variance


class _Matrices(NamedTuple):
    """A kernel's, on the engine's device, and divided by `total`."""

    known: Array  # between the known rows
    asked: Array  # from the asked rows to the known ones
    total: float


@dataclass(eq=False)
class PlainKernels:
    """Kernels are solved on the `known` rows, and judged on the `asked` ones."""

    engine: Engine
    data: Survey
    request: Request
    known: Sample
    asked: Sample
    deadline: float  # after which only what has been tried is compared
    timed_out: bool = False

    @classmethod
    def of(cls, data: Survey, request: Request, effort: Effort) -> PlainKernels:
        known = data.drawn[data.n_held_out :]
        asked = data.drawn[: min(data.n_held_out, MIN_HELD_OUT)]
        if data.row_split is not None:
            folds = data.row_split.folds(data.drawn, FOLDS, MIN_HELD_OUT)
            if folds:
                known, asked = folds[0]
        deadline = time.monotonic() + effort.seconds
        return cls(effort.engine, data, request, known[:KNOWN_ROWS], asked, deadline)

    def best(self) -> Plain:
        """Tanimoto runs for counts and bits, and a linear kernel for sparse rows such as words."""
        others = ["rbf"]
        if self.data.X.low.min() >= 0:
            others.append("tanimoto")
        if self.data.chunks[0].X.is_sparse:
            others.append("linear")
        best = self._best_of_shape("laplacian")
        for name in others:
            if not self._is_late():
                best = min(best, self._best_of_shape(name), key=_loss)
        return self._quick_to_solve(best)

    def loss_of(self, learned: Learned) -> float:
        """On the same rows as the plain kernels'."""
        matrices = self._matrices(learned.kernel, learned.mapping)
        if learned.link is None:
            return self._loss(self._predictions(matrices, learned.alpha, self.known.y))
        fitted = self._predictions(matrices, learned.alpha, learned.link.fitted(self.known.y))
        return self._loss(learned.link.mean(fitted))

    def _is_late(self) -> bool:
        """Ask only where being late leaves work out."""
        if time.monotonic() > self.deadline:
            self.timed_out = True
        return self.timed_out

    def _best_of_shape(self, name: str) -> Plain:
        """In the better units, the bandwidth is halved, or else doubled, while that helps."""
        shape = ALL_SHAPES[name]
        if not shape.is_stationary:
            return self._trial(name, 1.0)
        starts = []
        for units in (1.0, self.data.X.scale):
            bandwidth = units * (
                median_distance(self.known.X[:MEDIAN_ROWS], shape.norm, units) or 1
            )
            starts.append((self._trial(name, bandwidth), bandwidth))
        first, bandwidth = min(starts, key=lambda start: start[0].loss)
        halved = self._walk(first, bandwidth, 0.5)
        if halved is not first:
            return halved  # halving helped, so don't try doubling
        return self._walk(first, bandwidth, 2.0)

    def _walk(self, best: Plain, bandwidth: np.ndarray | float, factor: float) -> Plain:
        for n_steps in range(1, MAX_DOUBLINGS + 1):
            if self._is_late():
                break
            other = self._trial(best.kernel.name, bandwidth * factor**n_steps)
            if other.loss >= best.loss:
                break
            best = other
        return best

    def _trial(self, name: str, bandwidth: np.ndarray | float) -> Plain:
        """With the best alpha, unless the request gives one."""
        kernel = Kernel(name, bandwidth)
        matrices = self._matrices(kernel)
        trials = [
            Plain(kernel, alpha, self._loss(self._predictions(matrices, alpha, self.known.y)))
            for alpha in self._alphas(matrices)
        ]
        return min(trials, key=_loss)

    def _alphas(self, matrices: _Matrices) -> list[float]:
        if self.request.alpha is not None:
            return [self.request.alpha]
        known, asked, total = matrices
        mean = float(known.sum() + asked.sum()) / (len(known) + len(asked)) / len(known)
        fall = total * abs(float(known.diagonal().mean()) - mean)
        unit = (fall or 1) * self.known.weights.mean()
        return [float(unit * share) for share in RIDGES]

    def _quick_to_solve(self, plain: Plain) -> Plain:
        data = self.data
        if self.request.alpha is not None or data.n_rows <= MAX_ROWS:
            return plain
        prepared = PreparedKernel.near(plain.kernel, data.sample).for_rows_like(data.sample)
        diagonal = prepared.total * prepared.diagonal_at(self.known.X).mean()
        min_alpha = float(MIN_SPARSE_RIDGE * data.X.weight * diagonal)
        return plain._replace(alpha=max(plain.alpha, min_alpha))

    def _matrices(self, kernel: Kernel, mapping: FeatureMap | None = None) -> _Matrices:
        X = np.concatenate([self.known.X, self.asked.X])
        if mapping is not None:
            X = mapping(X)
        X = X.astype(np.float64)
        prepared = PreparedKernel.near(kernel, X[:MEDIAN_ROWS])
        rows = self.engine.asarray(X)
        n_known = len(self.known)
        K = self.engine.matrix(prepared, rows, rows[:n_known], "float64")
        return _Matrices(K[:n_known], K[n_known:], prepared.total)

    def _predictions(self, matrices: _Matrices, alpha: float, y: np.ndarray) -> np.ndarray:
        """At the asked rows, from the known ones' y."""
        engine = self.engine
        weights = self.known.weights
        mean = np.average(y, 0, weights) if self.request.fit_intercept else 0.0

        def copy() -> Array:
            return engine.xp.asarray(matrices.known, copy=True)

        solve = DirectSolve.of_matrix(engine, copy, weights, alpha, matrices.total)
        coefficients = engine.asarray(solve.coefficients(y - mean))
        return np.asarray(mean + matrices.total * engine.to_host(matrices.asked @ coefficients))

    def _loss(self, predicted: np.ndarray) -> float:
        squares = np.average((self.asked.y - predicted) ** 2, 0, self.asked.weights)
        return float(np.mean(squares / self.data.y.scale**2))


def _loss(plain: Plain) -> float:
    return plain.loss

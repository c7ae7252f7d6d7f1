"""Newton's method for a kernel model under any loss, where each step is a weighted solve.

It minimizes Σ s·deviance(y, offsets + b + f) + α·wᵀf, with f = Kw and sample weights s. With W the
rows' weighted curvatures and G = s·pulls − αw, a step solves (K + α/W)δ = G/W. W need only be near
the curvatures, and the solve only rough, so classes can share it and a factor can be used again.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from krr_dask.losses import Loss
from krr_dask.solver.direct import DirectSolve

MIN_CURVATURE = 0.01  # of the mean, or a row that is sure and wrong would swamp a solve's target
FULL_STEP_GAIN = 0.5  # of the residual. A whole step that leaves no more is taken as it is.
KEPT_MOVES = 3
MAX_HALVINGS = 40
ROUNDING = 1e-13  # of the objective


class Point(NamedTuple):
    """A model, or a move from one to another."""

    coefficients: np.ndarray  # w, with shape (rows, targets)
    values: np.ndarray  # Kw
    intercept: np.ndarray

    def moved(self, moves: Sequence[Point], shares: Sequence[float]) -> Point:
        pairs = list(zip(moves, shares, strict=True))
        return Point(*(self[k] + sum(share * move[k] for move, share in pairs) for k in range(3)))


@dataclass(eq=False)
class Newton:
    """It starts from w = 0. Solve for its `right_side`, and give the solution to `step`."""

    loss: Loss
    y: np.ndarray
    weights: np.ndarray
    alpha: float
    offsets: np.ndarray | float
    intercept: np.ndarray | None = None  # to start from, if one is to be fitted

    def __post_init__(self) -> None:
        zeros = np.zeros(self.y.shape)
        intercept = np.zeros(self.y.shape[1]) if self.intercept is None else self.intercept
        self.point = Point(zeros, zeros, intercept)
        self._last_moves: list[Point] = []
        self._gradient = self._gradient_at(self.point)
        # Targets that a constant fits leave nothing but rounding, which no step can lower.
        rounding = 1e-6 * self._norm(self.weights[:, None] * self.curvatures()[:, None])
        self._first_norm = max(self._norm(self._gradient), rounding, 1e-300)

    @property
    def residual(self) -> float:
        """‖G/√s‖ as a share of its first value. For the squared error, that is the solver's."""
        return self._norm(self._gradient) / self._first_norm

    def go_to(self, point: Point) -> None:
        self.point = point
        self._gradient = self._gradient_at(point)

    def curvatures(self) -> np.ndarray:
        return self.loss.curvatures(self.y, self._fitted(self.point))

    def solve_weights(self) -> np.ndarray:
        """W."""
        curvatures = self.curvatures()
        least = MIN_CURVATURE * np.average(curvatures, weights=self.weights)
        return np.asarray(self.weights * curvatures.clip(max(least, 1e-100)))

    def right_side(self, solve_weights: np.ndarray) -> np.ndarray:
        """G/W, and then for an intercept a column of ones."""
        side = self._gradient / np.where(solve_weights > 0, solve_weights, np.inf)[:, None]
        return side if self.intercept is None else np.c_[side, np.ones(len(side))]

    def step(self, solved: np.ndarray, images: np.ndarray) -> None:
        """`images` are K times the `solved` columns."""
        n_targets = self.y.shape[1]
        move = Point(solved[:, :n_targets], images[:, :n_targets], np.zeros(n_targets))
        if self.intercept is not None:  # at whose best value the coefficients add up to 0
            shift = (self.point.coefficients + move.coefficients).sum(axis=0) / solved[:, -1].sum()
            coefficients = move.coefficients - solved[:, -1:] * shift
            move = Point(coefficients, move.values - images[:, -1:] * shift, shift)

        before = self.point
        whole = before.moved([move], [1.0])
        gradient = self._gradient_at(whole)
        if self._norm(gradient) <= FULL_STEP_GAIN * self._norm(self._gradient):
            self.point = whole
            self._gradient = gradient
        else:
            self.go_to(self._best_among([move, *self._last_moves]))
        self._last_moves = [self.point.moved([before], [-1.0]), *self._last_moves][:KEPT_MOVES]

    def _best_among(self, moves: Sequence[Point]) -> Point:
        """With the last moves among them, this is a step of conjugate gradients."""
        fitted = self._fitted(self.point)
        weights = self.weights[:, None]
        changes = [move.values + move.intercept for move in moves]
        pulls = self._gradient + self.alpha * self.point.coefficients
        slopes = [
            np.vdot(self._gradient, move.values) + pulls.sum(axis=0) @ move.intercept
            for move in moves
        ]
        hessian = np.empty((len(moves), len(moves)))
        for i, move in enumerate(moves):
            bent = weights * self.loss.bent(self.y, fitted, changes[i])
            for j, other in enumerate(moves):
                penalty = self.alpha * np.vdot(move.coefficients, other.values)
                hessian[i, j] = np.vdot(bent, changes[j]) + penalty
        sizes = np.sqrt(np.abs(hessian.diagonal())).clip(1e-150)  # which differ by powers of ten
        scaled = hessian / sizes / sizes[:, None]
        shares = np.linalg.lstsq(scaled, slopes / sizes, rcond=1e-10)[0] / sizes

        highest = (1 + ROUNDING) * self._objective(self.point)
        for _ in range(MAX_HALVINGS):
            point = self.point.moved(moves, shares.tolist())
            if self._objective(point) <= highest:
                return point
            shares /= 2
        return self.point

    def _fitted(self, point: Point) -> np.ndarray:
        return np.asarray(self.offsets + point.intercept + point.values)

    def _gradient_at(self, point: Point) -> np.ndarray:
        pulls = self.weights[:, None] * self.loss.pulls(self.y, self._fitted(point))
        return np.asarray(pulls - self.alpha * point.coefficients)

    def _objective(self, point: Point) -> float:
        deviance = self.weights @ self.loss.deviances(self.y, self._fitted(point))
        return float(deviance + self.alpha * np.vdot(point.coefficients, point.values))

    def _norm(self, gradient: np.ndarray) -> float:
        scaled = gradient / np.sqrt(np.where(self.weights > 0, self.weights, np.inf))[:, None]
        return math.sqrt(np.vdot(scaled, scaled))


STEPS_A_FACTOR = 4  # at least. A factor takes as long as some tens of steps.
STALE_WEIGHTS = 0.3  # the share by which W may be off, before another factor is worth making


@dataclass
class FactoredSteps:
    """Takes steps with a factor of K + α/W, which is made again once W has moved far."""

    factor_for: Callable[[np.ndarray], DirectSolve]
    max_factors: float = math.inf

    def __post_init__(self) -> None:
        self.n_factors = 0
        self._n_steps = 0
        self._factor: DirectSolve | None = None
        self._weights = np.empty(0)

    def take(self, newton: Newton) -> None:
        if self._factor is None or self._is_stale(newton):
            self._factor = None  # which frees its memory for the next
            self._weights = newton.solve_weights()
            self._factor = self.factor_for(self._weights)
            self.n_factors += 1
            self._n_steps = 0
        side = newton.right_side(self._weights)
        solved = self._factor.coefficients(side).astype(np.float64)
        solved[self._weights == 0] = 0
        newton.step(solved, side - self._factor.scale * self._factor.ridges[:, None] * solved)
        self._n_steps += 1

    def run(self, newton: Newton, tol: float, max_steps: int) -> np.ndarray:
        """The coefficients."""
        for _ in range(max_steps):
            if newton.residual <= tol:
                break
            self.take(newton)
        return newton.point.coefficients

    def keep_leading(self, count: int) -> None:
        """The next steps are for the first rows alone, with a corner of the same factor."""
        if self._factor is not None:
            self._factor = self._factor.leading(count)
            self._weights = self._weights[:count]

    def _is_stale(self, newton: Newton) -> bool:
        if self._n_steps < STEPS_A_FACTOR or self.n_factors >= self.max_factors:
            return False
        is_used = self._weights > 0
        logs = np.log(newton.solve_weights()[is_used] / self._weights[is_used])
        return bool(np.sqrt(np.mean(logs**2)) > STALE_WEIGHTS)

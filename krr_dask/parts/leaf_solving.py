"""Solving leaves with the whole kernel: small ones by a factor, and large ones by ASkotch."""

from __future__ import annotations

import math
import time
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from krr_dask.cluster.client import end_if_cancelled, local_threads
from krr_dask.data.sample import Sample
from krr_dask.engines import Engine, dense_engine
from krr_dask.engines.threads import blas_threads
from krr_dask.kernels import Kernel, PreparedKernel
from krr_dask.kernels.prepared import centre_of
from krr_dask.losses import Loss
from krr_dask.once import Once
from krr_dask.shards.capacity import Capacity, describe_workers
from krr_dask.shards.dealing import assign_rows, load
from krr_dask.shards.opening import LocalShards
from krr_dask.shards.shard import Scaling
from krr_dask.solver.direct import DirectSolve, factor_precision
from krr_dask.solver.loop import Solve
from krr_dask.solver.newton import FactoredSteps, Newton
from krr_dask.solver.residual import first_precision
from krr_dask.solver.settings import resolve
from krr_dask.solver.state import Progress
from krr_dask.solver.system import System
from krr_dask.sparse_rows import Rows

SAMPLE_ROWS = 1024  # that place the kernel
TOL = 0.06  # of ASkotch, as a share of what the trend has left. The trees' mean hides the rest.
MAX_PASSES = 12
USUAL_PASSES = 8  # that such a solve takes, in the time of bare products
NEWTON_TOL = 0.03
NEWTON_SOLVES = 3  # by ASkotch, at most
NEWTON_STEPS = 8  # with one factor, at most
NEWTON_COST = 1.5  # of those, in factors
OVERHEAD_ENTRIES = 400  # for each row of a tree: cutting, gathering, and the calls for its leaf
EARLY_SHARES = 0.1, 0.4  # of the time, between which the leaves' pace is judged
LEAF_ROWS = np.geomspace(32, 2**21, 129).round().astype(int)


class LeafCosts(NamedTuple):
    """What one row costs in one tree, in entries of the kernel."""

    entry_flops: float  # of a factorization, that take as long as one entry
    max_factored: int  # rows
    max_rows: float = math.inf  # in a leaf, that are of use
    needs_newton: bool = False

    def row_entries(self, leaf_rows: int) -> float:
        if leaf_rows > self.max_factored:
            return USUAL_PASSES * leaf_rows * (NEWTON_SOLVES if self.needs_newton else 1)
        entries = OVERHEAD_ENTRIES + leaf_rows * (0.5 + leaf_rows / (3 * self.entry_flops))
        return entries * (NEWTON_COST if self.needs_newton else 1)

    def largest_leaf(self, row_entries: float) -> int:
        """That so many pay for, or 0."""
        allowed = LEAF_ROWS[self.max_rows >= LEAF_ROWS].tolist()
        return max((size for size in allowed if self.row_entries(size) <= row_entries), default=0)


class LeafLoss(NamedTuple):
    """What Newton steps need of some rows, beside the first step's targets and weights."""

    loss: Loss
    weights: np.ndarray
    y: np.ndarray
    trend: np.ndarray
    y_unit: np.ndarray  # of the coefficients that they are to give

    @classmethod
    def of(cls, loss: Loss, packed: np.ndarray, y_unit: np.ndarray) -> LeafLoss:
        """From the columns that `pack` gives."""
        y, trend = np.hsplit(packed[:, 1:], 2)
        return cls(loss, packed[:, 0], y, trend, y_unit)

    @staticmethod
    def pack(weights: np.ndarray, y: np.ndarray, trend: np.ndarray) -> np.ndarray:
        return np.asarray(np.c_[weights, y, trend])

    def coefficients(self, newton: Newton, n_rows: int) -> np.ndarray:
        """With zeros for the rows that it lacks."""
        found = (newton.point.coefficients / self.y_unit).astype(np.float32)
        return np.pad(found, [(0, n_rows - len(found)), (0, 0)])

    def newton(self, numbers: np.ndarray, alpha: float) -> Newton:
        return Newton(self.loss, self.y[numbers], self.weights[numbers], alpha, self.trend[numbers])


class LeafSolution(NamedTuple):
    """Coefficients, with shape (rows, targets)."""

    final: np.ndarray
    judged: np.ndarray  # without the held-out rows, which have zeros

    @classmethod
    def zeros(cls, shape: tuple[int, ...]) -> LeafSolution:
        return cls(np.zeros(shape, np.float32), np.zeros(shape, np.float32))


@dataclass
class _Clock:
    """Ends some leaves' solves at the deadline, or early on if their pace can't meet it.

    There is then still time for smaller ones.
    """

    n_leaves: int
    deadline: float
    began: float
    n_done: int = 0

    def is_too_late(self) -> bool:
        now = time.monotonic()
        if now > self.deadline:
            return True
        spent = (now - self.began) / (self.deadline - self.began)
        is_early = EARLY_SHARES[0] < spent < EARLY_SHARES[1]
        return is_early and 0 < self.n_done < spent * self.n_leaves


@dataclass(frozen=True, eq=False)
class LeafSolver:
    """Solves leaves among some rows, on this process's device. Their y is what the trend leaves.

    The last rows may be held out. One factor then gives a leaf's solution without them, for them to
    judge, and with them. ASkotch would need a second solve for that, so it leaves them out of both.
    """

    engine_name: str
    given_kernel: Kernel
    alpha: float
    rows: Sample
    max_factored: int
    memory: int  # bytes, for the solver's blocks
    n_held_out: int = 0
    loss: LeafLoss | None = None  # unless it is the squared error
    # Once for all the leaves: timing a GPU can take as long as solving one of them.
    _described: Once[list[Capacity]] = field(default_factory=Once, init=False, repr=False)

    @cached_property
    def engine(self) -> Engine:
        return dense_engine(self.engine_name, local_threads())

    @cached_property
    def kernel(self) -> PreparedKernel:
        X = self.rows.X
        sample = X[np.arange(0, len(X), len(X) // SAMPLE_ROWS + 1)]
        kernel = PreparedKernel.around(self.given_kernel, 1, centre_of(sample), X.min(0), X.max(0))
        return kernel.for_rows_like(sample)

    def solve(self, leaves: Sequence[np.ndarray], deadline: float) -> list[LeafSolution | None]:
        """Each is given by its rows' ascending numbers. None for those that time ran out for."""
        clock = _Clock(len(leaves), deadline, began=time.monotonic())

        def in_time(numbers: np.ndarray) -> LeafSolution | None:
            end_if_cancelled()
            if clock.is_too_late():
                return None
            solution = self._solution(numbers, are_small, deadline)
            clock.n_done += 1
            return solution

        are_small = max(map(len, leaves)) <= self.max_factored
        with blas_threads(1):
            return self.engine.map(in_time, leaves) if are_small else list(map(in_time, leaves))

    def _solution(self, numbers: np.ndarray, is_small: bool, deadline: float) -> LeafSolution:
        leaf = self.rows[numbers]
        n_free = int(numbers.searchsorted(len(self.rows) - self.n_held_out))
        if not n_free:
            return LeafSolution.zeros(leaf.y.shape)
        if self.loss is not None and is_small:
            return self._by_factored_steps(self.loss, numbers, n_free)
        if self.loss is not None:
            newton = self.loss.newton(numbers[:n_free], self.alpha)
            self._iterate_steps(newton, leaf[:n_free], deadline)
            coefficients = self.loss.coefficients(newton, len(leaf))
            return LeafSolution(coefficients, coefficients)
        if is_small:
            return self._factored(leaf, n_free)
        coefficients, _ = self._iterated(leaf[:n_free], deadline)
        coefficients = np.pad(coefficients, [(0, len(leaf) - n_free), (0, 0)])
        return LeafSolution(coefficients, coefficients)

    def _by_factored_steps(self, loss: LeafLoss, numbers: np.ndarray, n_free: int) -> LeafSolution:
        factor_for = partial(self._factor, self.rows.X[numbers], tol=NEWTON_TOL)
        steps = FactoredSteps(factor_for, max_factors=1)

        def solved(count: int) -> np.ndarray:
            newton = loss.newton(numbers[:count], self.alpha)
            steps.run(newton, NEWTON_TOL, NEWTON_STEPS)
            return loss.coefficients(newton, len(numbers))

        final = solved(len(numbers))
        if n_free == len(numbers):
            return LeafSolution(final, final)
        steps.keep_leading(n_free)
        return LeafSolution(final, solved(n_free))

    def _iterate_steps(self, newton: Newton, leaf: Sample, deadline: float) -> None:
        for _ in range(NEWTON_SOLVES):
            weights = newton.solve_weights()
            step = replace(leaf, y=newton.right_side(weights), weights=weights)
            newton.step(*self._iterated(step, deadline))
            if newton.residual <= NEWTON_TOL or time.monotonic() > deadline:
                break

    def _factor(self, X: Rows, weights: np.ndarray, tol: float = 1.0) -> DirectSolve:
        kernel = self.kernel
        diagonal = kernel.total * kernel.diagonal_at(X).max()
        precision = factor_precision(self.alpha / weights.max(), diagonal, len(X), tol)
        return DirectSolve.of_rows(self.engine, kernel, X, weights, self.alpha, precision)

    def _factored(self, leaf: Sample, n_free: int) -> LeafSolution:
        direct = self._factor(leaf.X, leaf.weights)
        precision = direct.precision
        final = direct.coefficients(leaf.y).astype(precision)
        if n_free == len(leaf):
            return LeafSolution(final, final)
        return LeafSolution(final, direct.leading_coefficients(leaf.y, n_free).astype(precision))

    def _iterated(self, leaf: Sample, deadline: float) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients, and K times them."""
        from krr_dask.solver.options import ASkotch  # which loads scikit-learn

        n_targets = leaf.y.shape[1]
        largest_weight = float(leaf.weights.max())
        weight_unit = largest_weight * self.kernel.total
        system = System(self.kernel, len(leaf), n_targets, (self.alpha / weight_unit,), weight_unit)
        scaling = Scaling(np.zeros(n_targets), np.ones(n_targets), largest_weight)
        chunks = [leaf.as_chunk(is_weighted=bool(np.ptp(leaf.weights)))]

        with closing(LocalShards(self.kernel, self.engine_name, local_threads())) as shards:
            precision = first_precision("auto", system)
            describe = partial(describe_workers, shards, len(leaf), n_targets, precision)
            (worker,) = self._described.get(describe, variant=precision)
            workers = [replace(worker, budget=min(worker.budget, self.memory))]
            settings = resolve(ASkotch(), system, workers, MAX_PASSES, None)
            parts = assign_rows(workers, chunks, settings.needs(system, 1), is_remote=False)
            load(shards, parts, scaling)
            progress = Progress(seed=int(leaf.rows[0]))
            solve = Solve(shards, system, settings.within(parts), progress, TOL, "auto", None)
            for _ in solve.run(may_refine=lambda: False, stop=lambda: False):
                end_if_cancelled()
                if progress.passes >= MAX_PASSES or time.monotonic() > deadline:
                    break
            coefficients = solve.download("w") / self.kernel.total
            residuals = solve.download("r") / np.sqrt(leaf.weights / largest_weight)[:, None]
            solve.finish()
        return coefficients, leaf.y - residuals - self.alpha / leaf.weights[:, None] * coefficients

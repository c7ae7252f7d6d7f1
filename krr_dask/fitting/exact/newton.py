"""The exact solution under a loss other than the squared error, by Newton steps.

A small table's steps share a factor on the driver. Otherwise each is a warm-started solve by
ASkotch, which has the workers, the snapshots and the checkpoints of any other.
"""

from __future__ import annotations

import math
from contextlib import closing
from dataclasses import dataclass, replace

import numpy as np

from krr_dask import config
from krr_dask.data.chunks import read_all, to_numpy
from krr_dask.engines import dense_engine
from krr_dask.engines.threads import available_cores
from krr_dask.fitting.controls import Controls
from krr_dask.fitting.exact.progress_bar import ProgressBar
from krr_dask.fitting.exact.training import train
from krr_dask.fitting.outcome import Interim, Outcome, Watcher
from krr_dask.fitting.problem import Problem
from krr_dask.formats.checkpoint import NEWTON_STEPS, Checkpoint
from krr_dask.model.submodel import Submodel
from krr_dask.solver.direct import DirectSolve, factor_precision
from krr_dask.solver.newton import STEPS_A_FACTOR, FactoredSteps, Newton, Point
from krr_dask.solver.settings import has_default_steps
from krr_dask.solver.state import Progress, Snapshot

FORCING = 0.05  # of the gradient, that a step's solve may leave
# Classes share a bound on their curvatures. Steps with less than it move the rare ones.
CLASS_SCALES = [0.5, 0.05, 0.005]
PATIENCE = 30  # steps in which the residual must halve
DRIFT = 1e-4  # of the residual when the values were last measured, at which they are again


def _weights(problem: Problem) -> np.ndarray:
    given = [chunk.weight for chunk in problem.chunks if chunk.weight]
    if not given:
        return np.ones(problem.system.n_rows)
    return to_numpy(read_all(given))[:, 0].astype(np.float64)


def _precision_for(problem: Problem, controls: Controls, weights: np.ndarray) -> str:
    """That `tol` calls for."""
    if controls.precision != "auto":
        return controls.precision
    kernel = problem.system.kernel
    diagonal = kernel.total * kernel.diagonal_at(problem.calibration_rows.X).max()
    return factor_precision(problem.alpha / weights.max(), diagonal, len(weights), controls.tol)


class _ByFactors:
    """Each factor counts as a pass."""

    def __init__(self, problem: Problem, controls: Controls, progress: Progress) -> None:
        kernel = problem.system.kernel
        X = to_numpy(read_all([chunk.X for chunk in problem.chunks]))
        engine = dense_engine(controls.engine, available_cores())

        def factor_for(weights: np.ndarray) -> DirectSolve:
            progress.precision = _precision_for(problem, controls, weights)
            progress.passes += 1
            return DirectSolve.of_rows(
                engine, kernel, X, weights, problem.alpha, progress.precision
            )

        self.take = FactoredSteps(factor_for).take


@dataclass
class _ByASkotch:
    """Each step's solve is rough, and in float32 if it can be."""

    problem: Problem
    controls: Controls
    progress: Progress
    checkpoint: Checkpoint | None
    of_ones: np.ndarray | None = None  # the last solution for the intercept's column
    residual_when_measured: float = 1.0

    def take(self, newton: Newton) -> None:
        n_targets = newton.y.shape[1]
        scales = CLASS_SCALES if n_targets > 1 else [1.0]
        weights = scales[self.progress.steps % len(scales)] * newton.solve_weights()
        sides = newton.right_side(weights)
        start = np.zeros(sides.shape)
        if self.of_ones is not None:
            start[:, n_targets:] = self.of_ones
        solved, images = self.solve(sides, weights, start, FORCING)
        self.of_ones = solved[:, n_targets:]
        newton.step(solved, images)

        is_due = newton.residual <= max(self.controls.tol, DRIFT * self.residual_when_measured)
        if is_due and _precision_for(self.problem, self.controls, weights) == "float64":
            self.measure(newton, newton.point.coefficients, newton.point.intercept, "float64")

    def measure(
        self, newton: Newton, coefficients: np.ndarray, intercept: np.ndarray, precision: str
    ) -> None:
        """Go to these coefficients, with values that no earlier step's rounding is in."""
        weights = newton.solve_weights()
        sides = newton.point.values + self._ridges(weights) * coefficients
        measuring = replace(self, controls=replace(self.controls, precision=precision))
        measuring.checkpoint = None
        newton.go_to(Point(*measuring.solve(sides, weights, coefficients, math.inf), intercept))
        self.residual_when_measured = newton.residual

    def solve(
        self, sides: np.ndarray, weights: np.ndarray, start: np.ndarray, tol: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients, and K times them."""
        max_passes = max(self.controls.max_passes - self.progress.passes, 1)
        controls = replace(self.controls, tol=tol, max_passes=max_passes, verbose=False)
        checkpoint = self.checkpoint and Checkpoint(
            self.checkpoint.folder / NEWTON_STEPS / str(self.progress.steps),
            self.checkpoint.identity,
        )
        problem = self.problem.least_squares(sides, weights)
        warm = start if start.any() else None
        solved = train(problem, controls, checkpoint, warm=warm, wants_residuals=True)
        self.progress.passes += solved.progress.passes
        self.progress.precision = solved.progress.precision

        assert solved.residuals is not None
        roots = np.sqrt(np.where(weights > 0, weights / weights.max(), np.inf))[:, None]
        residuals = solved.residuals * problem.scaling.y_unit / roots
        return solved.coefficients, sides - residuals - self._ridges(weights) * solved.coefficients

    def _ridges(self, weights: np.ndarray) -> np.ndarray:
        return np.asarray(self.problem.alpha / np.where(weights > 0, weights, np.inf)[:, None])


class NewtonSolve:
    """One call's work, from a checkpoint, from an earlier model or from the best constant."""

    def __init__(self, problem: Problem, controls: Controls, checkpoint: Checkpoint | None) -> None:
        self._problem = problem
        self._controls = controls
        self._checkpoint = checkpoint
        y = problem.targets()
        intercept = problem.scaling.intercept if problem.fits_intercept else None
        self._newton = Newton(
            problem.loss, y, _weights(problem), problem.alpha, problem.trend_values(), intercept
        )
        self._progress = Progress(controls.seed, "float64")
        if checkpoint is not None and (found := checkpoint.read()):
            header, (coefficients, values) = found
            self._newton.go_to(Point(coefficients, values, np.array(header["intercept"])))
            self._progress = Progress(**header["progress"])
        self._earlier_seconds = self._progress.seconds
        self._checkpoint_due = controls.elapsed + config.seconds("checkpoint-interval")
        self._by_askotch = _ByASkotch(problem, controls, self._progress, checkpoint)

    def start_from(self, coefficients: np.ndarray, intercept: np.ndarray) -> None:
        """Unless it has resumed, or they fit worse than none. It takes a pass."""
        if self._progress.steps:
            return
        newton = self._newton
        cold = newton.point
        if not self._problem.fits_intercept:
            intercept = cold.intercept
        precision = _precision_for(self._problem, self._controls, newton.solve_weights())
        self._by_askotch.measure(newton, coefficients, intercept, precision)
        if not newton.residual < 1:
            newton.go_to(cold)

    def run(self, watcher: Watcher, survives_interrupt: bool) -> Outcome:
        try:
            ending = self._steps(watcher)
        except KeyboardInterrupt:
            if not (survives_interrupt and self._progress.steps):
                raise
            return Outcome([self._submodel()], self._progress, "interrupted")
        self._write()
        return Outcome([self._submodel()], self._progress, ending)

    def _steps(self, watcher: Watcher) -> str:
        controls = self._controls
        progress = self._progress
        is_small = len(self._newton.y) <= controls.thresholds.max_direct_rows
        is_factored = is_small and has_default_steps(controls.solver)
        steps = _ByFactors(self._problem, controls, progress) if is_factored else self._by_askotch
        # Even if its time is spent. A factor's first step may overshoot, and the next are cheap.
        min_steps = STEPS_A_FACTOR if is_factored else 1
        residuals = []  # of this call
        bar = ProgressBar(controls.verbose, controls.tol, controls.max_passes, controls.max_time)
        with closing(bar):
            while True:
                is_stopped = self._report(watcher)
                bar.update(progress, controls.elapsed)
                residuals.append(progress.residual)
                if ending := self._ending(residuals, is_stopped, min_steps):
                    return ending
                steps.take(self._newton)
                progress.steps += 1
                if not is_factored or controls.elapsed >= self._checkpoint_due:
                    self._write()

    def _ending(self, residuals: list[float], is_stopped: bool, min_steps: int) -> str | None:
        controls = self._controls
        if residuals[-1] <= controls.tol:
            return "converged"
        if is_stopped:
            return "watcher"
        if min(residuals[-PATIENCE:]) > min(residuals[:-PATIENCE], default=math.inf) / 2:
            return "stalled"
        if len(residuals) > min_steps and controls.time_left <= 0:
            return "max_time"
        if self._progress.steps and self._progress.passes + 1 > controls.max_passes:
            return "max_passes"
        return None

    def _report(self, watcher: Watcher) -> bool:
        """Returns whether the watcher asks to stop."""
        progress = self._progress
        progress.residual = self._newton.residual
        progress.seconds = self._earlier_seconds + self._controls.elapsed
        earlier = [entry for entry in progress.history if entry["step"] < progress.steps]
        if not progress.steps and progress.residual > self._controls.tol:
            return False
        progress.history = [*earlier, progress.entry()]
        live = self._submodel(is_lasting=False)
        return watcher(Interim(progress, [live], lambda: [self._submodel()]))

    def _submodel(self, *, is_lasting: bool = True) -> Submodel:
        """Its rows have the weights of a last step, from which their left-out errors follow."""
        newton = self._newton
        problem = self._problem.reweighted(newton.weights * newton.curvatures().clip(1e-100))
        problem = problem.with_intercept(newton.point.intercept)
        if is_lasting:
            return problem.submodel(newton.point.coefficients)
        return problem.with_expansion(problem.expansion(newton.point.coefficients))

    def _write(self) -> None:
        if self._checkpoint is None:
            return
        coefficients, values, intercept = self._newton.point
        snapshot = Snapshot(coefficients, values)
        self._checkpoint.write(snapshot, self._progress, intercept=intercept.tolist())
        self._checkpoint.discard(NEWTON_STEPS)
        self._checkpoint_due = self._controls.elapsed + config.seconds("checkpoint-interval")

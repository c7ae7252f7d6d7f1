"""From a survey of the rows to the problem that is solved."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

from krr_dask.data.survey import Survey
from krr_dask.fitting.choosing.choice import Choice, Notes, choose_once
from krr_dask.fitting.choosing.halving import Halving, narrowing, winner
from krr_dask.fitting.choosing.learned import is_learnable, learn_or_carry
from krr_dask.fitting.choosing.learned_kernel import LearnedKernel
from krr_dask.fitting.choosing.objective import choose_objective
from krr_dask.fitting.controls import Controls
from krr_dask.fitting.mapping import mapped_survey
from krr_dask.fitting.plan import Plan
from krr_dask.fitting.problem import Problem, build_problem
from krr_dask.fitting.spec import AUTO, Spec
from krr_dask.fitting.trend.solving import fit_steps
from krr_dask.fitting.trend.steps import steps_of
from krr_dask.fitting.warm_start import WarmStart
from krr_dask.fitting.working import Working
from krr_dask.losses import SQUARED_ERROR
from krr_dask.parts.trend import Trend

MIN_CALIBRATED = 50  # rows
FIRST_RIDGE = 0.3  # of the kernel's diagonal, from which such an alpha is searched for


class Chosen(NamedTuple):
    """The problem to solve, and what else came of choosing it."""

    problem: Problem
    data: Survey  # of the rows that the kernel applies to
    choice: Choice | None = None  # for a later fit to take over
    learned: LearnedKernel | None = None
    trials: Notes | None = None  # of a search

    @property
    def has_learned_scales(self) -> bool:
        """Whether the kernel says which columns matter. That of sparse rows has one scale."""
        return self.learned is not None and not self.data.chunks[0].X.is_sparse

    @property
    def tol(self) -> float:
        """A residual that is worth reaching, even if the user asks for less."""
        return math.inf if self.learned is None else self.learned.tol

    def suited_to(self, plan: Plan) -> Chosen:
        """With the trend that an exact solution was chosen to stand on. Parts fit their own."""
        has_trend = self.learned is not None and self.learned.has_trend
        if not (has_trend and plan.is_whole and self.problem.trend is None):
            return self
        return self._replace(problem=replace(self.problem, trend=_trend(self.data, self.problem)))


def choose(data: Survey, spec: Spec, controls: Controls, plan: Plan, warm: WarmStart) -> Chosen:
    if spec.search is not None:
        return _by_search(data, spec, controls, plan, warm)
    if not spec.is_learned:
        return _as_given(data, spec, controls, plan, warm)
    if not is_learnable(data):
        return _as_given(data, replace(spec, kernel="rbf"), controls, plan, warm)
    return _by_learning(data, spec, controls, plan, warm)


def _as_given(data: Survey, spec: Spec, controls: Controls, plan: Plan, warm: WarmStart) -> Chosen:
    """No rule of thumb gives alpha for a loss other than the squared error."""
    problem = build_problem(data, spec)
    if problem.loss is SQUARED_ERROR or spec.alpha != AUTO:
        return Chosen(problem, data)

    def choose_alpha() -> tuple[Notes, bool]:
        alpha = FIRST_RIDGE * problem.system.kernel.total * float(data.drawn.weights.mean())
        guess = LearnedKernel(problem.kernel, alpha, data.n_rows)
        found, timed_out = choose_objective(guess, data, spec, controls, plan)
        return {"alpha": found.alpha}, timed_out

    choice = choose_once(choose_alpha, data, spec, controls, warm.choice)
    return Chosen(build_problem(data, replace(spec, alpha=choice.notes["alpha"])), data, choice)


def _by_search(data: Survey, spec: Spec, controls: Controls, plan: Plan, warm: WarmStart) -> Chosen:
    grids = spec.search
    assert grids is not None

    def search() -> tuple[Notes, bool]:
        halving = Halving(spec, grids, data, controls, plan.is_tight)
        return halving.run(), halving.timed_out

    choice = choose_once(search, data, spec, controls, warm.choice)
    bandwidth, alpha = winner(choice.notes)
    if grids.bandwidths is None:
        bandwidth *= narrowing(choice.notes, data.n_rows)
    problem = build_problem(data, replace(spec, bandwidth=bandwidth, alpha=alpha))
    return Chosen(problem, data, choice, trials=choice.notes)


def _by_learning(
    data: Survey, spec: Spec, controls: Controls, plan: Plan, warm: WarmStart
) -> Chosen:
    def learn() -> tuple[Notes, bool]:
        learned, timed_out = learn_or_carry(data, spec, controls, plan, warm)
        return learned.to_notes(), timed_out

    choice = choose_once(learn, data, spec, controls, warm.choice)
    learned = LearnedKernel.from_notes(choice.notes)
    seen = data
    if learned.mapping is not None:
        seen = mapped_survey(data, learned.mapping, learned.target_link)
    settled = replace(spec, kernel=learned.kernel, alpha=learned.alpha, loss=learned.loss.name)
    problem = build_problem(seen, settled)
    problem = replace(problem, mapping=learned.mapping, link=problem.link or learned.link)
    # Learning has seen all but the held-out rows, so those calibrate, unless they are too few.
    if seen.n_held_out >= MIN_CALIBRATED:
        problem = replace(problem, calibration_rows=problem.calibration_rows[: seen.n_held_out])
    return Chosen(problem, seen, choice, learned).suited_to(plan)


def _trend(data: Survey, problem: Problem) -> Trend | None:
    """Of step functions alone, from the rows that the survey drew."""
    rows = data.drawn
    steps = steps_of(rows.X, problem.mapping, problem.system.n_targets)
    if steps is None:
        return None
    working = Working.of(problem.loss, rows, problem.scaling.intercept)
    return fit_steps(working, steps, rows, rows[: data.n_held_out])

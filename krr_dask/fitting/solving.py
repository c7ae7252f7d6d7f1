"""Carrying plans out: whole or in parts, for one kernel or for each target's in turn."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from krr_dask.fitting.budgeted.solving import best_so_far, solve_in_parts
from krr_dask.fitting.exact.newton import NewtonSolve
from krr_dask.fitting.exact.training import train
from krr_dask.fitting.outcome import Interim, Outcome, Watcher
from krr_dask.fitting.prepared import PreparedFit
from krr_dask.formats.checkpoint import BUDGETED
from krr_dask.losses import SQUARED_ERROR
from krr_dask.model.submodel import Submodel
from krr_dask.solver.state import Progress


def solve(fits: Sequence[PreparedFit], watcher: Watcher, survives_interrupt: bool) -> Outcome:
    """If it `survives_interrupt`, Ctrl-C ends it with its best model so far, once it has any."""
    if len(fits) > 1:
        return _solve_in_turn(fits, watcher, survives_interrupt)
    (fit,) = fits
    if fit.plan.is_whole:
        return _solve_whole(fit, watcher, survives_interrupt)
    return solve_in_parts(fit, watcher, survives_interrupt)


def _solve_whole(fit: PreparedFit, watcher: Watcher, survives_interrupt: bool) -> Outcome:
    """If it is cut short, the model in parts of an earlier call may still be the better one."""
    by_loss = _by_least_squares if fit.problem.loss is SQUARED_ERROR else _by_newton
    outcome = by_loss(fit, watcher, survives_interrupt)
    is_cut_short = outcome.ending in ("max_time", "max_passes", "interrupted")
    if fit.checkpoint is not None and not is_cut_short:
        fit.checkpoint.discard(BUDGETED)
    is_usable = outcome.progress.residual <= fit.controls.thresholds.usable_residual
    if is_cut_short and not is_usable and (earlier := best_so_far(fit, watcher, outcome.ending)):
        return earlier
    return outcome


def _by_least_squares(fit: PreparedFit, watcher: Watcher, survives_interrupt: bool) -> Outcome:
    problem = fit.problem.less_its_trend()
    warm = fit.warm.coefficients(problem)
    solved = train(problem, fit.controls, fit.checkpoint, watcher, warm, survives_interrupt)
    return Outcome([problem.submodel(solved.coefficients)], solved.progress, solved.ending)


def _by_newton(fit: PreparedFit, watcher: Watcher, survives_interrupt: bool) -> Outcome:
    newton = NewtonSolve(fit.problem, fit.controls, fit.checkpoint)
    warm = fit.warm.coefficients(fit.problem)
    if warm is not None and fit.warm.submodel is not None:
        newton.start_from(warm, np.asarray(fit.warm.submodel.intercept))
    return newton.run(watcher, survives_interrupt)


def _solve_in_turn(
    fits: Sequence[PreparedFit], watcher: Watcher, survives_interrupt: bool
) -> Outcome:
    """The watcher sees all the targets, and those to come as their intercepts."""
    submodels = [fit.problem.submodel(np.zeros((fit.data.n_rows, 1))) for fit in fits]
    progresses = [Progress(fit.controls.seed) for fit in fits]

    def watch(target: int, interim: Interim) -> bool:
        def among_all(current: Sequence[Submodel]) -> list[Submodel]:
            return [*submodels[:target], *current, *submodels[target + 1 :]]

        progress = interim.progress
        shown = _total([*progresses[:target], progress, *progresses[target + 1 :]])
        passes_before = shown.passes
        stops = watcher(
            Interim(shown, among_all(interim.submodels), lambda: among_all(interim.fetch()))
        )
        # What the watcher has added belongs to this target's solve.
        progress.passes += shown.passes - passes_before
        progress.history[-1] = shown.history[-1] | progress.history[-1]
        return stops

    ending = "converged"
    for target, fit in enumerate(fits):
        try:
            outcome = solve([fit], partial(watch, target), survives_interrupt)
        except KeyboardInterrupt:
            if not (survives_interrupt and target > 0):
                raise
            return Outcome(submodels, _total(progresses), "interrupted")
        submodels[target] = outcome.submodels[0]
        progresses[target] = outcome.progress
        if outcome.ending == "interrupted":
            return Outcome(submodels, _total(progresses), "interrupted")
        if ending == "converged":
            ending = outcome.ending
    return Outcome(submodels, _total(progresses), ending)


def _total(progresses: Sequence[Progress]) -> Progress:
    """As if they were one solve. Each began its clock with the call, so seconds don't add up."""
    total = Progress(progresses[0].seed, residual=0.0)
    for target, progress in enumerate(progresses):
        for entry in progress.history:
            step = total.steps + entry["step"]
            passes = total.passes + entry["passes"]
            total.history.append(entry | {"step": step, "passes": passes, "target": target})
        total.steps += progress.steps
        total.passes += progress.passes
        total.seconds = max(total.seconds, progress.seconds)
        if progress.residual >= total.residual:
            total.residual = progress.residual
            total.precision = progress.precision
    return total

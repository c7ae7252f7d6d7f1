"""Saying plainly what a fit that fell short has left the user with."""

import warnings
from collections.abc import Sequence

from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning

from krr_dask.estimators.fitted import model_of
from krr_dask.fitting.outcome import Outcome
from krr_dask.fitting.prepared import PreparedFit
from krr_dask.model.submodel import Submodel
from krr_dask.parts.cells import Cells
from krr_dask.parts.neighbours.correction import NeighbourCorrection
from krr_dask.parts.trend import Trend

ADVICE = {
    "max_passes": "it reached max_passes. Raise max_passes, tol or alpha.",
    "max_time": "it reached max_time. With a checkpoint or warm_start, fit again to continue.",
    "stalled": "rounding errors in {precision} keep it from falling further. Raise tol or "
    "alpha; duplicate rows with different targets need an alpha well above zero.",
}


def refuse_a_failed_solve(outcome: Outcome) -> None:
    """A residual of 1 is that of no fit at all."""
    residual = outcome.progress.residual
    if outcome.ending == "stalled" and residual >= 1:
        raise ValueError(
            f"The solve failed at residual {residual:.2e}, so the model would be worse than a "
            "constant. Raise alpha; equal rows with different targets need one well above zero."
        )


def has_converged(outcome: Outcome, fits: Sequence[PreparedFit], tol: float) -> bool:
    """Learning may aim below `tol` without having been asked to, and need not get there."""
    if not outcome.progress.residual <= tol:
        return False
    return outcome.ending == "converged" or all(fit.controls.tol == fit.chosen.tol for fit in fits)


def warn_if_short(model: BaseEstimator, outcome: Outcome, fits: Sequence[PreparedFit]) -> None:
    """A subset that the fit chose for itself is no shortfall."""
    is_own_subset = fits[0].plan.own_passes is not None and outcome.submodels[0].is_subset
    if outcome.ending in ADVICE and not (model.converged_ or is_own_subset):
        goal = min(fit.controls.tol for fit in fits)
        message = _warning(model, outcome.ending, outcome.progress.precision, goal)
        warnings.warn(message, ConvergenceWarning, stacklevel=5)


def shortfall(model: BaseEstimator) -> str | None:
    """For a display or a report; None if the fit converged."""
    fitted = model_of(model)
    if not fitted.is_subset:
        return None if model.converged_ else "The fit stopped before it reached tol."
    return (
        f"The budget paid for solving a random {fitted.n_solved:,} of the {fitted.n_rows:,} rows. "
        f"{_use_of_the_others(fitted.submodels[0])}"
    )


def _use_of_the_others(submodel: Submodel) -> str:
    if submodel.part(Cells):
        return "A correction, solved on small groups of nearby rows, brings in the others."
    if submodel.part(Trend):
        return "The others give only a linear trend."
    neighbours = submodel.part(NeighbourCorrection)
    if neighbours is None or neighbours.is_zero:
        return "Predictions do not use the others."
    return (
        f"Each prediction also draws on its {neighbours.n_neighbours} nearest among all the rows."
    )


def _warning(model: BaseEstimator, ending: str, precision: str, goal: float) -> str:
    """`goal` is the residual that the solve aimed at, which may be below `tol`."""
    aim = f"tol={model.tol:g}"
    if goal < model.tol and not model.fit_intercept:
        aim = f"the {goal:.1e} that {aim} means for a y so far from 0, without fit_intercept"
    state = (
        f"The fit stopped at residual {model.residual_:.2e} after {model.n_passes_:.3g} passes, "
        f"short of {aim}: "
    )
    if not model_of(model).is_subset:
        return state + ADVICE[ending].format(precision=precision)
    return (
        f"{state}{ending} can't pay for the whole solve. {shortfall(model)} With a checkpoint, fit "
        "again to continue towards the exact solution."
    )

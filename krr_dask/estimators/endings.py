"""Saying plainly what a fit has left the user with, and why if it fell short."""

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
    """Whether the fit did all that it planned.

    Learning may aim below `tol` without having been asked to, and need not get there.
    """
    if outcome.submodels[0].is_subset or outcome.ending == "interrupted":
        return outcome.ending == "converged"
    if not outcome.progress.residual <= tol:
        return False
    return outcome.ending == "converged" or all(fit.controls.tol == fit.chosen.tol for fit in fits)


def warn_if_short(model: BaseEstimator, outcome: Outcome, fits: Sequence[PreparedFit]) -> None:
    """A stop that a callback or early stopping asked for is no shortfall."""
    if model.converged_ or outcome.ending not in (*ADVICE, "interrupted"):
        return
    if outcome.ending == "interrupted":
        message = _about_an_interrupt(model)
    elif model_of(model).is_subset:
        message = _about_a_budget(model, outcome.ending)
    else:
        goal = min(fit.controls.tol for fit in fits)
        message = _about_a_whole_solve(model, outcome.ending, outcome.progress.precision, goal)
    warnings.warn(message, ConvergenceWarning, stacklevel=5)


def shortfall(model: BaseEstimator) -> str | None:
    """For a display or a report; None if the fit did all that it planned."""
    fitted = model_of(model)
    if model.converged_:
        return None
    if not fitted.is_subset:
        return f"The fit stopped early, at residual {model.residual_:.2e} (tol {model.tol:g})."
    if model.plan_.parts:
        return f"The fit stopped short of the exact solution{_rows_solved(model)}."
    return (
        f"An earlier release solved a random {fitted.n_solved:,} of the {fitted.n_rows:,} rows. "
        f"{_use_of_the_others(fitted.submodels[0])}"
    )


def parts_in_words(model: BaseEstimator) -> str | None:
    """None for a whole solve, and for a model of a release that recorded no parts."""
    parts = model.plan_.parts
    if not parts:
        return None
    count = "one part" if len(parts) == 1 else f"{len(parts)} parts"
    return f"The model has {count}: {'; '.join(parts)}."


def account(model: BaseEstimator) -> str | None:
    """All that a display says of a fit; None for a whole solve that converged."""
    return " ".join(filter(None, [shortfall(model), _parts_and_error(model)])) or None


def _parts_and_error(model: BaseEstimator) -> str | None:
    if (parts := parts_in_words(model)) is None:
        return None
    measure, share = "error", model.residual_
    if model.loss_ != "squared_error":
        measure, share = "log loss" if model.loss_ == "log_loss" else "deviance", share**2
    return f"{parts} Its {measure} on held-out rows is {share:.3g} times that of a constant."


def _rows_solved(model: BaseEstimator) -> str:
    """A clause, if some rows have no coefficient."""
    fitted = model_of(model)
    if fitted.n_solved == fitted.n_rows:
        return ""
    return f", with coefficients for {fitted.n_solved:,} of the {fitted.n_rows:,} rows"


def _use_of_the_others(submodel: Submodel) -> str:
    if submodel.part(Cells):
        return "Terms of a few columns, solved in small leaves, bring in the others."
    if submodel.part(Trend):
        return "The others give only a linear trend."
    neighbours = submodel.part(NeighbourCorrection)
    if neighbours is None or neighbours.is_zero:
        return "Predictions do not use the others."
    return (
        f"Each prediction also draws on its {neighbours.n_neighbours} nearest among all the rows."
    )


def _about_an_interrupt(model: BaseEstimator) -> str:
    state = _parts_and_error(model) or f"Its residual is {model.residual_:.2e}."
    message = f"The fit was interrupted, and keeps its best model so far. {state}"
    if model.checkpoint is None:
        return message
    return f"{message} Fit again to continue from the checkpoint."


def _about_a_budget(model: BaseEstimator, limit: str) -> str:
    """`limit` names the parameter."""
    remedy = f"Raise {limit} to come closer."
    if limit == "max_time" and model.checkpoint is not None:
        remedy = "Fit again to continue from the checkpoint."
    return (
        f"{limit}={getattr(model, limit):g} can't pay for the exact solution, so the fit was made "
        f"in parts{_rows_solved(model)}. {_parts_and_error(model)} {remedy}"
    )


def _about_a_whole_solve(model: BaseEstimator, ending: str, precision: str, goal: float) -> str:
    """`goal` is the residual that the solve aimed at, which may be below `tol`."""
    aim = f"tol={model.tol:g}"
    if goal < model.tol and not model.fit_intercept:
        aim = f"the {goal:.1e} that {aim} means for a y so far from 0, without fit_intercept"
    return (
        f"The fit stopped at residual {model.residual_:.2e} after {model.n_passes_:.3g} passes, "
        f"short of {aim}: {ADVICE[ending].format(precision=precision)}"
    )

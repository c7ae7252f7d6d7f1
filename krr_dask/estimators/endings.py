"""Saying plainly what a fit that fell short has left the user with."""

from sklearn.base import BaseEstimator

from krr_dask.estimators.fitted import model_of
from krr_dask.fitting.outcome import Outcome
from krr_dask.model.fitted import FittedModel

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


def shortfall(model: BaseEstimator) -> str | None:
    """For a display or a report; None if the fit converged."""
    fitted = model_of(model)
    if not (isinstance(fitted, FittedModel) and fitted.is_subset and fitted.correction):
        return None if model.converged_ else "The fit stopped before it reached tol."
    return (
        f"The budget paid for solving a random {model.n_rows_solved_:,} of the "
        f"{fitted.n_rows:,} rows. {fitted.correction.describe()}"
    )


def warning(model: BaseEstimator, ending: str, precision: str, goal: float) -> str:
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

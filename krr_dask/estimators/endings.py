"""Saying plainly what a fit that fell short has left the user with."""

from sklearn.base import BaseEstimator

ADVICE = {
    "max_passes": "it reached max_passes. Raise max_passes, tol or alpha.",
    "max_time": "it reached max_time. With a checkpoint or warm_start, fit again to continue.",
    "stalled": "rounding errors in {precision} keep it from falling further. Raise tol or "
    "alpha; duplicate rows with different targets need an alpha well above zero.",
}


def shortfall(model: BaseEstimator) -> str | None:
    """For a display or a report; None if the fit converged."""
    expansion = model._expansion
    if not expansion.is_sparse:
        return None if model.converged_ else "The fit stopped before it reached tol."
    count = expansion.origin.n_neighbours
    others = f"Each prediction also draws on its {count} nearest among all the rows."
    return (
        f"The budget paid for solving a random {model.n_rows_solved_:,} of the "
        f"{expansion.n_rows:,} rows. {others if count else 'Predictions do not use the others.'}"
    )


def warning(model: BaseEstimator, ending: str, precision: str, goal: float) -> str:
    """`goal` is the residual that the solve aimed at, which may be below `tol`."""
    aim = f"tol={model.tol:g}"
    if goal < model.tol:
        aim = f"the {goal:.1e} that {aim} means for a y so far from 0, without fit_intercept"
    state = (
        f"The fit stopped at residual {model.residual_:.2e} after {model.n_passes_:.3g} passes, "
        f"short of {aim}: "
    )
    if not model._expansion.is_sparse:
        return state + ADVICE[ending].format(precision=precision)
    return (
        f"{state}{ending} can't pay for the whole solve. {shortfall(model)} With a checkpoint, fit "
        "again to continue towards the exact solution."
    )

"""From an estimator's parameters and the user's arrays to its fitted attributes."""

import warnings
from dataclasses import replace

from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import check_random_state

from krr_dask.arrays import UserArray
from krr_dask.estimators.attributes import FittedAttributes
from krr_dask.estimators.endings import ADVICE, refuse_a_failed_solve, warning
from krr_dask.estimators.fitted import choice_of, is_fitted, model_of
from krr_dask.estimators.training_set import Arguments, TrainingSet, ValidationSet
from krr_dask.estimators.watching import Callbacks, Watch
from krr_dask.fitting.choosing.choice import Choice
from krr_dask.fitting.controls import Controls
from krr_dask.fitting.fit import WarmStart, prepare, solve
from krr_dask.fitting.separate import separate_tasks, solve_separately
from krr_dask.internals.sklearn import validate_parameters
from krr_dask.model.fitted import FittedModel
from krr_dask.model.separate import parts_of
from krr_dask.solver.options import ASkotch
from krr_dask.solver.settings import check_options
from krr_dask.storage import Location


def fit_estimator(
    estimator: BaseEstimator, given: Arguments, X_val: UserArray, y_val: UserArray
) -> None:
    """The estimator changes only at the end, so a fit that fails leaves it as it was."""
    controls, spec = _controls(estimator), estimator._spec()
    callbacks = Callbacks(estimator, given.X, given.y, given.weights)

    is_warm = estimator.warm_start and is_fitted(estimator)
    earlier = model_of(estimator).features.encoding if is_warm else None
    training = TrainingSet.of(estimator, spec, given, earlier)
    validation = ValidationSet.of(estimator, training, X_val, y_val)
    warm = _warm_start(estimator, training) if is_warm else None
    seed = int(check_random_state(estimator.random_state).randint(2**31))

    task = prepare(training.chunks(), training.spec, controls, seed, warm)
    separate = separate_tasks(task, training.spec, controls, warm)
    attributes = FittedAttributes(training, task, separate)
    watch = Watch(estimator, attributes, callbacks, validation)
    outcome = watch.best_of(solve_separately(separate, watch) if separate else solve(task, watch))
    refuse_a_failed_solve(outcome)

    attributes.measure_importances(outcome.model)
    attributes.assign(estimator, outcome.model, outcome.progress)
    # A fit may aim below tol, or leave rows to a correction, without having been asked to.
    solved = separate or [task]
    is_enough = estimator.converged_ and all(t.controls.tol == t.chosen.tol for t in solved)
    estimator.converged_ &= outcome.ending == "converged" or is_enough
    callbacks.end()
    is_own_choice = is_enough or (task.controls.own_passes is not None and outcome.model.is_subset)
    if outcome.ending in ADVICE and not is_own_choice:
        goal = min(t.controls.tol for t in solved)
        message = warning(estimator, outcome.ending, outcome.progress.precision, goal)
        warnings.warn(message, ConvergenceWarning, stacklevel=4)


def check_parameters(estimator: BaseEstimator) -> None:
    """Refuse, without data, the parameters that a fit would refuse."""
    validate_parameters(estimator)
    estimator._spec()


def _controls(estimator: BaseEstimator) -> Controls:
    """Starts the call's clock, and checks the parameters."""
    controls = Controls(
        solver=estimator.solver or ASkotch(),
        tol=estimator.tol,
        max_passes=estimator.max_passes,
        max_time=estimator.max_time,
        precision=estimator.precision,
        engine=estimator.engine,
        verbose=estimator.verbose,
    )
    validate_parameters(estimator)
    check_options(controls.solver)
    url = estimator.checkpoint
    folder = None if url is None else Location(url, estimator.storage_options)
    return replace(controls, checkpoint=folder, stops_early=bool(estimator.early_stopping))


def _warm_start(estimator: BaseEstimator, training: TrainingSet) -> WarmStart:
    model = model_of(estimator)
    before, now = (model.n_rows, model.n_targets), (len(training.y), training.n_targets)
    if before[0] > now[0] or before[1] != now[1]:
        raise ValueError(
            f"warm_start needs the rows and targets of the last fit, {before}, or more rows; "
            f"got {now}. Set warm_start=False to start afresh."
        )
    choice = choice_of(estimator)
    if isinstance(model, FittedModel):
        return WarmStart(model.n_rows, model, choice)
    assert choice is not None
    choices = (Choice(**own) for own in choice.notes["targets"])
    parts = (WarmStart(model.n_rows, *own) for own in zip(parts_of(model), choices, strict=True))
    return WarmStart(model.n_rows, None, choice, tuple(parts))

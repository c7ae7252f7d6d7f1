"""From an estimator's parameters and the user's arrays to its fitted attributes."""

from dataclasses import replace

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils import check_random_state

from krr_dask.arrays import UserArray
from krr_dask.data.alignment import make_chunks
from krr_dask.estimators.attributes import FittedAttributes
from krr_dask.estimators.endings import has_converged, refuse_a_failed_solve, warn_if_short
from krr_dask.estimators.fitted import choice_of, is_fitted, model_of
from krr_dask.estimators.interrupts import Interrupts
from krr_dask.estimators.training_set import Arguments, TrainingSet, ValidationSet
from krr_dask.estimators.watching import Callbacks, Watch
from krr_dask.fitting.adding_up import adding_up
from krr_dask.fitting.controls import Controls
from krr_dask.fitting.fit import prepare
from krr_dask.fitting.forecast import announce_fit, first_forecast
from krr_dask.fitting.separate import fits_to_solve
from krr_dask.fitting.solving import solve
from krr_dask.fitting.warm_start import WarmStart
from krr_dask.internals.sklearn import validate_parameters
from krr_dask.solver.options import ASkotch
from krr_dask.solver.settings import check_options
from krr_dask.storage import Location


def fit_estimator(
    estimator: BaseEstimator, given: Arguments, X_val: UserArray, y_val: UserArray
) -> None:
    """The estimator changes only at the end, so a fit that fails leaves it as it was."""
    controls = _controls(estimator)
    spec = estimator._spec()
    callbacks = Callbacks(estimator, given.X, given.y, given.weights)

    earlier = model_of(estimator) if estimator.warm_start and is_fitted(estimator) else None
    encoding = None if earlier is None else earlier.features.encoding
    training = TrainingSet.of(estimator, spec, given, encoding)
    validation = ValidationSet.of(estimator, training, X_val, y_val)
    warm = WarmStart()
    if earlier is not None:
        warm = WarmStart.of(earlier, choice_of(estimator), len(training.y), training.n_targets)

    chunks = training.chunks()
    announce_fit(chunks, training.spec, controls)
    shared = prepare(chunks, training.spec, controls, warm)
    fits = fits_to_solve(shared, training.spec, controls)
    attributes = FittedAttributes(training, shared, fits)
    watch = Watch(estimator, attributes, callbacks, validation)
    interrupts = Interrupts()
    outcome = watch.best_of(solve(fits, watch, interrupts.keep_the_model))
    refuse_a_failed_solve(outcome)

    try:
        if outcome.ending != "interrupted":
            outcome = outcome._replace(submodels=list(map(adding_up, fits, outcome.submodels)))
            attributes.measure_importances(outcome.submodels)
    except KeyboardInterrupt:
        if not interrupts.keep_the_model:
            raise
        outcome = outcome._replace(ending="interrupted")
    if outcome.ending == "interrupted":
        interrupts.note_one()
    attributes.assign(estimator, outcome.submodels, outcome.progress)
    estimator.converged_ = has_converged(outcome, fits, estimator.tol)
    callbacks.end()
    warn_if_short(estimator, outcome, fits)


def forecast(estimator: BaseEstimator, n_rows: int, n_features: int) -> str:
    """In words, how long it should take to fit one target in a table of this shape."""
    X = np.broadcast_to(0.0, (n_rows, n_features))
    return first_forecast(make_chunks(X, X[:, 0]), estimator._spec(), _controls(estimator))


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
        thresholds=estimator._thresholds,
    )
    validate_parameters(estimator)
    check_options(controls.solver)
    url = estimator.checkpoint
    return replace(
        controls,
        seed=int(check_random_state(estimator.random_state).randint(2**31)),
        checkpoint=None if url is None else Location(url, estimator.storage_options),
        stops_early=bool(estimator.early_stopping),
    )

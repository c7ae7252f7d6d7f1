"""From an estimator's parameters and the user's arrays to its fitted attributes."""

import warnings
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import check_random_state

from krr_dask.arrays import AnyArray, UserArray
from krr_dask.cluster.client import current_client, looking_busy
from krr_dask.estimators.endings import ADVICE, warning
from krr_dask.estimators.queries import fitted_headers
from krr_dask.estimators.watching import Validation, Watch
from krr_dask.fitting import subsets
from krr_dask.fitting.checkpoint import Checkpoint
from krr_dask.fitting.choice import Choice
from krr_dask.fitting.choosing import choose_problem
from krr_dask.fitting.controls import Controls
from krr_dask.fitting.plan import refuse_early
from krr_dask.fitting.problem import LEARNED, Problem, Subset, calibration_rows, resolving_tol
from krr_dask.fitting.training import train
from krr_dask.internals.sklearn import callback_context, validate_parameters
from krr_dask.kernels.kernel import Kernel, in_order
from krr_dask.learning.importance import importances
from krr_dask.learning.units import Units
from krr_dask.rows import inputs
from krr_dask.rows.alignment import make_chunks
from krr_dask.rows.headers import Headers, in_feature_order
from krr_dask.rows.placeholders import warn_of_placeholders
from krr_dask.rows.sample import sample_size
from krr_dask.rows.survey import survey
from krr_dask.solver.options import ASkotch
from krr_dask.solver.settings import check_options
from krr_dask.solver.state import Progress
from krr_dask.storage import Location


def fit_estimator(
    model: BaseEstimator,
    X: UserArray,
    y: UserArray,
    sample_weight: UserArray,
    X_val: UserArray,
    y_val: UserArray,
) -> None:
    """Check everything, read the data once, pose the problem, solve it and keep the result."""
    limits = model.tol, model.max_passes, model.max_time, model.precision, model.engine
    controls = Controls(model.solver or ASkotch(), *limits, model.verbose)
    validate_parameters(model)
    check_options(controls.solver)
    folder = None if model.checkpoint is None else Location(model.checkpoint, model.storage_options)
    context, spec = callback_context(model), model._spec()
    metadata = None if sample_weight is None else {"sample_weight": sample_weight}
    given = {"X": X, "y": y, "metadata": metadata}
    context.call_on_fit_task_begin(estimator=model, **given)

    names = inputs.column_names(X)
    X, y, sample_weight = inputs.in_one_row_order([X, y, sample_weight])
    headers = fitted_headers(X, y)
    spec = replace(spec, bandwidth=in_feature_order(spec.bandwidth, headers["feature_headers_"]))
    if isinstance(spec.kernel, Kernel):
        spec = replace(spec, kernel=in_order(spec.kernel, names))
    X = inputs.as_features(X)
    spec.check(X.shape[1])
    y, weights, known = model._encode(y, inputs.as_weights(sample_weight, len(X)), len(X))
    known |= headers | {"n_features_in_": X.shape[1], "_annotations": {}}
    known["feature_names_in_"] = None if names is None else np.array(names, dtype=object)
    validation = _validation_set(model, X_val, y_val, X.shape[1], headers["target_headers_"])
    warm = _warm_coefficients(model, y)

    chunks = make_chunks(X, y, weights, names)
    # With a budget, a subset may fit where all the rows would not. A subset's coefficients are
    # no start for the whole solve, so they don't rule subsets out.
    is_cold = warm is None or model._expansion.is_sparse
    may_bind = not model.early_stopping and subsets.may_bind(controls, len(X))
    may_subset = is_cold and may_bind
    kernel = None if may_subset else "rbf" if spec.kernel == LEARNED else spec.kernel
    refuse_early(chunks, kernel, controls, bool(folder or current_client()))
    seed = int(check_random_state(model.random_state).randint(2**31))
    size = sample_size(
        chunks[0],
        is_large=may_subset or spec.kernel == LEARNED or bool(spec.search and model.max_time),
    )
    data = survey(chunks, size, controls.time_left)
    warn_of_placeholders(data, names)
    with looking_busy() if spec.search or spec.kernel == LEARNED else nullcontext():
        earlier = None if warm is None else getattr(model, "_choice", None)
        problem, choice = choose_problem(
            data, spec, controls, folder, seed, earlier and Choice(**earlier)
        )
    if warm is not None and choice and problem.kernel != model._expansion.kernel:
        warm, may_subset = None, may_bind  # another kernel's coefficients are no start
    known["_choice"] = choice and choice._asdict()
    controls = replace(controls, tol=resolving_tol(controls.tol, data, spec))
    known["feature_importances_"] = importances(problem.kernel, data.drawn.X)
    if spec.search and problem.notes:
        known["cv_results_"] = {name: np.array(v) for name, v in problem.notes.items()}
    held_out = calibration_rows(data, problem, is_learned=spec.kernel == LEARNED)
    attributes = partial(_attributes, problem, held_out, known, y.ndim == 1, model.tol)
    watch = Watch(model, context, attributes, given, validation)
    checkpoint = Checkpoint(folder, problem.identity, problem.notes) if folder else None
    if may_subset:
        units = Units.of(data, spec.fit_intercept) if spec.kernel == LEARNED else None
        with looking_busy():
            outcome = subsets.train_within_budget(
                problem, data, controls, seed, checkpoint, watch, units
            )
    else:
        outcome = train(problem, controls, seed, checkpoint, watch, warm)

    coefficients, progress = outcome.coefficients, outcome.progress
    if watch.best is not None:
        coefficients, progress.residual = watch.best
    vars(model).update(attributes(coefficients, progress, outcome.subset, final=True))
    model.converged_ &= outcome.ending == "converged"
    if names is None:
        del model.feature_names_in_
    context.call_on_fit_task_end(estimator=model, reconstruction_attributes={}, **given)
    if outcome.ending in ADVICE:
        message = warning(model, outcome.ending, progress.precision, controls.tol)
        warnings.warn(message, ConvergenceWarning, stacklevel=4)


def _validation_set(
    model: BaseEstimator, X: UserArray, y: UserArray, n_features: int, targets: Headers
) -> Validation | None:
    if (X is None) != (y is None) or (model.early_stopping and X is None):
        raise ValueError("Pass both X_val and y_val to fit; early_stopping needs them.")
    if X is None:
        return None
    X, y = inputs.in_one_row_order([X, y])
    n_rows, given = inputs.as_features(X, "X_val").shape
    if given != n_features:
        raise ValueError(f"X_val has {given} features, but X has {n_features}.")
    return X, inputs.as_targets(y, n_rows, "y_val", labels=True, headers=targets), n_rows


def _warm_coefficients(model: BaseEstimator, y: AnyArray) -> np.ndarray | None:
    if not (model.warm_start and hasattr(model, "_expansion")):
        return None
    previous: np.ndarray = model.dual_coef_.reshape(len(model.dual_coef_), -1)
    shape = (len(y), int(np.prod(y.shape[1:])))
    if previous.shape != shape:
        raise ValueError(
            f"warm_start needs the rows and targets of the last fit, {previous.shape}; "
            f"got {shape}. Set warm_start=False to start afresh."
        )
    return previous


def _attributes(
    problem: Problem,
    held_out: np.ndarray,
    known: dict[str, Any],
    is_flat: bool,
    tol: float,
    coefficients: np.ndarray,
    progress: Progress,
    subset: Subset | None = None,
    *,
    final: bool = False,
) -> dict[str, Any]:
    intercept = problem.scaling.intercept
    return known | {
        "_expansion": problem.model(coefficients, held_out, subset, final=final),
        "_coefficients": coefficients,
        "intercept_": float(intercept[0]) if is_flat else intercept,
        "alpha_": problem.alpha,
        "bandwidth_": problem.bandwidth,
        "residual_": progress.residual,
        "converged_": bool(progress.residual <= tol),
        "n_iter_": progress.steps,
        "n_passes_": progress.passes,
        "history_": [dict(entry) for entry in progress.history],
    }

"""What the regressor and the classifier share."""

from __future__ import annotations

import os
import pickle
import time
import warnings
from functools import partial
from numbers import Integral, Real
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.callback import CallbackSupportMixin, with_callbacks
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import check_random_state
from sklearn.utils._param_validation import Interval, StrOptions
from sklearn.utils.validation import check_is_fitted

from krr_dask.cluster.client import current_client
from krr_dask.engines import ENGINES
from krr_dask.estimators import secrets
from krr_dask.estimators.queries import as_query
from krr_dask.estimators.watching import Watch
from krr_dask.fitting.checkpoint import Checkpoint
from krr_dask.fitting.plan import Controls, refuse_early
from krr_dask.fitting.problem import Problem, check_bandwidth, pose
from krr_dask.fitting.training import Training
from krr_dask.kernels import KERNELS
from krr_dask.model.expansion import Expansion, Query, evaluate
from krr_dask.rows import inputs
from krr_dask.rows.alignment import make_chunks
from krr_dask.rows.survey import Survey, survey
from krr_dask.shards.dealing import size
from krr_dask.solver.options import POSITIVE, ASkotch
from krr_dask.solver.settings import check_options
from krr_dask.solver.state import Progress
from krr_dask.storage import Location, StorageOptions, Url

MAX_PICKLED_BYTES = 2**29
NOT_NEGATIVE = Interval(Real, 0, None, closed="left")
ADVICE = {
    "max_passes": "it reached max_passes. Raise max_passes, tol or alpha.",
    "max_time": "it reached max_time. With a checkpoint or warm_start, fit again to continue.",
    "stalled": "rounding errors in {precision} keep it from falling further. Raise tol or "
    "alpha; duplicate rows with different targets need an alpha well above zero.",
}


class KernelModel(CallbackSupportMixin, BaseEstimator):
    _parameter_constraints: ClassVar[dict[str, list[Any]]] = {
        "kernel": [StrOptions(set(KERNELS))],
        "bandwidth": [StrOptions({"median"}), POSITIVE, "array-like"],
        "alpha": [StrOptions({"auto"}), NOT_NEGATIVE],
        "standardize": ["boolean"],
        "fit_intercept": ["boolean"],
        "solver": [ASkotch, None],
        "tol": [NOT_NEGATIVE],
        "max_passes": [Interval(Real, 0, None, closed="right")],
        "max_time": [POSITIVE, None],
        "early_stopping": ["boolean", Interval(Integral, 1, None, closed="left")],
        "precision": [StrOptions({"auto", "float32", "float64"})],
        "engine": [StrOptions(set(ENGINES))],
        "checkpoint": [str, os.PathLike, None],
        "storage_options": [dict, None],
        "warm_start": ["boolean"],
        "verbose": [StrOptions({"auto"}), "verbose"],
        "random_state": ["random_state"],
    }

    def __init__(
        self,
        kernel: str = "rbf",
        bandwidth: Any = "median",
        alpha: float | str = "auto",
        *,
        standardize: bool = True,
        fit_intercept: bool = True,
        solver: ASkotch | None = None,
        tol: float = 1e-3,
        max_passes: float = 100,
        max_time: float | None = None,
        early_stopping: bool | int = False,
        precision: str = "auto",
        engine: str = "auto",
        checkpoint: Url | None = None,
        storage_options: StorageOptions = None,
        warm_start: bool = False,
        verbose: bool | str = "auto",
        random_state: Any = None,
    ) -> None:
        self._store(locals())

    def _store(self, arguments: dict[str, Any]) -> None:
        """Keep the constructor's arguments, untouched, as scikit-learn requires."""
        self.__dict__.update({name: arguments[name] for name in self._get_param_names()})

    _expansion: Expansion
    intercept_: Any

    def _encode(self, y: Any, weights: Any, n_rows: int) -> tuple[Any, Any, dict[str, Any]]:
        """The numeric targets, the weights, and the fitted attributes that decode predictions."""
        raise NotImplementedError

    @with_callbacks
    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, *, X_val: Any = None, y_val: Any = None
    ) -> Self:
        """Solve (K + λI)w = y, on the current Dask client if there is one.

        Parameters
        ----------
        X : array of shape (n_samples, n_features)
            A Dask, NumPy, Zarr, xarray or CuPy array, or a pandas or Dask frame.
        y : array of shape (n_samples,) or (n_samples, n_targets)
            Targets, or for a classifier one label a row. Rows match X by position.
        sample_weight : float or array of shape (n_samples,), optional
            Non-negative weights of the squared errors.
        X_val, y_val : arrays, optional
            A validation set. Its `score` goes into `history_` after every sweep.

        Returns
        -------
        self
        """
        started = time.monotonic()
        self._validate_params()
        solver = self.solver or ASkotch()
        check_options(solver)
        folder = (
            None if self.checkpoint is None else Location(self.checkpoint, self.storage_options)
        )
        context = self._init_callback_context(max_subtasks=None)
        metadata = None if sample_weight is None else {"sample_weight": sample_weight}
        given = {"X": X, "y": y, "metadata": metadata}
        context.call_on_fit_task_begin(estimator=self, **given)

        names = inputs.column_names(X)
        X, y, sample_weight = inputs.in_one_row_order([X, y, sample_weight])
        X = inputs.as_features(X)
        self._check_bandwidth(X.shape[1])
        y, weights, known = self._encode(y, inputs.as_weights(sample_weight, len(X)), len(X))
        known |= {"n_features_in_": X.shape[1], "_annotations": {}}
        known["feature_names_in_"] = None if names is None else np.array(names, dtype=object)
        validation = self._validation_set(X_val, y_val, X.shape[1])
        warm = self._warm_coefficients(y)

        controls = Controls(
            solver,
            self.tol,
            self.max_passes,
            self.max_time,
            self.precision,
            self.engine,
            self.verbose,
            started,
        )
        chunks = make_chunks(X, y, weights, names)
        refuse_early(chunks, self.kernel, controls, bool(folder or current_client()))
        data = survey(chunks)
        seed = int(check_random_state(self.random_state).randint(2**31))
        problem = self._pose(data, folder, seed)
        if problem.search:
            known["cv_results_"] = {name: np.array(v) for name, v in problem.search.items()}
        attributes = partial(self._attributes, problem, known, y.ndim == 1)
        watch = Watch(self, context, attributes, given, validation)
        checkpoint = (
            None if folder is None else Checkpoint(folder, problem.identity, problem.search)
        )
        outcome = Training(problem, controls, checkpoint, watch).run(seed, warm)

        coefficients, progress = outcome.coefficients, outcome.progress
        if watch.best is not None:
            coefficients, progress.residual = watch.best
        fitted = attributes(coefficients, progress, final=True)
        fitted["converged_"] &= outcome.ending == "converged"
        self.__dict__.update(fitted)
        if names is None:
            delattr(self, "feature_names_in_")
        context.call_on_fit_task_end(estimator=self, reconstruction_attributes={}, **given)
        if outcome.ending in ADVICE:
            warnings.warn(
                f"The fit stopped at residual {progress.residual:.2e} after {progress.passes:.3g} "
                f"passes, short of tol={self.tol:g}: "
                + ADVICE[outcome.ending].format(precision=progress.precision),
                ConvergenceWarning,
                stacklevel=3,
            )
        return self

    def _check_bandwidth(self, n_features: int) -> None:
        if not isinstance(self.bandwidth, str):
            check_bandwidth(self.bandwidth, n_features)

    def _pose(self, data: Survey, folder: Location | None, seed: int) -> Problem:
        options = self.standardize, self.fit_intercept
        return pose(data, self.kernel, self.bandwidth, self.alpha, *options)

    def _validation_set(self, X: Any, y: Any, n_features: int) -> tuple[Any, Any, int] | None:
        if (X is None) != (y is None) or (self.early_stopping and X is None):
            raise ValueError("Pass both X_val and y_val to fit; early_stopping needs them.")
        if X is None:
            return None
        X, y = inputs.in_one_row_order([X, y])
        n_rows, given = inputs.as_features(X, "X_val").shape
        if given != n_features:
            raise ValueError(f"X_val has {given} features, but X has {n_features}.")
        return X, inputs.as_targets(y, n_rows, "y_val", labels=True), n_rows

    def _warm_coefficients(self, y: Any) -> np.ndarray | None:
        if not (self.warm_start and hasattr(self, "_expansion")):
            return None
        previous = self.dual_coef_.reshape(len(self.dual_coef_), -1)
        shape = (len(y), int(np.prod(y.shape[1:])))
        if previous.shape != shape:
            raise ValueError(
                f"warm_start needs the rows and targets of the last fit, {previous.shape}; "
                f"got {shape}. Set warm_start=False to start afresh."
            )
        return previous

    def _attributes(
        self,
        problem: Problem,
        known: dict[str, Any],
        is_flat: bool,
        coefficients: np.ndarray,
        progress: Progress,
        *,
        final: bool = False,
    ) -> dict[str, Any]:
        intercept = problem.scaling.intercept
        return known | {
            "_expansion": problem.expansion(coefficients, final=final),
            "_coefficients": coefficients,
            "intercept_": float(intercept[0]) if is_flat else intercept,
            "alpha_": problem.alpha,
            "bandwidth_": problem.bandwidth,
            "residual_": progress.residual,
            "converged_": bool(progress.residual <= self.tol),
            "n_iter_": progress.steps,
            "n_passes_": progress.passes,
            "history_": [dict(entry) for entry in progress.history],
        }

    @property
    def dual_coef_(self) -> np.ndarray:
        """w, in the row order of X. A loaded model reads it when it is first used."""
        check_is_fitted(self)
        if getattr(self, "_coefficients", None) is None:
            self._coefficients = self._expansion.coefficients()
        return self._coefficients if np.ndim(self.intercept_) else self._coefficients[:, 0]

    def _decision(self, X: Any) -> Any:
        """K(X, training rows) @ w + intercept, with shape (rows, targets)."""
        check_is_fitted(self)
        # The coefficients are large and cancel, so float32 is used only on request.
        precision = "float32" if self.precision == "float32" else "float64"
        names = getattr(self, "feature_names_in_", None)
        query = Query(self.engine, precision, columns=None if names is None else tuple(names))
        return evaluate(self._expansion, as_query(self, X), query, self.intercept_)

    def save(self, url: Url, *, storage_options: StorageOptions = None) -> None:
        """Write a self-contained model, which `krr_dask.load` reads, as a Zarr group.

        Parameters
        ----------
        url : path or URL
            A new or empty folder, or an earlier model, which is replaced atomically.
        storage_options : dict, optional
            For the URL's fsspec file system. They are not stored.
        """
        from krr_dask.estimators.persistence import save

        check_is_fitted(self)
        save(self, Location(url, storage_options))

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        return secrets.hide(super().get_params(deep))

    def set_params(self, **params: Any) -> Self:
        is_nested = any(name.startswith("solver__") for name in params)
        if is_nested and params.get("solver", self.solver) is None:
            params["solver"] = ASkotch()
        return super().set_params(**params)  # type: ignore[no-any-return]

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        twin.__dict__.update(vars(self))
        return twin

    def __getstate__(self) -> dict[str, Any]:
        state = secrets.strip(super().__getstate__())
        if (expansion := state.get("_expansion")) is not None:
            if expansion.nbytes > MAX_PICKLED_BYTES:
                raise pickle.PicklingError(
                    f"This model holds {size(expansion.nbytes)}, and pickles are limited to "
                    f"{size(MAX_PICKLED_BYTES)}. Use model.save(url) and krr_dask.load(url)."
                )
            state |= {"_expansion": expansion.with_own_rows(), "_coefficients": None}
        return state

"""Kernel ridge regression."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.base import MultiOutputMixin, RegressorMixin

from krr_dask.arrays import AnyArray, UserArray
from krr_dask.estimators.base import KernelModel
from krr_dask.estimators.queries import like_input
from krr_dask.model.scoring import r_squared
from krr_dask.rows import inputs


class Regression(MultiOutputMixin, RegressorMixin):
    """The targets, predictions and score of a regressor."""

    def _encode(
        self, y: UserArray, weights: UserArray, n_rows: int
    ) -> tuple[AnyArray, AnyArray, dict[str, Any]]:
        return inputs.as_targets(y, n_rows), weights, {}

    def predict(self, X: UserArray) -> UserArray:
        """Predict the targets.

        Parameters
        ----------
        X : array of shape (n_samples, n_features)
            Named columns are matched to the fitted ones by name.

        Returns
        -------
        array of shape (n_samples,) or (n_samples, n_targets)
            Lazy, with the row chunks of X, if X is lazy; otherwise NumPy. A DataArray gives
            a DataArray.
        """
        values = self._decision(X)
        values = values if np.ndim(self.intercept_) else values[:, 0]
        return like_input(X, values, "prediction", "target")

    def score(self, X: UserArray, y: UserArray, sample_weight: UserArray = None) -> float:
        """R², averaged over the targets. Lazy input is scored chunk by chunk."""
        X, y, sample_weight = inputs.in_one_row_order([X, y, sample_weight])
        values = self._decision(X)
        weights = inputs.as_weights(sample_weight, len(values))
        y = inputs.as_targets(y, len(values), headers=getattr(self, "target_headers_", None))
        return r_squared(y, values, weights)


@dataclass(repr=False, eq=False)
class KRR(Regression, KernelModel):
    """Exact kernel ridge regression, on one machine or on a Dask cluster.

    Minimizes Σᵢ sᵢ(yᵢ − b − f(xᵢ))² + λ‖f‖², with b the mean of y, by solving
    (K + λI)w = y − b. The kernel matrix is never formed.

    Parameters
    ----------
    kernel : {"rbf", "laplacian", "matern12", "matern32", "matern52"}, default="rbf"
        "rbf" is exp(−‖x − x′‖₂²/2σ²) and "laplacian" is exp(−‖x − x′‖₁/σ).
    bandwidth : float, array of shape (n_features,) or "median", default="median"
        σ, on the standardized features. "median" is the median distance between the distinct
        rows of a sample, in the kernel's own norm.
    alpha : float or "auto", default="auto"
        λ, as in scikit-learn's `KernelRidge`. "auto" is 1e-6·n, where a row of weight s
        counts as s rows.
    standardize : bool, default=True
        Scale the features to mean 0 and variance 1.
    fit_intercept : bool, default=True
        Subtract the mean of y. With this and `standardize` off, the model is `KernelRidge`'s.
    solver : ASkotch, optional
        None is `ASkotch()`. Nested parameters such as `solver__rank` work either way.
    tol : float, default=1e-3
        Stop when ‖(K + λI)w − y‖/‖y‖ ≤ tol for every target.
    max_passes : float, default=100
        The budget in passes of n² kernel entries, counting those before a resume.
    max_time : float, optional
        The budget of this call in seconds, checked between steps. A fit that ends on either
        budget warns with `ConvergenceWarning` and leaves a usable model.
    early_stopping : bool or int, default=False
        Stop once the score on `X_val` has not improved for this many sweeps (True is 3), and
        keep the coefficients that scored best.
    precision : {"auto", "float32", "float64"}, default="auto"
        Of the kernel products. "auto" starts in float32, refines in float64, and moves to
        float64 if float32 stalls. Predictions use float64 unless this is "float32".
    engine : {"auto", "numba", "torch", "keops"}, default="auto"
        Each worker resolves "auto" for its own hardware.
    checkpoint : path or URL, optional
        A folder for checkpoints. A fit that finds its own there resumes.
    storage_options : dict, optional
        For the checkpoint's fsspec file system. Never printed, pickled or saved.
    warm_start : bool, default=False
        Start from the fitted coefficients, at the cost of one pass.
    verbose : bool or "auto", default="auto"
        Show a progress bar; "auto" does so in terminals and notebooks.
    random_state : int or RandomState, optional
        Seeds the solver's draws.

    Attributes
    ----------
    dual_coef_ : ndarray of shape (n_samples,) or (n_samples, n_targets)
        w, in the row order of X.
    intercept_ : float or ndarray of shape (n_targets,)
        b.
    alpha_, bandwidth_ : float or ndarray
        The λ and σ that were used.
    residual_ : float
        The relative residual of the worst target, including the rounding errors that a
        float64 check found.
    converged_ : bool
        Whether the residual met `tol`.
    n_iter_ : int
        Steps taken.
    n_passes_ : float
        All kernel work on n-row products, in passes: steps, checks and refinements.
    history_ : list of dict
        One for each sweep: step, passes, seconds, residual, precision and, with a validation
        set, validation_score.
    n_features_in_ : int
        Features seen in `fit`.
    feature_names_in_ : ndarray of str
        Their names, if X had them.
    feature_headers_, target_headers_ : list of str or None
        The column names of X and y, of any type, as text. Later input is matched to them.
    """

    bandwidth: UserArray = "median"
    alpha: float | str = "auto"
    _saved_as = "KRR"

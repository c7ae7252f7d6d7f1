"""Kernel ridge regression."""

from dataclasses import dataclass, field, replace
from typing import ClassVar

from sklearn.base import MultiOutputMixin, RegressorMixin

from krr_dask.arrays import AnyArray, UserArray
from krr_dask.data import inputs
from krr_dask.estimators.base import KernelModel
from krr_dask.estimators.fitted import error_model_of, gradient_at, model_of, prediction_at
from krr_dask.estimators.queries import like_input, scored_rows
from krr_dask.estimators.training_set import Targets
from krr_dask.fitting.spec import AUTO, Spec
from krr_dask.internals.sklearn import Constraints, StrOptions
from krr_dask.model.scoring import r_squared
from krr_dask.uncertainty.calibration import check_coverage


class Regression(MultiOutputMixin, RegressorMixin):
    """The targets, predictions and score of a regressor."""

    def _encode(self, y: UserArray, weights: UserArray, n_rows: int) -> Targets:
        return Targets(inputs.as_targets(y, n_rows), weights)

    def predict(self, X: UserArray, return_std: bool = False) -> UserArray:
        """Predict the targets.

        Parameters
        ----------
        X : array of shape (n_samples, n_features)
            Named columns are matched to the fitted ones by name.
        return_std : bool, default=False
            Also return the standard deviation of a new observation at each row, in the same
            shape. The first such call calibrates the model, which takes some seconds.

        Returns
        -------
        array of shape (n_samples,) or (n_samples, n_targets)
            Lazy, with the row chunks of X, if X is lazy; otherwise NumPy. A DataArray gives
            a DataArray. So does a grid, in its own shape and with its coordinates.
        """
        prediction = prediction_at(self, X, with_scale=return_std)
        mean = self._shaped(X, model_of(self).expected_targets(prediction), "prediction")
        if not return_std:
            return mean
        return mean, self._shaped(X, error_model_of(self).deviation(prediction), "std")

    def _shaped(self, X: UserArray, values: AnyArray, name: str) -> UserArray:
        return like_input(self, X, self._one_or_all(values), name, "target")

    def predict_interval(self, X: UserArray, coverage: float = 0.9) -> UserArray:
        """Bounds that hold a new observation with the given probability.

        The promise is on average, for rows that are drawn like the training rows. An interval is
        lopsided if the model's errors are. It widens with a number's distance beyond its training
        range, and for a gap in a column that had none.

        Parameters
        ----------
        X : array of shape (n_samples, n_features)
        coverage : float, default=0.9
            Between 0 and 1, and at most about 1 − 2/m for m calibration rows.

        Returns
        -------
        array of shape (n_samples, 2) or (n_samples, 2, n_targets)
            The lower bound, then the upper. Lazy if X is lazy.
        """
        coverage = check_coverage(coverage)
        errors = error_model_of(self)
        errors.quantiles(coverage)  # refuses too high a one before any row is predicted
        ends = errors.bounds(prediction_at(self, X, with_scale=True), coverage)
        return like_input(self, X, self._one_or_all(ends), "interval", "bound", ["lower", "upper"])

    def predict_gradient(self, X: UserArray) -> UserArray:
        """The slope of the prediction by each column, in the column's own unit.

        "laplacian" and "matern12" have a kink at each training row, and that row adds nothing to
        the slope there. A model in parts gives the slope inside the query's leaves. Its predictions
        also jump a little at the edges of leaves, which the gradient does not show.

        Parameters
        ----------
        X : array of shape (n_samples, n_features)

        Returns
        -------
        array of shape (n_samples, n_features) or (n_samples, n_features, n_targets)
            The columns are in their fitted order. One that is not a number, such as a category or
            a date, gets NaN. Lazy if X is lazy.
        """
        gradient = self._one_or_all(gradient_at(self, X))
        names = getattr(self, "feature_names_in_", None)
        return like_input(self, X, gradient, "gradient", "feature", names)

    def score(self, X: UserArray, y: UserArray, sample_weight: UserArray = None) -> float:
        """R², averaged over the targets. Lazy input is scored chunk by chunk."""
        X, y, sample_weight = scored_rows(self, X, y, sample_weight)
        values = model_of(self).expected_targets(prediction_at(self, X))
        weights = inputs.as_weights(sample_weight, len(values))
        y = inputs.as_targets(y, len(values), headers=self.target_headers_)
        return r_squared(y, values, weights)


@dataclass(repr=False, eq=False)
class KRR(Regression, KernelModel):
    """Kernel ridge regression, on one machine or on a Dask cluster.

    `KRR().fit(X, y)` learns the kernel and alpha from the rows, and needs no tuning.

    Minimizes Σᵢ sᵢ(yᵢ − b − f(xᵢ))² + λ‖f‖², with b the mean of y, by solving
    (K + λI)w = y − b. The kernel matrix is never formed. That solution is exact unless a budget
    can't pay for it. The model is then made in parts: a trend from all the rows, and leaves of
    nearby rows that are each solved exactly. Only "auto" sets itself a budget, above about 12,000
    to 35,000 rows on two cores, by their width. `plan_` says what a fit did.

    Parameters
    ----------
    kernel : "auto", "learned", str or Kernel, default="auto"
        "auto" learns a map of the columns and a `Kernel` of it, and usually predicts best. With a
        `bandwidth` other than "median" it learns nothing, and is "rbf". "learned" learns a
        `Kernel` of the numbers as they are. Both learn from copies as one row. The names "rbf",
        "laplacian", "matern12", "matern32" and "matern52" give one shape with one bandwidth:
        "rbf" is exp(−‖x − x′‖₂²/2σ²) and "laplacian" is exp(−‖x − x′‖₁/σ). "linear" is x·x′, and
        "tanimoto" is x·x′/(‖x‖² + ‖x′‖² − x·x′).
    bandwidth : float, array of shape (n_features,) or "median", default="median"
        σ, on the standardized features. "median" is the median distance between the distinct
        rows of a sample, in the kernel's own norm. For a `Kernel`, "linear" or "tanimoto", it
        divides the features, and "median" is 1. "learned" takes none.
    alpha : float or "auto", default="auto"
        λ, as in scikit-learn's `KernelRidge`. "auto" is learned if the kernel is. Otherwise it is
        1e-6·n, where a row of weight s counts as s rows. With a loss other than the squared error,
        held-out rows choose it.
    loss : {"auto", "squared_error", "poisson", "gamma", "tweedie"}, default="auto"
        "poisson" is for counts, "gamma" for positive amounts, and "tweedie", with the power 1.5,
        for amounts with many zeros. They take one target, predict exp(b + f), and minimize the
        deviance in place of the squared error. For an exposure, divide y by it and give it as
        `sample_weight`. "auto" is the squared error, unless the kernel is "auto" too: held-out
        rows then decide.
    standardize : bool, default=True
        Scale the features to mean 0 and variance 1. It applies only to the named shapes, and
        not to "tanimoto".
    fit_intercept : bool, default=True
        Subtract the mean of y. With this and `standardize` off, a named kernel gives
        `KernelRidge`'s model.
    solver : ASkotch, optional
        None is `ASkotch()`. Nested parameters such as `solver__rank` work either way.
    tol : float, default=1e-3
        Stop when ‖(K + λI)w − y‖/‖y‖ ≤ tol for every target. Without an intercept, a y that
        lies far from 0 is solved further, as if ‖y‖ were twice the norm of its varying part.
    max_passes : float, default=100
        The budget in passes of n² kernel entries, counting those before a resume. If each target
        gets its own kernel, each has this budget. A fast product with all of K counts as one.
    max_time : float, optional
        The budget of this whole call in seconds. It replaces the one that "auto" would set itself,
        as does a `max_passes` below 30. If either can't pay for the exact solution, the default
        solver makes the model in parts, and warns with `ConvergenceWarning`.
    early_stopping : bool or int, default=False
        Stop once the score on `X_val` has not improved for this many sweeps (True is 3), and
        keep the coefficients that scored best.
    precision : {"auto", "float32", "float64"}, default="auto"
        Of the kernel products. "auto" starts in float32, refines in float64, and moves to
        float64 if float32 stalls. With "auto", predictions use float64, or on a GPU float32 if
        a trial shows that it is enough.
    engine : {"auto", "numba", "torch", "keops", "triton"}, default="auto"
        Each worker resolves "auto" for its own hardware. Sparse rows always take "numba".
    checkpoint : path or URL, optional
        A folder for checkpoints. A fit that finds its own there resumes.
    storage_options : dict, optional
        For the checkpoint's fsspec file system. Never printed, pickled or saved.
    warm_start : bool, default=False
        Start from the fitted coefficients, at the cost of one pass. On the same data, a kernel
        that was learned or searched for is kept, unless it was hurried and `max_time` has grown.
        The data may also be the old rows with more appended. A learned kernel is then kept until
        the rows have grown by half, or the new ones show that it no longer suits. With "auto",
        they do so by lying beyond a number's earlier range.
    verbose : bool or "auto", default="auto"
        Show a progress bar; "auto" does so in terminals and notebooks.
    random_state : int or RandomState, optional
        Seeds the learning and the solver's draws.

    Attributes
    ----------
    dual_coef_ : ndarray of shape (n_samples,) or (n_samples, n_targets)
        w, in the row order of X. In a model in parts it has only the trend's coefficients, and is 0
        at the other rows.
    intercept_ : float or ndarray of shape (n_targets,)
        b. With a log link, or if "auto" fitted a skewed target's logarithm, b and w are in logs.
    loss_ : str
        The loss that was minimized.
    kernel_ : Kernel or list of Kernel
        The kernel of the numbers that `features_` gives. Print it to see their length scales.
        If "auto" gave each target its own kernel, this and `features_` are lists and `alpha_` is
        an array, with an entry for each target.
    features_ : object
        `features_.transform(X)` gives those numbers, and `get_feature_names_out()` their names.
        They are the rows themselves, unless the kernel is "auto" or a frame was encoded.
    feature_importances_ : ndarray of shape (n_features,)
        Shares that sum to 1. If the kernel was learned, of how much the predictions change when one
        column is shuffled. Otherwise, of how far the kernel falls, which says nothing about y.
    plan_ : object
        What the fit did, and why: how the kernel was chosen, and whether the solution is exact or
        in parts. Print it.
    n_rows_solved_ : int
        The most rows that any part of the model has coefficients for. An exact solution has all.
    alpha_, bandwidth_ : float or ndarray
        The λ and σ that were used.
    residual_ : float
        The relative residual of the worst target, including the rounding errors that a
        float64 check found. For a model in parts, its root mean squared error on held-out rows,
        relative to a constant's.
    converged_ : bool
        Whether the fit did all that it planned: a whole solve met `tol`, or a model in parts ran
        all its stages on the budget that "auto" set itself. False if `max_time`, `max_passes` or
        an interrupt kept it from the exact solution.
    n_iter_ : int
        Steps taken.
    n_passes_ : float
        All kernel work on n-row products, in passes: steps, checks and refinements.
    history_ : list of dict
        One for each sweep: step, passes, seconds, residual, precision and, with a validation
        set, validation_score. A model in parts has one for each stage that ran, with its `stage`
        ("trend", "leaves" or "terms"), whether it was `kept`, and the `rows` solved; the residual
        is then the held-out error after that stage. The last entry always describes the model that
        was returned. Targets with their own kernels are solved in turn, and each entry then has
        the `target` whose residual it gives.
    n_features_in_ : int
        Columns seen in `fit`.
    feature_names_in_ : ndarray of str
        Their names, if X had them.
    feature_headers_, target_headers_ : list of str or None
        The column names of X and y, of any type, as text. Later input is matched to them.
    """

    bandwidth: UserArray = "median"
    alpha: float | str = "auto"
    loss: str = field(default=AUTO, kw_only=True)

    _saved_as = "KRR"
    _parameter_constraints: ClassVar[Constraints] = {
        **KernelModel._parameter_constraints,
        "loss": [StrOptions({AUTO, "squared_error", "poisson", "gamma", "tweedie"})],
    }

    def _spec(self) -> Spec:
        return replace(super()._spec(), loss=self.loss)

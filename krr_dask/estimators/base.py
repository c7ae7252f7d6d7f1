"""What the regressor and the classifier share."""

import os
from dataclasses import KW_ONLY, dataclass
from html import escape
from numbers import Integral, Real
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.callback import CallbackSupportMixin, with_callbacks
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from krr_dask.arrays import AnyArray, UserArray
from krr_dask.engines import ENGINES
from krr_dask.estimators import description, pickling, secrets
from krr_dask.estimators.endings import account
from krr_dask.estimators.feature_view import FittedFeatures
from krr_dask.estimators.fit import fit_estimator
from krr_dask.estimators.fitted import is_fitted, model_of
from krr_dask.estimators.training_set import Arguments, Targets
from krr_dask.fitting.plan import Plan, Thresholds
from krr_dask.fitting.spec import AUTO, LEARNED, Spec, resolve_kernel
from krr_dask.internals.sklearn import POSITIVE, Constraints, Interval, StrOptions
from krr_dask.kernels import ALL_SHAPES
from krr_dask.kernels.kernel import Kernel, of_terms, terms_of
from krr_dask.model.prediction import side_by_side
from krr_dask.solver.options import ASkotch
from krr_dask.storage import Location, StorageOptions, Url

NOT_NEGATIVE = Interval(Real, 0, None, closed="left")


@dataclass(repr=False, eq=False)
class KernelModel(CallbackSupportMixin, BaseEstimator):
    """The parameters, fitting, saving and pickling of every estimator."""

    _parameter_constraints: ClassVar[Constraints] = {
        "kernel": [StrOptions({*ALL_SHAPES, AUTO, LEARNED}), Kernel],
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

    _thresholds: ClassVar[Thresholds] = Thresholds()

    # With scikit-learn's metadata routing, these are for a splitter unless they are asked for.
    __metadata_request__fit = {"groups": False, "time": False}  # noqa: RUF012

    kernel: str | Kernel = AUTO
    _: KW_ONLY
    standardize: bool = True
    fit_intercept: bool = True
    solver: ASkotch | None = None
    tol: float = 1e-3
    max_passes: float = 100
    max_time: float | None = None
    early_stopping: bool | int = False
    precision: str = "auto"
    engine: str = "auto"
    checkpoint: Url | None = None
    storage_options: StorageOptions = None
    warm_start: bool = False
    verbose: bool | str = "auto"
    random_state: int | np.random.RandomState | None = None

    def _encode(self, y: UserArray, weights: UserArray, n_rows: int) -> Targets:
        raise NotImplementedError

    @with_callbacks
    def fit(
        self,
        X: UserArray,
        y: UserArray,
        sample_weight: UserArray = None,
        *,
        X_val: UserArray = None,
        y_val: UserArray = None,
        groups: UserArray = None,
        time: UserArray = None,
    ) -> Self:
        """Solve (K + λI)w = y, on the current Dask client if there is one.

        Parameters
        ----------
        X : array of shape (n_samples, n_features)
            A Dask, NumPy, Zarr, xarray or CuPy array of numbers; a SciPy sparse matrix, or a Dask
            array of them; or a pandas, Dask, Polars or Arrow frame, which may hold text,
            categories, booleans, dates and gaps. An xarray Dataset is a grid, whose variables and
            coordinates are the columns.
        y : array of shape (n_samples,) or (n_samples, n_targets)
            Targets, or for a classifier one label a row. Rows match X by position. For a grid, a
            DataArray or the name of a variable, whose NaNs are the cells to leave out.
            `fit(image.coords, image)` fits a DataArray as a function of its coordinates.
        sample_weight : float or array of shape (n_samples,), optional
            Non-negative weights of the rows' losses.
        X_val, y_val : arrays, optional
            A validation set. Its `score` goes into `history_` after every sweep.
        groups : column name or array of shape (n_samples,), optional
            Says that new rows will come from new groups, such as sites or patients. Kernels are
            then judged, and uncertainty is calibrated, on whole groups. All rows are still fitted.
        time : column name or array of shape (n_samples,), optional
            The same for new rows that will be later ones. Dates or numbers.

        Returns
        -------
        self
        """
        fit_estimator(self, Arguments(X, y, sample_weight, groups, time), X_val, y_val)
        return self

    def explain(self, X: UserArray) -> UserArray:
        """Each column's part in each prediction. A row's parts add up to it, less one constant.

        The parts are Shapley values against a few typical training rows. They are exact if the
        model is additive, and otherwise rough. A classifier's are of its `decision_function`.

        Parameters
        ----------
        X : array of shape (n_samples, n_features)
            As for `predict`, with up to 4,096 columns.

        Returns
        -------
        pandas.DataFrame of shape (n_samples, n_features)
            Its `attrs["constant"]` is about the mean prediction in the training rows. With several
            targets or classes, its columns are (target, column). A Dask frame if X is lazy.
        """
        from krr_dask.estimators.explaining import explain

        return explain(self, X)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _spec(self) -> Spec:
        kernel = resolve_kernel(self.kernel, has_bandwidth=not isinstance(self.bandwidth, str))
        return Spec(kernel, self.bandwidth, self.alpha, self.standardize, self.fit_intercept)

    @property
    def kernel_(self) -> Kernel | list[Kernel]:
        """The fitted kernel, of the numbers that `features_` gives."""
        model = model_of(self)
        kernels = [
            of_terms(terms_of(submodel.expansion.kernel), model.kernel_names(submodel))
            for submodel in model.submodels
        ]
        return kernels[0] if len(kernels) == 1 else kernels

    @property
    def features_(self) -> FittedFeatures | list[FittedFeatures]:
        """Its `transform` gives the numbers that `kernel_` applies to."""
        views = [FittedFeatures(self, submodel) for submodel in model_of(self).submodels]
        return views[0] if len(views) == 1 else views

    @property
    def plan_(self) -> Plan:
        """What the fit did, and why. It prints in a few lines."""
        check_is_fitted(self)
        return Plan(**self._plan)

    @property
    def loss_(self) -> str:
        """The loss that was minimized."""
        return model_of(self).loss.name

    @property
    def n_rows_solved_(self) -> int:
        """The most rows that any part of the model has coefficients for."""
        return model_of(self).n_solved

    @property
    def dual_coef_(self) -> np.ndarray:
        """w, or the trend's, in the row order of X. A loaded model reads it at its first use."""
        expansions = [submodel.expansion for submodel in model_of(self).submodels]
        return self._one_or_all(side_by_side([each.coefficients() for each in expansions]))

    def _one_or_all(self, values: AnyArray) -> AnyArray:
        """Without the last axis, of targets, if y had none."""
        return values if np.ndim(self.intercept_) else values[..., 0]

    def _repr_mimebundle_(self, **options: object) -> dict[str, str]:
        """A notebook shows, under the usual diagram, what a fit in parts did, or what it lacks."""
        bundle: dict[str, str] = super()._repr_mimebundle_(**options)
        if is_fitted(self) and (note := account(self)):
            endings = {"text/plain": f"\n{note}", "text/html": f"<p>{escape(note)}</p>"}
            return {kind: content + endings.get(kind, "") for kind, content in bundle.items()}
        return bundle

    def save(self, url: Url, *, storage_options: StorageOptions = None) -> None:
        """Write a self-contained model, which `krr_dask.load` reads, as a Zarr group.

        Parameters
        ----------
        url : path or URL
            A new or empty folder, or an earlier model, which is replaced atomically.
        storage_options : dict, optional
            For the URL's fsspec file system. They are not stored.
        """
        check_is_fitted(self)
        description.save(self, Location(url, storage_options))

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
        return pickling.pack(secrets.strip(super().__getstate__()))

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(pickling.unpack(state))

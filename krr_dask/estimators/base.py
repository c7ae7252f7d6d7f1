"""What the regressor and the classifier share."""

import os
import pickle
from dataclasses import KW_ONLY, dataclass
from html import escape
from numbers import Integral, Real
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.callback import CallbackSupportMixin, with_callbacks
from sklearn.utils.validation import check_is_fitted

from krr_dask.arrays import AnyArray, UserArray
from krr_dask.engines import ENGINES
from krr_dask.estimators import description, secrets
from krr_dask.estimators.endings import shortfall
from krr_dask.estimators.fit import fit_estimator
from krr_dask.estimators.queries import as_query
from krr_dask.fitting.problem import LEARNED, Spec
from krr_dask.internals.sklearn import POSITIVE, Constraints, Interval, StrOptions
from krr_dask.kernels import KERNELS
from krr_dask.kernels.kernel import Kernel, of_parts, parts_of
from krr_dask.model.predicting import Query, expand
from krr_dask.model.spread import ScaleRule
from krr_dask.shards.dealing import size
from krr_dask.solver.options import ASkotch
from krr_dask.storage import Location, StorageOptions, Url

MAX_PICKLED_BYTES = 2**29
NOT_NEGATIVE = Interval(Real, 0, None, closed="left")


@dataclass(repr=False, eq=False)
class KernelModel(CallbackSupportMixin, BaseEstimator):
    """The parameters, fitting, saving and pickling of every estimator."""

    _parameter_constraints: ClassVar[Constraints] = {
        "kernel": [StrOptions({*KERNELS, LEARNED}), Kernel],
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

    kernel: str | Kernel = "rbf"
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

    def _encode(
        self, y: UserArray, weights: UserArray, n_rows: int
    ) -> tuple[AnyArray, AnyArray, dict[str, Any]]:
        """The numeric targets, the weights, and the fitted attributes that decode predictions."""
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
        fit_estimator(self, X, y, sample_weight, X_val, y_val)
        return self

    def _spec(self) -> Spec:
        return Spec(self.kernel, self.bandwidth, self.alpha, self.standardize, self.fit_intercept)

    @property
    def kernel_(self) -> Kernel:
        """The fitted kernel, of the rows as they were given."""
        check_is_fitted(self)
        return of_parts(parts_of(self._expansion.kernel), getattr(self, "feature_names_in_", None))

    @property
    def n_rows_solved_(self) -> int:
        """The rows that have coefficients: all of them, unless a budget allowed fewer."""
        check_is_fitted(self)
        origin = self._expansion.origin
        return (origin and origin.n_solved) or self._expansion.n_rows

    @property
    def dual_coef_(self) -> np.ndarray:
        """w, in the row order of X. A loaded model reads it when it is first used."""
        check_is_fitted(self)
        if getattr(self, "_coefficients", None) is None:
            self._coefficients = self._expansion.coefficients()
        return self._coefficients if np.ndim(self.intercept_) else self._coefficients[:, 0]

    def _decision(self, X: UserArray, rule: ScaleRule | None = None) -> AnyArray:
        """The targets' predictions and then, given a rule, the scales of their errors."""
        check_is_fitted(self)
        names = getattr(self, "feature_names_in_", None)
        columns = None if names is None else tuple(names)
        query = Query(self.engine, self.precision, columns=columns, keeps=True, rule=rule)
        offset = np.append(self.intercept_, 0 * self.intercept_) if rule else self.intercept_
        return expand(self._expansion, as_query(self, X), query, offset)

    def _repr_mimebundle_(self, **options: object) -> dict[str, str]:
        """A notebook shows, under the usual diagram, how a fit fell short."""
        bundle: dict[str, str] = super()._repr_mimebundle_(**options)
        if hasattr(self, "_expansion") and (note := shortfall(self)):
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
        state = secrets.strip(super().__getstate__())
        if (expansion := state.get("_expansion")) is not None:
            if expansion.nbytes > MAX_PICKLED_BYTES:
                raise pickle.PicklingError(
                    f"This model holds {size(expansion.nbytes)}, and pickles are limited to "
                    f"{size(MAX_PICKLED_BYTES)}. Use model.save(url) and krr_dask.load(url)."
                )
            state |= {"_expansion": expansion.with_own_rows(), "_coefficients": None}
        return state

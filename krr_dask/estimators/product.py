"""The kernel product, on its own."""

import numpy as np

from krr_dask.arrays import UserArray
from krr_dask.data import inputs
from krr_dask.data.alignment import make_chunks
from krr_dask.data.headers import column_headers, in_feature_order
from krr_dask.engines import ENGINES
from krr_dask.estimators.queries import as_rows_like, for_user
from krr_dask.kernels import ALL_SHAPES
from krr_dask.kernels.kernel import Kernel, check_bandwidth, for_features, in_order
from krr_dask.model.predicting import predict
from krr_dask.model.submodel import Submodel
from krr_dask.parts.base import Query
from krr_dask.parts.expansion import Expansion


def kernel_product(
    A: UserArray,
    X: UserArray,
    V: UserArray,
    *,
    kernel: str | Kernel = "rbf",
    bandwidth: UserArray = 1.0,
    engine: str = "auto",
) -> UserArray:
    """K(A, X) @ V, without forming K.

    Parameters
    ----------
    A : array of shape (m, n_features)
    X : array of shape (n, n_features)
    V : array of shape (n,) or (n, n_targets)
        Any container that `KRR.fit` takes.
    kernel, bandwidth, engine
        As in `KRR`, except that the features are not standardized, and nothing is "learned".

    Returns
    -------
    array of shape (m,) or (m, n_targets), in float64
        Lazy if A is lazy; otherwise NumPy. The kernel's entries are computed in float32 when
        A and X both are, unless A lies so far from X's centre that this would cost accuracy.
    """
    for name, value, allowed in (("kernel", kernel, ALL_SHAPES), ("engine", engine, ENGINES)):
        if value is kernel and isinstance(kernel, Kernel):
            continue
        if not isinstance(value, str) or value not in allowed:
            raise ValueError(f"{name} must be one of {', '.join(allowed)}; got {value!r}.")
    if isinstance(kernel, Kernel):
        kernel = in_order(kernel, inputs.column_names(X) or inputs.column_names(A))
    X, V = inputs.in_one_row_order([X, V])
    headers = column_headers(X)
    bandwidth = in_feature_order(bandwidth, headers)
    A = as_rows_like(A, headers, "A", "X")
    X = inputs.as_features(X)
    V = inputs.as_targets(V, len(X), "V")
    if A.shape[1] != X.shape[1]:
        raise ValueError(f"A has {A.shape[1]} features, but X has {X.shape[1]}.")
    kernel = for_features(kernel, X.shape[1], check_bandwidth(bandwidth, X.shape[1]))
    expansion = Expansion(kernel, make_chunks(X, V, y_name="V"))
    precision = "float32" if A.dtype == X.dtype == np.float32 else "float64"
    values = predict(Submodel([expansion]), A, Query(engine, precision, "A")).mean
    return for_user(values if V.ndim == 2 else values[:, 0])

"""An estimator's explanations, by the user's own columns and as a frame."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np
from sklearn.base import BaseEstimator

from krr_dask.arrays import Eager, UserArray
from krr_dask.data.alignment import map_rows
from krr_dask.data.chunks import as_rows, check_finite, to_numpy
from krr_dask.data.containers import is_dask
from krr_dask.estimators.fitted import model_of
from krr_dask.estimators.queries import as_query, for_user
from krr_dask.features.encoding import Encoding
from krr_dask.features.feature_map import FeatureMap
from krr_dask.features.schema import Features
from krr_dask.model.explanations import MAX_COLUMNS, Explainer
from krr_dask.sparse_rows import dense


def columns_of(estimator: BaseEstimator) -> tuple[list[str], np.ndarray]:
    """The user's columns, and the one that each encoded feature comes from."""
    features: Features = model_of(estimator).features
    encoding: Encoding | None = features.encoding
    if encoding is not None:
        names = estimator.feature_headers_ if features.is_by_column else encoding.column_names
        return list(names), encoding.owners_among(names)
    count = estimator.n_features_in_
    headers = estimator.feature_headers_
    return list(headers or features.names or (f"x{k}" for k in range(count))), np.arange(count)


def _explainers(estimator: BaseEstimator) -> list[Explainer]:
    names, owners = columns_of(estimator)
    if len(names) > MAX_COLUMNS:
        raise ValueError(f"explain takes up to {MAX_COLUMNS:,} columns; got {len(names):,}.")
    # They are kept beside the rows, which every copy of the model shares.
    engine = estimator.engine
    explainers = []
    for submodel in model_of(estimator).submodels:
        variant = Explainer, engine, owners.tobytes(), np.asarray(submodel.intercept).tobytes()
        make = partial(Explainer.of, submodel, owners, engine)
        explainers.append(submodel.expansion.derived.get(make, variant))
    return explainers


def _explain_block(
    explainers: Sequence[Explainer],
    mappings: Sequence[FeatureMap | None],
    feature_names: Sequence[str] | None,
    n_columns: int,
    block: Eager,
) -> np.ndarray:
    rows = to_numpy(as_rows(block, "X"))
    check_finite(rows, "X", 0, feature_names)
    rows = dense(rows)
    found = []
    for explainer, mapping in zip(explainers, mappings, strict=True):
        shares = explainer(rows if mapping is None else mapping(rows))
        found.append(np.pad(shares, [(0, 0), (0, 0), (0, n_columns - shares.shape[2])]))
    joined = np.concatenate(found, axis=1)
    return joined.reshape(len(rows), joined.shape[1] * n_columns)


def _with_columns(frame: UserArray, columns: list[object]) -> UserArray:
    import pandas as pd

    return frame.set_axis(pd.Index(columns), axis=1)


def explain(estimator: BaseEstimator, X: UserArray) -> UserArray:
    import pandas as pd

    model = model_of(estimator)
    rows = as_query(estimator, X)
    names, _ = columns_of(estimator)
    explainers = _explainers(estimator)
    columns = pd.Index(names)
    mappings = [submodel.mapping for submodel in model.submodels]
    constant = np.concatenate([explainer.constant for explainer in explainers])
    if np.ndim(estimator.intercept_):
        outputs = getattr(estimator, "classes_", estimator.target_headers_)
        outputs = range(model.n_targets) if outputs is None else outputs
        columns = pd.MultiIndex.from_product([outputs, names])
    job = partial(_explain_block, explainers, mappings, model.features.names, len(names))
    parts = map_rows(job, rows, np.empty((0, len(columns))))
    if is_dask(parts):
        import dask.dataframe as dd

        meta = pd.DataFrame(columns=columns, dtype=float)
        frame = dd.from_dask_array(for_user(parts))
        return frame.map_partitions(_with_columns, list(columns), meta=meta)
    frame = pd.DataFrame(parts, X.index if isinstance(X, pd.DataFrame) else None, columns)
    frame.attrs["constant"] = (
        constant.tolist() if np.ndim(estimator.intercept_) else constant.item()
    )
    return frame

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
from krr_dask.features.schema import Features
from krr_dask.model.explanations import MAX_COLUMNS, Explainer
from krr_dask.model.separate import parts_of
from krr_dask.sparse_rows import dense


def columns_of(estimator: BaseEstimator) -> tuple[list[str], np.ndarray]:
    """The user's columns, and the one that each encoded feature comes from."""
    features: Features = model_of(estimator).features
    encoding: Encoding | None = features.encoding
    if encoding is not None:
        names = estimator.feature_headers_ if features.is_by_column else encoding.column_names
        return list(names), encoding.owners_among(names)
    count, headers = estimator.n_features_in_, getattr(estimator, "feature_headers_", None)
    return list(headers or features.names or (f"x{k}" for k in range(count))), np.arange(count)


def _explainers(estimator: BaseEstimator) -> list[Explainer]:
    names, owners = columns_of(estimator)
    if len(names) > MAX_COLUMNS:
        raise ValueError(f"explain takes up to {MAX_COLUMNS:,} columns; got {len(names):,}.")
    # They are kept beside the rows, which every copy of the model shares.
    return [
        part.expansion.derived.get(
            partial(Explainer.of, part, owners, estimator.engine),
            (Explainer, estimator.engine, owners.tobytes(), np.asarray(part.intercept).tobytes()),
        )
        for part in parts_of(model_of(estimator))
    ]


def _parts_of_block(
    explainers: Sequence[Explainer], features: Sequence[Features], n_columns: int, block: Eager
) -> np.ndarray:
    rows = to_numpy(as_rows(block, "X"))
    check_finite(rows, "X", 0, features[0].names)
    rows, found = dense(rows), []
    for explainer, own in zip(explainers, features, strict=True):
        parts = explainer(rows if own.mapping is None else own.mapping(rows))
        found.append(np.pad(parts, [(0, 0), (0, 0), (0, n_columns - parts.shape[2])]))
    joined = np.concatenate(found, axis=1)
    return joined.reshape(len(rows), joined.shape[1] * n_columns)


def _with_columns(frame: UserArray, columns: list[object]) -> UserArray:
    import pandas as pd

    return frame.set_axis(pd.Index(columns), axis=1)


def explain(estimator: BaseEstimator, X: UserArray) -> UserArray:
    import pandas as pd

    model, rows, (names, _) = model_of(estimator), as_query(estimator, X), columns_of(estimator)
    explainers, columns = _explainers(estimator), pd.Index(names)
    features = [part.features.for_workers() for part in parts_of(model)]
    constant = np.concatenate([explainer.constant for explainer in explainers])
    if np.ndim(estimator.intercept_):
        outputs = getattr(estimator, "classes_", getattr(estimator, "target_headers_", None))
        outputs = range(model.n_targets) if outputs is None else outputs
        columns = pd.MultiIndex.from_product([outputs, names])
    job = partial(_parts_of_block, explainers, features, len(names))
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

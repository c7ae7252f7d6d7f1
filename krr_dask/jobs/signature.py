"""Whether two fits gave the same model, though their settings, times or rounding differ."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from krr_dask.estimators.base import KernelModel
from krr_dask.estimators.fitted import model_of
from krr_dask.features.schema import Features
from krr_dask.model.fitted import FittedModel
from krr_dask.model.predicting import predict
from krr_dask.model.prediction import Query
from krr_dask.model.separate import parts_of

PROBES = 128
# Both are shares of the range of the predictions.
PREDICTION_TOLERANCE = 1e-3  # the default `tol`, within which a solve stops anywhere
INTERCEPT_TOLERANCE = 1e-9  # it is the targets' mean, so only a change of the data moves it


@dataclass(frozen=True)
class Signature:
    """A model's training rows, and what it predicts between them. No order of theirs counts."""

    rows: str  # a hash
    classes: list[str]
    intercept: list[float]
    predictions: list[list[float]]  # less the intercept

    @classmethod
    def of(cls, model: KernelModel) -> Signature:
        hashes, columns = [], []
        for part in parts_of(model_of(model)):
            rows, sample = _hash_and_sample(part, model.n_features_in_)
            # Not the rows themselves, at which all models that interpolate agree.
            probes = (sample + np.roll(sample, 1, axis=0)) / 2
            bare = replace(part, features=Features())  # its rows are mapped already
            query = Query(model.engine, model.precision, keeps=True)
            hashes.append(rows)
            columns.append(np.asarray(predict(bare, probes, query).mean))
        count = min(map(len, columns))
        values, intercept = np.hstack([own[:count] for own in columns]), np.ravel(model.intercept_)
        classes = [str(label) for label in getattr(model, "classes_", ())]
        return cls("-".join(hashes), classes, intercept.tolist(), (values - intercept).tolist())

    def matches(self, other: Signature) -> bool:
        ours, theirs = np.array(self.predictions), np.array(other.predictions)
        if (self.rows, self.classes, ours.shape) != (other.rows, other.classes, theirs.shape):
            return False
        scale = np.ptp(ours, axis=0)
        shift = np.abs(np.subtract(self.intercept, other.intercept))
        return bool(
            np.all(shift <= INTERCEPT_TOLERANCE * (scale + np.abs(self.intercept)))
            and np.all(np.abs(ours - theirs) <= PREDICTION_TOLERANCE * scale)
        )


def _hash_and_sample(model: FittedModel, n_features: int) -> tuple[str, np.ndarray]:
    """The sum of the training rows' hashes, and the rows whose hashes are least."""
    names = model.features.kernel_names or range(n_features)
    total, sample, least = 0, np.empty((0, len(names))), np.empty(0, np.uint64)
    for chunk in model.expansion.chunks:
        X = np.asarray(chunk.X.read(), np.float64)
        by_name = pd.DataFrame(X[:, np.argsort(names)])
        hashes = pd.util.hash_pandas_object(by_name, index=False).to_numpy()
        total += int(hashes.sum())
        least, chosen = np.unique(np.concatenate([least, hashes]), return_index=True)
        least, sample = least[:PROBES], np.concatenate([sample, X])[chosen[:PROBES]]
    return f"{total % 2**64:x}", sample

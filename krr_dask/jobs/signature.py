"""Whether two fits gave the same model, though their settings, times or rounding differ."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from krr_dask.estimators.base import KernelModel
from krr_dask.jobs.model_access import SubmodelView, has_fixed_intercept, submodels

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
        hashes = []
        columns = []
        for submodel in submodels(model):
            rows_hash, sample = _hash_and_sample(submodel, model.n_features_in_)
            hashes.append(rows_hash)
            # Not the rows themselves, at which all models that interpolate agree.
            probes = (sample + np.roll(sample, 1, axis=0)) / 2
            columns.append(submodel.predict_mapped(probes))
        n_probes = min(map(len, columns))
        predictions = np.hstack([column[:n_probes] for column in columns])
        intercept = np.ravel(model.intercept_)
        if not has_fixed_intercept(model):  # it is only as exact as the predictions
            intercept = np.zeros(len(intercept))
        return cls(
            rows="-".join(hashes),
            classes=[str(label) for label in getattr(model, "classes_", ())],
            intercept=intercept.tolist(),
            predictions=(predictions - intercept).tolist(),
        )

    @property
    def labels(self) -> list[str]:
        """The classes 1 and 1.0 are one."""
        return [label.removesuffix(".0") for label in self.classes]

    def matches(self, other: Signature) -> bool:
        ours = np.array(self.predictions)
        theirs = np.array(other.predictions)
        if self.rows != other.rows or self.labels != other.labels or ours.shape != theirs.shape:
            return False
        scale = np.ptp(ours, axis=0)
        shift = np.abs(np.subtract(self.intercept, other.intercept))
        return bool(
            np.all(shift <= INTERCEPT_TOLERANCE * (scale + np.abs(self.intercept)))
            and np.all(np.abs(ours - theirs) <= PREDICTION_TOLERANCE * scale)
        )


def _hash_and_sample(submodel: SubmodelView, n_features: int) -> tuple[str, np.ndarray]:
    """The sum of the training rows' hashes, and the rows whose hashes are least."""
    names = submodel.column_names or range(n_features)
    total = 0
    sample = np.empty((0, len(names)))
    least = np.empty(0, np.uint64)
    for rows in submodel.rows():
        X = np.asarray(rows, np.float64)
        by_name = pd.DataFrame(X[:, np.argsort(names)])
        hashes = pd.util.hash_pandas_object(by_name, index=False).to_numpy()
        total += int(hashes.sum())
        least, chosen = np.unique(np.concatenate([least, hashes]), return_index=True)
        least = least[:PROBES]
        sample = np.concatenate([sample, X])[chosen[:PROBES]]
    return f"{total % 2**64:x}", sample

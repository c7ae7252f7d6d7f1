"""The uncertainty that `predict` writes beside its predictions, from one look at each row."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from sklearn.base import is_classifier

from krr_dask.arrays import UserArray
from krr_dask.data.labels import best_class
from krr_dask.estimators.base import KernelModel
from krr_dask.estimators.fitted import error_model_of, model_of, prediction_at
from krr_dask.jobs.model_access import Prediction, check_coverage, class_probabilities
from krr_dask.tables.store.predictions import PredictionBatch


@dataclass(frozen=True)
class Uncertainty:
    """Which kinds are wanted. `interval` is a coverage."""

    std: bool = False
    interval: float | None = None
    proba: bool = False

    def __post_init__(self) -> None:
        if self.interval is not None:
            check_coverage(self.interval)

    @property
    def needs_scales(self) -> bool:
        return self.std or self.interval is not None

    def check(self, model: KernelModel) -> None:
        """Refuse what this kind of model can't give. It need not be fitted."""
        if is_classifier(model) and self.needs_scales:
            name = "std" if self.std else "interval"
            raise ValueError(f"{name} needs a regressor. For this classifier, ask for proba.")
        if self.proba and not is_classifier(model):
            raise ValueError(
                "proba needs a classifier. For this regressor, ask for std or interval."
            )

    def prepare(self, model: KernelModel) -> None:
        """Calibrate, so that what the model's rows don't allow fails before any row is read."""
        nothing = np.empty((0, model_of(model).n_targets))
        self.batch(model, Prediction(nothing, nothing))

    def evaluate(self, model: KernelModel, X: UserArray) -> Prediction:
        """The costly part, which is lazy if X is. `batch` makes the output from it."""
        return prediction_at(model, X, with_scale=self.needs_scales, with_gaps=self.proba)

    def batch(self, model: KernelModel, prediction: Prediction) -> PredictionBatch:
        if is_classifier(model):
            batch = PredictionBatch(best_class(model.classes_, prediction.mean))
            if self.proba:
                found = class_probabilities(model, prediction)
                batch.probabilities = dict(zip(map(str, model.classes_), found.T, strict=True))
            return batch
        columns = {}
        if self.std:
            columns["std"] = error_model_of(model).deviation(prediction)
        if self.interval is not None:
            ends = error_model_of(model).bounds(prediction, self.interval)
            columns |= {"lower": ends[:, 0], "upper": ends[:, 1]}
        targets = slice(None) if np.ndim(model.intercept_) else 0
        columns = {name: values[:, targets] for name, values in columns.items()}
        return PredictionBatch(
            model_of(model).expected_targets(prediction)[:, targets], spreads=columns
        )

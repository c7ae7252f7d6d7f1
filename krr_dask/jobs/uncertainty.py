"""The uncertainty that `predict` writes beside its predictions, from one look at each row."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from sklearn.base import is_classifier

from krr_dask.arrays import AnyArray, UserArray
from krr_dask.estimators.base import KernelModel
from krr_dask.model.calibration import calibration_of, check_coverage
from krr_dask.model.probabilities import probabilities, slopes_of
from krr_dask.rows.labels import best_class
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
        self.batch(model, np.empty((0, model._expansion.n_targets * (1 + self.needs_scales))))

    def evaluate(self, model: KernelModel, X: UserArray) -> AnyArray:
        """The costly part, which is lazy if X is. `batch` makes the output from it."""
        rule = calibration_of(model._expansion, model.engine).rule if self.needs_scales else None
        return model._decision(X, rule)

    def batch(self, model: KernelModel, values: np.ndarray) -> PredictionBatch:
        expansion = model._expansion
        if is_classifier(model):
            batch = PredictionBatch(best_class(model.classes_, values))
            if self.proba:
                slopes = slopes_of(expansion, model.engine, model.intercept_)
                found = probabilities(slopes, values)
                batch.probabilities = dict(zip(map(str, model.classes_), found.T, strict=True))
            return batch
        columns = slice(None) if np.ndim(model.intercept_) else 0
        means, scales = np.split(values, [expansion.n_targets], axis=1)
        spreads = {}
        if self.std:
            spreads["std"] = scales * calibration_of(expansion, model.engine).deviations
        if self.interval is not None:
            lower, upper = calibration_of(expansion, model.engine).bounds(self.interval)
            spreads |= {"lower": means + scales * lower, "upper": means + scales * upper}
        spreads = {name: spread[:, columns] for name, spread in spreads.items()}
        return PredictionBatch(means[:, columns], spreads=spreads)

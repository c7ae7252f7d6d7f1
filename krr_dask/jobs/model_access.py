"""All that jobs and commands know of the inside of a model, beyond `estimators.fitted`."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from krr_dask.engines.threads import available_cores
from krr_dask.estimators.base import KernelModel
from krr_dask.estimators.fitted import model_of
from krr_dask.features.feature_map import FeatureMap
from krr_dask.features.schema import Features
from krr_dask.fitting.exact.forecast import auto_forecast, rough_forecast
from krr_dask.fitting.spec import AUTO, LEARNED
from krr_dask.formats.store import check_writable, fingerprint
from krr_dask.kernels.kernel import TermSpec, terms_of
from krr_dask.model import scoring
from krr_dask.model.fitted import FittedModel
from krr_dask.model.predicting import predict
from krr_dask.model.prediction import Prediction, Query
from krr_dask.model.separate import parts_of
from krr_dask.parts.expansion import SubsetExpansion
from krr_dask.uncertainty.calibrating import class_slopes
from krr_dask.uncertainty.calibration import check_coverage
from krr_dask.uncertainty.probabilities import probabilities

__all__ = [
    "AUTO",
    "LEARNED",
    "Prediction",
    "Submodel",
    "check_coverage",
    "check_writable",
    "class_probabilities",
    "fingerprint",
    "forecast",
    "is_calibrated",
    "kept_examples",
    "kept_targets",
    "scoring",
    "submodels",
]


class Submodel:
    """An estimator's model of all its targets, or of one where each has its own kernel."""

    def __init__(self, estimator: KernelModel, fitted: FittedModel) -> None:
        self._estimator = estimator
        self._fitted = fitted

    @property
    def terms(self) -> tuple[TermSpec, ...]:
        return terms_of(self._fitted.expansion.kernel)

    @property
    def mapping(self) -> FeatureMap | None:
        """From encoded rows to those that the kernel takes."""
        return self._fitted.features.mapping

    @property
    def is_corrected(self) -> bool:
        """Whether it adds anything to its kernel's sum."""
        return self._fitted.is_corrected

    @property
    def holds_all_rows(self) -> bool:
        """Whether `rows` gives every training row."""
        return not isinstance(self._fitted.expansion, SubsetExpansion)

    @property
    def column_names(self) -> list[str] | None:
        """Of the mapped rows."""
        names = self._fitted.features.kernel_names
        return list(names) if names else None

    def rows(self) -> Iterator[np.ndarray]:
        """Chunks of the mapped rows that were solved."""
        for chunk in self._fitted.expansion.chunks:
            yield chunk.X.read()

    def as_stored(self, X: np.ndarray) -> np.ndarray:
        """Encoded rows as `rows` would give them."""
        dtype = self._fitted.expansion.chunks[0].X.dtype
        return np.asarray(self._fitted.mapped(X).astype(dtype))

    def predict_mapped(self, rows: np.ndarray) -> np.ndarray:
        """With shape (rows, targets), before any link."""
        without_mapping = replace(self._fitted, features=Features())
        query = Query(self._estimator.engine, self._estimator.precision, keeps=True)
        return np.asarray(predict(without_mapping, rows, query).mean)


def submodels(model: KernelModel) -> list[Submodel]:
    return [Submodel(model, fitted) for fitted in parts_of(model_of(model))]


def is_calibrated(model: KernelModel) -> bool:
    """Whether it keeps the targets that intervals and probabilities need."""
    return parts_of(model_of(model))[0].calibration is not None


def kept_targets(model: KernelModel) -> np.ndarray | None:
    """Those of the training rows that it keeps for its calibration. A classifier's are scores."""
    parts = parts_of(model_of(model))
    if len(parts) > 1 or parts[0].calibration is None:
        return None
    _, targets = parts[0].calibration.read()
    return np.asarray(targets + model.intercept_)


def kept_examples(model: KernelModel, max_rows: int) -> tuple[np.ndarray, np.ndarray] | None:
    """Encoded rows with their `kept_targets`. A model that maps its rows has none."""
    fitted = parts_of(model_of(model))[0]  # if there are several, each has a mapping
    if fitted.calibration is None or fitted.correction is None or fitted.features.mapping:
        return None
    step = -(-fitted.calibration.n_rows // max_rows)
    rows, targets = fitted.calibration.read()
    return fitted.correction.rows_at(rows)[::step], targets[::step] + model.intercept_


def class_probabilities(model: KernelModel, prediction: Prediction) -> np.ndarray:
    (fitted,) = parts_of(model_of(model))
    return np.asarray(probabilities(class_slopes(fitted, model.engine), prediction))


def forecast(kernel: object, shape: tuple[int, int], n_targets: int, max_time: float | None) -> str:
    """In words, how long a fit should take on this machine's cores."""
    if kernel == AUTO:
        return auto_forecast(shape[0], available_cores(), max_time)
    return rough_forecast(shape, n_targets, kernel == LEARNED, available_cores(), max_time)

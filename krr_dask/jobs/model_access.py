"""What jobs and reports ask of the inside of a model, beyond `estimators.fitted`."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from sklearn.base import is_classifier

from krr_dask.data.chunks import to_numpy
from krr_dask.estimators.base import KernelModel
from krr_dask.estimators.fitted import model_of
from krr_dask.features.feature_map import FeatureMap
from krr_dask.kernels.kernel import TermSpec, terms_of
from krr_dask.losses import LOG_LOSS, SQUARED_ERROR
from krr_dask.model.predicting import predict
from krr_dask.model.prediction import Prediction
from krr_dask.model.submodel import Submodel
from krr_dask.parts.base import Query
from krr_dask.parts.kernel_leaves import KernelLeaves
from krr_dask.uncertainty import calibrating

MIN_CURVATURE = 1e-100  # of a row whose class is certain


class SubmodelView:
    """An estimator's model of all its targets, or of one where each has its own kernel."""

    def __init__(self, estimator: KernelModel, fitted: Submodel) -> None:
        self._estimator = estimator
        self._fitted = fitted

    @property
    def terms(self) -> tuple[TermSpec, ...]:
        return terms_of(self._fitted.expansion.kernel)

    @property
    def mapping(self) -> FeatureMap | None:
        """From encoded rows to those that the kernel takes."""
        return self._fitted.mapping

    @property
    def goes_beyond_its_kernel(self) -> bool:
        """Whether any part may have scales of its own. Leaves have the kernel's."""
        others = [part for part in self._fitted.parts[1:] if not isinstance(part, KernelLeaves)]
        return not all(part.is_zero for part in others)

    @property
    def holds_all_rows(self) -> bool:
        """Whether `rows` gives every training row."""
        return self._fitted.kept_chunks[-1].X.stop == self._fitted.n_rows

    @property
    def column_names(self) -> list[str] | None:
        """Of the mapped rows."""
        names = model_of(self._estimator).kernel_names(self._fitted)
        return list(names) if names else None

    def rows(self) -> Iterator[np.ndarray]:
        """Chunks of the mapped rows that it keeps."""
        for chunk in self._fitted.kept_chunks:
            yield chunk.X.read()

    def as_stored(self, X: np.ndarray) -> np.ndarray:
        """Encoded rows as `rows` would give them."""
        dtype = self._fitted.expansion.chunks[0].X.dtype
        mapping = self._fitted.mapping
        return np.asarray((X if mapping is None else mapping(X)).astype(dtype))

    def predict_mapped(self, rows: np.ndarray) -> np.ndarray:
        """With shape (rows, targets), before any link."""
        query = Query(self._estimator.engine, self._estimator.precision, keeps=True)
        return np.asarray(predict(self._fitted.unmapped(), rows, query).mean)


def submodels(model: KernelModel) -> list[SubmodelView]:
    return [SubmodelView(model, fitted) for fitted in model_of(model).submodels]


def is_calibrated(model: KernelModel) -> bool:
    """Whether it keeps the targets that intervals and probabilities need."""
    return model_of(model).submodels[0].calibration is not None


def has_probabilities(model: KernelModel) -> bool:
    """A classifier of the first release has none."""
    return is_classifier(model) and is_calibrated(model)


def has_class_weights(model: KernelModel) -> bool:
    return getattr(model, "class_weight", None) is not None


def has_fixed_intercept(model: KernelModel) -> bool:
    """Whether it is the loss's best constant. An exact solve by Newton steps moves it."""
    return model_of(model).loss is SQUARED_ERROR or not model.plan_.is_whole


def mean_probabilities(model: KernelModel, max_rows: int) -> tuple[np.ndarray, int]:
    """Of an exact solve under the log loss, at evenly spaced training rows, and their number."""
    (fitted,) = model_of(model).submodels
    view = SubmodelView(model, fitted)
    step = -(-fitted.n_rows // max_rows)
    scores = []
    stored_weights = []
    for chunk in fitted.expansion.chunks:
        assert chunk.weight is not None
        scores.append(view.predict_mapped(chunk.X.read()[::step]))
        stored_weights.append(to_numpy(chunk.weight.read())[::step, 0])
    values = np.concatenate(scores, dtype=np.float64)
    weights = np.concatenate(stored_weights) / LOG_LOSS.information(values).clip(MIN_CURVATURE)
    return np.average(LOG_LOSS.probabilities(values), axis=0, weights=weights), len(values)


def kept_weights(model: KernelModel) -> np.ndarray:
    """Of the rows of `kept_targets`. If a class's weight is mixed in, they are all 1."""
    fitted = model_of(model).submodels[0]
    assert fitted.calibration is not None
    numbers, targets = fitted.calibration.read()
    if has_class_weights(model):
        return np.ones(len(numbers))
    if fitted.calibration.held_out_fit:
        return np.concatenate([to_numpy(p.read())[:, 0] for p in fitted.calibration.held_out_fit])
    variances = calibrating.leaving_out(fitted, model.engine).variances
    weights = np.asarray(variances.neighbours.lookup.take(numbers).weights)
    if fitted.loss is SQUARED_ERROR:
        return weights
    # The model keeps the weights of its last Newton step, which include the loss's curvatures.
    values = SubmodelView(model, fitted).predict_mapped(calibrating.calibration_features(fitted))
    curvatures = fitted.loss.curvatures(targets + fitted.intercept, values.astype(np.float64))
    return np.asarray(weights / curvatures.clip(MIN_CURVATURE))


def kept_targets(model: KernelModel) -> np.ndarray | None:
    """Those of the training rows that it keeps for its calibration. A classifier's are scores."""
    parts = model_of(model).submodels
    if len(parts) > 1 or parts[0].calibration is None:
        return None
    _, targets = parts[0].calibration.read()
    return np.asarray(targets + model.intercept_)


def kept_examples(model: KernelModel, max_rows: int) -> list[np.ndarray] | None:
    """Encoded rows with their `kept_targets` and weights. A model that maps its rows has none."""
    fitted = model_of(model).submodels[0]  # if there are several, each has a mapping
    if fitted.calibration is None or fitted.mapping:
        return None
    step = -(-fitted.calibration.n_rows // max_rows)
    _, targets = fitted.calibration.read()
    X = calibrating.calibration_features(fitted)
    return [array[::step] for array in (X, targets + model.intercept_, kept_weights(model))]


def class_probabilities(model: KernelModel, prediction: Prediction) -> np.ndarray:
    (fitted,) = model_of(model).submodels
    return np.asarray(calibrating.class_probabilities(fitted, model.engine, prediction))

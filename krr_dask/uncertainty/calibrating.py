"""A model's uncertainty, which is calibrated when it is first asked for."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from krr_dask.arrays import AnyArray
from krr_dask.features.feature_map import FeatureMap
from krr_dask.features.gaps import NewGaps
from krr_dask.features.variables import Variables
from krr_dask.losses import LOG_LOSS, Tweedie
from krr_dask.model.model import Model
from krr_dask.model.predicting import predict
from krr_dask.model.prediction import Prediction, side_by_side
from krr_dask.model.submodel import CalibrationRows, Submodel
from krr_dask.once import Once
from krr_dask.parts.base import Query
from krr_dask.uncertainty import probabilities
from krr_dask.uncertainty.amounts import AmountErrors
from krr_dask.uncertainty.blind_spots import BlindSpots, Probe
from krr_dask.uncertainty.calibration import ErrorModel, LeftOut, ScaleRule, TargetErrors
from krr_dask.uncertainty.floors import Floor
from krr_dask.uncertainty.left_out import LeavingOut
from krr_dask.uncertainty.variances import Variances, variances_of


@dataclass(frozen=True, eq=False)
class _Derived:
    """What this process has made of a submodel's calibration rows. Its copies all share it."""

    variances: Variances
    left_out: Once[LeftOut] = field(default_factory=Once)
    error_model: Once[ErrorModel] = field(default_factory=Once)
    amount_errors: Once[AmountErrors] = field(default_factory=Once)
    blind_spots: Once[BlindSpots] = field(default_factory=Once)
    class_slopes: Once[np.ndarray] = field(default_factory=Once)


@dataclass(frozen=True, eq=False)
class ErrorScale:
    """Gives the scale of a submodel's errors at mapped rows, as `predicting.predict` takes it."""

    variances: Variances
    rule: ScaleRule
    engine: str

    def __call__(self, A: np.ndarray, residual_sizes: np.ndarray) -> np.ndarray:
        return self.rule(self.variances.at(A, residual_sizes, self.engine))


def _calibration(submodel: Submodel) -> CalibrationRows:
    if submodel.calibration is None:
        raise ValueError(
            "This model was stored without the rows that its uncertainty is calibrated on. "
            "Fit it again on the same rows; with warm_start=True that takes about one pass."
        )
    return submodel.calibration


def _derived(submodel: Submodel) -> _Derived:
    calibration = _calibration(submodel)
    derived: _Derived = calibration.derived.get(
        lambda: _Derived(variances_of(submodel, calibration))
    )
    return derived


def calibration_features(submodel: Submodel) -> np.ndarray:
    """The calibration rows, as the kernel sees them."""
    numbers, _ = _calibration(submodel).read()
    return _derived(submodel).variances.rows_at(numbers)


def leaving_out(submodel: Submodel, engine: str) -> LeavingOut:
    return LeavingOut(submodel, _calibration(submodel), _derived(submodel).variances, engine)


def left_out(submodel: Submodel, engine: str) -> LeftOut:
    return _derived(submodel).left_out.get(leaving_out(submodel, engine).rows)


def error_model(submodel: Submodel, engine: str) -> ErrorModel:
    """Of a regressor."""
    calibration = _calibration(submodel)
    link = submodel.link

    def fit() -> ErrorModel:
        rows = left_out(submodel, engine)
        errors = ErrorModel.fit(rows, link, calibration.tapers, calibration.n_independent)
        if link is None or not calibration.widens:
            return errors
        targets = rows.targets + submodel.intercept
        return errors._replace(floor=Floor.of(link, targets, targets - rows.errors))

    return _derived(submodel).error_model.get(fit)


def _amount_errors(submodel: Submodel, engine: str) -> AmountErrors:
    def fit() -> AmountErrors:
        assert submodel.link is not None and isinstance(submodel.loss, Tweedie)
        rows = leaving_out(submodel, engine).rows(with_sizes=False)
        y = rows.targets + submodel.intercept
        return AmountErrors.of(submodel.link, submodel.loss.power, y, y - rows.errors)

    return _derived(submodel).amount_errors.get(fit)


def target_errors(model: Model, engine: str) -> TargetErrors | AmountErrors:
    if model.loss.has_log_link:
        return _amount_errors(model.submodels[0], engine)
    return TargetErrors([error_model(submodel, engine) for submodel in model.submodels])


def error_scale(submodel: Submodel, engine: str) -> ErrorScale:
    return ErrorScale(_derived(submodel).variances, error_model(submodel, engine).rule, engine)


def class_slopes(submodel: Submodel, engine: str) -> np.ndarray:
    """Of a least-squares classifier, for `probabilities.probabilities`."""
    if _calibration(submodel).n_rows < probabilities.MIN_ROWS:
        return probabilities.CAUTIOUS

    def fit() -> np.ndarray:
        rows = leaving_out(submodel, engine).rows(with_sizes=False)
        y = rows.targets + submodel.intercept
        return probabilities.fit_slopes(y, y - rows.errors, rows.weights)

    return _derived(submodel).class_slopes.get(fit)


def class_probabilities(submodel: Submodel, engine: str, prediction: Prediction) -> AnyArray:
    """With shape (rows, classes). Lazy if the prediction is."""
    if submodel.loss is LOG_LOSS:
        return probabilities.of_log_odds(prediction)
    return probabilities.probabilities(class_slopes(submodel, engine), prediction)


def blind_deviations(
    model: Model, X: AnyArray, engine: str, *, with_ranges: bool
) -> AnyArray | None:
    """At encoded rows. A model of sparse rows has no ranges or gaps, and so none of these."""
    first = model.submodels[0]
    if not _calibration(first).widens or first.expansion.is_sparse:
        return None
    spots = [_blind_spots(model, submodel, engine, with_ranges) for submodel in model.submodels]
    return side_by_side([deviations_at(X) for deviations_at in spots])


def _blind_spots(model: Model, submodel: Submodel, engine: str, with_ranges: bool) -> BlindSpots:
    def fitted_values(A: np.ndarray) -> np.ndarray:
        return np.asarray(predict(submodel.unmapped(), A, Query(engine, keeps=True)).mean)

    def find() -> BlindSpots:
        rows = calibration_features(submodel)
        mapping = submodel.mapping or FeatureMap(Variables.of_numbers(rows.shape[1], None))
        probe = Probe(fitted_values, submodel.expansion, mapping, rows)
        return probe.blind_spots(_new_gaps(model), submodel.link, with_ranges)

    return _derived(submodel).blind_spots.get(find)


def _new_gaps(model: Model) -> NewGaps:
    encoding = model.features.encoding
    if encoding is None:
        return NewGaps.of_numbers(model.feature_means())
    columns = list(zip(encoding.features, encoding.spans, strict=True))
    return NewGaps.of(columns, model.feature_means(), model.n_rows)

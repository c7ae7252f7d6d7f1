"""A model's uncertainty, which is calibrated when it is first asked for."""

from dataclasses import replace
from functools import partial

import numpy as np

from krr_dask.arrays import AnyArray
from krr_dask.features.feature_map import FeatureMap
from krr_dask.features.gaps import NewGaps
from krr_dask.features.schema import Features
from krr_dask.features.variables import Variables
from krr_dask.model.fitted import FittedModel
from krr_dask.model.predicting import predict
from krr_dask.model.prediction import Query
from krr_dask.model.separate import Model, parts_of, side_by_side
from krr_dask.uncertainty import probabilities
from krr_dask.uncertainty.blind_spots import BlindSpots, Probe
from krr_dask.uncertainty.calibration import Calibration, ErrorModel, LeftOut
from krr_dask.uncertainty.floors import Floor
from krr_dask.uncertainty.left_out import leave_out


def _calibration(model: FittedModel) -> Calibration:
    if model.calibration is None:
        raise ValueError(
            "This model was stored without the rows that its uncertainty is calibrated on. "
            "Fit it again on the same rows; with warm_start=True that takes about one pass."
        )
    return model.calibration


def left_out(model: FittedModel, engine: str) -> LeftOut:
    calibration = _calibration(model)
    return calibration.left_out.get(lambda: leave_out(model, calibration, engine))


def error_model(model: FittedModel, engine: str) -> ErrorModel:
    """Of a regressor."""
    calibration, link = _calibration(model), model.features.link

    def fit() -> ErrorModel:
        rows = left_out(model, engine)
        tapers = model.correction is not None and model.correction.tapers
        errors = ErrorModel.fit(rows, link, tapers, calibration.n_independent)
        if link is None or not calibration.widens:
            return errors
        targets = rows.targets + model.intercept
        return errors._replace(floor=Floor.of(link, targets, targets - rows.errors))

    return calibration.error_model.get(fit)


def _new_gaps(model: Model) -> NewGaps:
    if (encoding := model.features.encoding) is None:
        return NewGaps.of_numbers(model.feature_means())
    columns = list(zip(encoding.features, encoding.spans, strict=True))
    return NewGaps.of(columns, model.feature_means(), model.n_rows)


def _blind_spots(model: Model, part: FittedModel, engine: str, with_ranges: bool) -> BlindSpots:
    assert part.correction is not None
    numbers, _ = _calibration(part).read()
    rows = part.correction.rows_at(numbers)
    mapping = part.features.mapping or FeatureMap(Variables.of_numbers(rows.shape[1], None))
    bare = replace(part, features=Features())  # those rows are mapped already

    def fitted_values(A: np.ndarray) -> np.ndarray:
        return np.asarray(predict(bare, A, Query(engine, keeps=True)).mean)

    probe = Probe(fitted_values, part.expansion, mapping, rows)
    return probe.blind_spots(_new_gaps(model), part.features.link, with_ranges)


def blind_deviations(
    model: Model, X: AnyArray, engine: str, *, with_ranges: bool
) -> AnyArray | None:
    """At encoded rows. A model of sparse rows has no ranges or gaps, and so none of these."""
    deviations = []
    for part in parts_of(model):
        calibration = _calibration(part)
        if not calibration.widens or part.expansion.is_sparse:
            return None
        probe = partial(_blind_spots, model, part, engine, with_ranges)
        deviations.append(calibration.blind_spots.get(probe)(X))
    return side_by_side(deviations)


def class_slopes(model: FittedModel, engine: str) -> np.ndarray:
    """Of a classifier, for `probabilities.probabilities`."""
    calibration = _calibration(model)
    if calibration.n_rows < probabilities.MIN_ROWS:
        return probabilities.CAUTIOUS
    return calibration.class_slopes.get(
        lambda: probabilities.fit_slopes(
            leave_out(model, calibration, engine, with_sizes=False), model.intercept
        )
    )

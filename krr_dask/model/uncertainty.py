"""A model's uncertainty, which is calibrated when it is first asked for."""

import numpy as np

from krr_dask.model import probabilities
from krr_dask.model.calibration import Calibration, ErrorModel, LeftOut
from krr_dask.model.fitted import FittedModel
from krr_dask.model.left_out import leave_out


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
    tapers = model.correction is not None and model.correction.tapers
    return _calibration(model).error_model.get(
        lambda: ErrorModel.fit(left_out(model, engine), model.features.link, tapers)
    )


def class_slopes(model: FittedModel, engine: str) -> np.ndarray:
    """Of a classifier, for `probabilities.probabilities`."""
    calibration = _calibration(model)
    if calibration.n_rows < probabilities.LEAST_ROWS:
        return probabilities.CAUTIOUS
    return calibration.class_slopes.get(
        lambda: probabilities.fit_slopes(
            leave_out(model, calibration, engine, with_sizes=False), model.intercept
        )
    )

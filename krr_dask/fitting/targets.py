"""Which losses suit the targets."""

import numpy as np

from krr_dask.data.survey import Survey
from krr_dask.learning.targets import MIN_SKEW
from krr_dask.learning.units import root_mean_square
from krr_dask.losses import GAMMA, LOG_LOSS, POISSON, SQUARED_ERROR, TWEEDIE, Loss, Tweedie

MANY_ZEROS = 0.3  # of the rows
MAX_CLASSES = 128  # More share a factor too badly for their Newton steps to be quick.
SMALL_COUNT = 10  # If next to no positive target is so small, zeros are not the low end of counts.
WHOLE = 1e-4  # how near a whole number a count must lie


def why_unsuited(loss: Loss | None, data: Survey) -> str | None:
    if not isinstance(loss, Tweedie):
        return None
    name = f"loss={loss.name!r}"
    if len(data.y.mean) > 1:
        return (
            f"{name} takes one target, and y has {len(data.y.mean)}. Fit each by itself, as "
            "scikit-learn's MultiOutputRegressor does."
        )
    if data.y.low[0] < 0:
        return f"{name} takes no negative target, and y goes down to {data.y.low[0]:g}."
    if data.y.high[0] == 0:
        return f"y is 0 in every row that has a weight, so {name} has no rate to fit."
    if data.y.low[0] == 0 and not loss.allows_zeros:
        return f'{name} needs positive targets, and y has zeros. Use loss="tweedie".'
    return None


def has_many_zeros(data: Survey) -> bool:
    return bool(np.mean(data.drawn.y == 0) >= MANY_ZEROS)


def _are_counts(values: np.ndarray) -> bool:
    positive = values[values > 0]
    is_whole = np.abs(values - np.rint(values)) <= WHOLE * np.minimum(values, 1)
    return bool(is_whole.all() and np.quantile(positive, 0.1) <= SMALL_COUNT)


def natural_loss(data: Survey, has_classes: bool) -> Loss:
    """The one to try beside the squared error, or that itself."""
    if has_classes:
        return LOG_LOSS if len(data.y.mean) <= MAX_CLASSES else SQUARED_ERROR
    rows = data.drawn
    if len(data.y.mean) > 1 or data.y.low[0] < 0 or len(np.unique(rows.y)) <= 2:
        return SQUARED_ERROR
    y = rows.y[:, 0].astype(np.float64)
    centred = y[:, None] - data.y.mean
    skew = np.average((centred / root_mean_square(centred, rows.weights)) ** 3, 0, rows.weights)
    has_zeros = data.y.low[0] == 0
    if _are_counts(y) or _are_counts(y * rows.weights):  # the second, for each unit of exposure
        return POISSON if has_zeros or skew > MIN_SKEW else SQUARED_ERROR
    if skew <= MIN_SKEW:
        return SQUARED_ERROR
    return TWEEDIE if has_zeros else GAMMA

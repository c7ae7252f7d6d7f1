"""Class probabilities: the softmax of one rising function of each class's score.

All classes share the function, so the largest probability is that of the largest score.
"""

from functools import partial

import numpy as np
from scipy.special import log_softmax

from krr_dask.arrays import AnyArray
from krr_dask.losses import LOG_LOSS
from krr_dask.model.prediction import Prediction, rowwise

# The function is straight between these scores. A score is near 2p − 1, which gives the slopes
# that stand until rows say otherwise.
KNOTS = np.array([-np.inf, -1.0, -0.9, -0.7, -0.4, 0.0, 0.4, 0.7, 0.9, 1.0, np.inf])
SLOPES = np.array([3.0, 6.0, 3.0, 1.5, 1.1, 1.1, 1.5, 3.0, 6.0, 3.0])
MIN_ROWS = 50  # to calibrate on. With fewer, no probability is much above 0.8.
CAUTIOUS = np.array([0.01, *[0.7] * 8, 0.01])
CALIBRATED_ENTRIES = 2**20
MAX_EVENED = 0.9  # so that the predicted class keeps the largest probability
LOG_ODDS_A_SCORE = 3.0  # about, for a class that is all but sure
COMMON_FREEDOM = 0.95  # the slopes may rise or fall together more freely than apart


def by_class(scores: np.ndarray) -> np.ndarray:
    """With a column for each class. Two classes are fitted as one."""
    return np.hstack([-scores, scores]) if scores.shape[1] == 1 else scores


def _of_scores(
    slopes: np.ndarray, scores: np.ndarray, blind: np.ndarray | None = None
) -> np.ndarray:
    values = by_class(scores)
    if not len(values):
        return values
    pieces = zip(slopes, KNOTS, KNOTS[1:], strict=False)
    logits = sum(slope * values.clip(low, high) for slope, low, high in pieces)
    found = np.exp(log_softmax(logits, axis=1))
    return found if blind is None else _evened(found, blind)


def _evened(found: np.ndarray, blind: np.ndarray) -> np.ndarray:
    """Mixed with equal probabilities, as far as the scores' `blind` deviations mean another class.

    A change of class moves two scores by 2 each, which adds 8 to their squares.
    """
    n_classes = found.shape[1]
    change = np.sum(by_class(blind.clip(max=8)) ** 2, axis=1, keepdims=True) / 8
    share = np.minimum(change * n_classes / (n_classes - 1), MAX_EVENED)
    return np.asarray((1 - share) * found + share / n_classes)


def probabilities(slopes: np.ndarray, prediction: Prediction) -> AnyArray:
    """With shape (rows, classes). Lazy if the prediction is."""
    parts = [part for part in (prediction.mean, prediction.blind) if part is not None]
    return rowwise(partial(_of_scores, slopes), max(2, prediction.mean.shape[1]), *parts)


def _of_log_odds(log_odds: np.ndarray, blind: np.ndarray | None = None) -> np.ndarray:
    found = LOG_LOSS.probabilities(log_odds)
    if log_odds.shape[1] == 1:
        found = np.hstack([LOG_LOSS.probabilities(-log_odds), found])
    return found if blind is None else _evened(found, blind / LOG_ODDS_A_SCORE)


def of_log_odds(prediction: Prediction) -> AnyArray:
    """The same for a model of the log loss, which needs no calibration."""
    parts = [part for part in (prediction.mean, prediction.blind) if part is not None]
    return rowwise(_of_log_odds, max(2, prediction.mean.shape[1]), *parts)


def fit_slopes(y: np.ndarray, scores: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """From ±1 targets and their left-out scores.

    It minimizes their weighted log loss, plus a pull of the log slopes towards `SLOPES`.
    """
    from scipy.optimize import minimize

    few = slice(None, None, y.size // CALIBRATED_ENTRIES + 1)
    is_true = by_class(y[few]) > 0
    parts = by_class(scores[few])[:, :, None].clip(KNOTS[:-1], KNOTS[1:])  # (rows, classes, slopes)
    weights = weights[few, None] / weights.mean()

    def loss(logs: np.ndarray) -> tuple[float, np.ndarray]:
        slopes = np.exp(logs)
        offsets = logs - np.log(SLOPES)
        pull = offsets - COMMON_FREEDOM * offsets.mean()
        log_p = log_softmax(parts @ slopes, axis=1)
        slope = np.einsum("ic,ick->k", weights * (np.exp(log_p) - is_true), parts) * slopes
        return pull @ offsets - (weights * log_p)[is_true].sum(), slope + 2 * pull

    bounds = [(-4, 5)] * len(SLOPES)
    return np.exp(minimize(loss, np.log(SLOPES), jac=True, method="L-BFGS-B", bounds=bounds).x)

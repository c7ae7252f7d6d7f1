"""scikit-learn's parameter validation and callback set-up."""

from numbers import Real

from sklearn.base import BaseEstimator
from sklearn.callback import CallbackContext
from sklearn.utils._param_validation import Interval, StrOptions

__all__ = ["Interval", "StrOptions"]

Constraints = dict[str, list[object]]  # of an estimator's `_parameter_constraints`
POSITIVE = Interval(Real, 0, None, closed="neither")


def validate_parameters(estimator: BaseEstimator) -> None:
    estimator._validate_params()


def callback_context(estimator: BaseEstimator) -> CallbackContext:
    return estimator._init_callback_context(max_subtasks=None)

"""The dates of climate models' calendars, such as 360_day, as ordinary ones."""

from typing import Any

import numpy as np


def is_model_date(value: object) -> bool:
    return type(value).__module__.partition(".")[0] == "cftime"


def as_ordinary_dates(dates: np.ndarray) -> np.ndarray:
    """datetime64[us] with the same date and time of day, so that both cycles keep their phase.

    A 29 February that its year lacks becomes the 28th, and 30 February becomes 1 March.
    """
    import pandas as pd

    codes, distinct = pd.factorize(dates.ravel())
    ordinary = np.array([*map(_ordinary, distinct), "NaT"], "datetime64[us]")  # a gap's code is -1
    return ordinary[codes].reshape(dates.shape)


def _ordinary(date: Any) -> np.datetime64:
    month = np.datetime64(12 * (date.year - 1970) + date.month - 1, "M")
    day = month + np.timedelta64(date.day - 1, "D")
    next_month = (month + np.timedelta64(1, "M")).astype("datetime64[D]")
    if day >= next_month:
        day = next_month if date.day == 30 else next_month - np.timedelta64(1, "D")
    seconds = 3600 * date.hour + 60 * date.minute + date.second
    return np.datetime64(day + np.timedelta64(10**6 * seconds + date.microsecond, "us"))

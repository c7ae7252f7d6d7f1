"""Class labels of the types that JSON lacks, such as dates and intervals, as tagged text."""

import datetime
from collections.abc import Callable
from decimal import Decimal
from typing import Any, NamedTuple
from uuid import UUID


class LabelType(NamedTuple):
    """How to take a label apart into simpler values, and how to make it from them."""

    kind: type
    parts: Callable[[Any], list[Any]]
    make: Callable[..., Any]


def _text(label: object) -> list[str]:
    return [str(label)]


def label_types() -> dict[str, LabelType]:
    """By their stored names. Each comes before the type that it derives from."""
    import pandas as pd

    return {
        "interval": LabelType(pd.Interval, lambda i: [i.left, i.right, i.closed], pd.Interval),
        "period": LabelType(pd.Period, lambda period: [str(period), period.freqstr], pd.Period),
        "timestamp": LabelType(datetime.datetime, _text, pd.Timestamp),
        "date": LabelType(datetime.date, _text, datetime.date.fromisoformat),
        "time": LabelType(datetime.time, _text, datetime.time.fromisoformat),
        "duration": LabelType(datetime.timedelta, lambda d: _text(pd.Timedelta(d)), pd.Timedelta),
        "decimal": LabelType(Decimal, _text, Decimal),
        "uuid": LabelType(UUID, _text, UUID),
    }


def type_name(label: object) -> str | None:
    """None if it is of none of these types."""
    return next(
        (name for name, known in label_types().items() if isinstance(label, known.kind)), None
    )

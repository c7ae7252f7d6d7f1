"""A level is its value, whatever type carries it. A digest can stand for it."""

from __future__ import annotations

import re
from contextlib import suppress
from datetime import UTC, datetime, time
from decimal import Decimal
from hashlib import blake2b

import numpy as np

from krr_dask.data.names import label_key

NUMBER = "number"
DATE = "date"
TEXT = "text"
# The type of the value, 16 digits for the value, and 8 for its spelling.
_DIGEST = re.compile(rf"({NUMBER}|{DATE}|{TEXT})#[0-9a-f]{{24}}")
_SPELLING_DIGITS = 8
_NUMBER = re.compile(r"-?\d{1,38}(\.\d{1,60})?([eE][-+]\d\d?)?", re.ASCII)
_DATE = re.compile(r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d.*)?")
_CLOCK = re.compile(r"\d\d:\d\d:\d\d(\.\d+)?")
_DURATION = re.compile(r"-?\d+ days?(,? \+?\d+:\d\d:\d\d(\.\d+)?)?")
_BOOLEANS = {"false": "0", "true": "1"}


def _plain_number(label: str) -> str:
    number = Decimal(label)
    if number == int(number):
        return str(int(number))
    value = float(number)
    # 0.1 that has been through float32 is still 0.1.
    if abs(value) < 2**24 and float(np.float32(value)) == value:
        return repr(float(str(np.float32(value))))
    return repr(value)


def _plain_date(label: str) -> str:
    moment = datetime.fromisoformat(label)
    if moment.tzinfo is not None:
        return str(moment.astimezone(UTC))
    return str(moment).removesuffix(" 00:00:00")


def plain_value(label: str) -> tuple[str, str]:
    """The type of the value that a label stands for, and the one way in which it is written."""
    if _NUMBER.fullmatch(label):
        return NUMBER, _plain_number(label)
    with suppress(ValueError, OverflowError):
        if _DATE.fullmatch(label):
            return DATE, _plain_date(label)
        if _CLOCK.fullmatch(label):
            return TEXT, str(time.fromisoformat(label))
        if _DURATION.fullmatch(label):
            from pandas import Timedelta

            return TEXT, str(Timedelta(label))
    return TEXT, label


def value_digest(label: str) -> str:
    """Equal for all spellings of one value. The label may be a digest itself."""
    if is_digest(label):
        return label[:-_SPELLING_DIGITS]
    kind, value = plain_value(_BOOLEANS.get(label.lower(), label))
    return f"{kind}#{_hashed(label_key(value), 8)}"


def digest(label: str) -> str:
    """What is stored in place of a label's text. Saved models rely on it."""
    if is_digest(label):
        return label
    return value_digest(label) + _hashed(label, _SPELLING_DIGITS // 2)


def is_digest(label: str) -> bool:
    return bool(_DIGEST.fullmatch(label))


def value_type(label: str) -> str:
    return value_digest(label).partition("#")[0]


def _hashed(text: str, n_bytes: int) -> str:
    return blake2b(text.encode(), digest_size=n_bytes).hexdigest()

"""From times in UTC to what a clock showed."""

from __future__ import annotations

import zoneinfo

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

# In place of a zone's name: each time is taken at its own offset, or in its own zone.
LOCAL = "local"
_UTC_NAMES = {"UTC", "Etc/UTC", "GMT", "Etc/GMT", "Z", "+00:00"}


def check_time_zone(name: str | None) -> None:
    if name in (None, LOCAL):
        return
    try:
        zoneinfo.ZoneInfo(str(name))
    except (KeyError, ValueError, OSError):
        raise ValueError(
            f"--time-zone must be {LOCAL} or a zone such as America/New_York, not {name!r}."
        ) from None


def zone_of(kind: pa.DataType) -> str | None:
    """The zone of an Arrow type. UTC counts as none, since many writers store every time so."""
    zone = getattr(kind, "tz", None)
    return None if zone in _UTC_NAMES else zone


def in_zone(times: np.ndarray, zone: str) -> np.ndarray:
    from pandas import DatetimeIndex

    return DatetimeIndex(times, tz="UTC").tz_convert(zone).tz_localize(None).to_numpy()


def written_offsets(text: pa.Array) -> np.ndarray:
    """The offset from UTC with which each time ends. That of Z and of UTC is zero."""
    pattern = r"(?P<sign>[-+])(?P<hours>\d\d):?(?P<minutes>\d\d)?\s*$"
    sign, *parts = (part.fill_null("") for part in pc.extract_regex(text, pattern).flatten())
    hours, minutes = (pc.utf8_lpad(part, 1, "0").cast(pa.int64()).to_numpy() for part in parts)
    direction = np.where(np.asarray(pc.equal(sign, "-")), -1, 1)
    return (direction * (60 * hours + minutes)).astype("timedelta64[m]")

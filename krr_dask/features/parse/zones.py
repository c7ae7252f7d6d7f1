"""From times in UTC to what a clock showed."""

from __future__ import annotations

import zoneinfo
from datetime import UTC

import numpy as np
import pyarrow as pa

from krr_dask.features.problems import DataError, DataProblem

# In place of a zone's name: each time is taken at its own offset, or in its own zone.
LOCAL = "local"
_UTC_NAMES = {"UTC", "Etc/UTC", "GMT", "Etc/GMT", "Z", "+00:00"}


def check_time_zone(name: str | None) -> None:
    if name in (None, LOCAL):
        return
    try:
        zoneinfo.ZoneInfo(str(name))
    except (KeyError, ValueError, OSError):
        cause = f"The time zone must be {LOCAL} or a zone such as America/New_York, not {name!r}."
        raise DataError([DataProblem(cause, value=name)]) from None


def zone_of(kind: pa.DataType) -> str | None:
    """The zone of an Arrow type. UTC counts as none, since many writers store every time so."""
    zone = getattr(kind, "tz", None)
    return None if zone in _UTC_NAMES else zone


def zone_behind(times: np.ndarray, offsets: np.ndarray) -> str | None:
    """A zone that has these offsets at these times, which are in UTC. None stands for UTC."""
    minutes = np.unique(offsets).view(np.int64).tolist()
    if not any(minutes):
        return None
    if len(minutes) == 1:
        hours, rest = divmod(abs(minutes[0]), 60)
        return f"{'-' if minutes[0] < 0 else '+'}{hours:02}:{rest:02}"
    moments = [time.replace(tzinfo=UTC) for time in times.tolist()]
    pairs = list(zip(moments, offsets.tolist(), strict=True))
    # Names without a region include links that only one system has.
    for name in sorted(name for name in zoneinfo.available_timezones() if "/" in name):
        zone = zoneinfo.ZoneInfo(name)
        if all(moment.astimezone(zone).utcoffset() == offset for moment, offset in pairs):
            return name
    return None


def in_zone(times: np.ndarray, zone: str) -> np.ndarray:
    from pandas import DatetimeIndex

    return DatetimeIndex(times, tz="UTC").tz_convert(zone).tz_localize(None).to_numpy()

"""Lengths of time written as text."""

from __future__ import annotations

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from krr_dask.features.parse.numbers import as_floats

_SECONDS_IN = {"days": 86_400, "hours": 3600, "minutes": 60, "seconds": 1}
_SIGN = "(?P<sign>[-+−])?"
_CLOCK = r"(?P<hours>\d+):(?P<minutes>[0-5]\d):(?P<seconds>[0-5]\d(?:[.,]\d+)?)"
_FORMS = (
    f"^{_SIGN}{_CLOCK}$",
    # Without the fraction, 59:30 could be hours and minutes as well.
    rf"^{_SIGN}(?P<minutes>\d+):(?P<seconds>[0-5]\d[.,]\d+)$",
    # As pandas, Python and PostgreSQL write them. The minus is that of the days alone.
    rf"^(?P<days>-?\d+) days?(?:,? \+?{_CLOCK})?$",
    # ISO 8601, without months and years, which have no fixed length.
    rf"^{_SIGN}P(?:(?P<days>\d+)D)?"
    r"(?:T(?:(?P<hours>\d+)H)?(?:(?P<minutes>\d+)M)?(?:(?P<seconds>-?\d+(?:[.,]\d+)?)S)?)?$",
)


def parse_durations(text: pa.Array) -> np.ndarray:
    """Seconds; NaN for anything else."""
    text = pc.utf8_trim_whitespace(text)
    # Every part of the ISO form is optional, so a lone P would match it.
    text = pc.if_else(pc.match_substring_regex(text, r"\d"), text, None)
    seconds = np.full(len(text), np.nan)
    for form in _FORMS:
        rest = np.flatnonzero(np.isnan(seconds))
        found = pc.extract_regex(text.take(rest), form)
        seconds[rest[np.asarray(found.is_valid())]] = _total(found.drop_null())
    return seconds


def _total(found: pa.StructArray) -> np.ndarray:
    parts = {field.name: found.field(field.name) for field in found.type}
    total = np.zeros(len(found))
    for unit, length in _SECONDS_IN.items():
        if unit in parts:
            digits = pc.if_else(pc.equal(parts[unit], ""), "0", parts[unit])
            total += length * as_floats(pc.replace_substring(digits, ",", "."))
    if "sign" in parts:
        total[np.asarray(pc.is_in(parts["sign"], pa.array(["-", "−"])))] *= -1
    return total

"""Dates and times written as text, and the calendar features made from them."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

CALENDAR_FEATURES = ("year", "month", "day", "weekday", "hour")
NOT_A_TIME = np.datetime64("NaT", "us")

_MONTHS = pa.array(
    ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
)
_MONTH = (
    "jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?"
    "|sep(?:t|tember)?|oct(?:ober)?|nov(?:ember)?|dec(?:ember)?"
)
# The three parts of the date are a, b and c, since their order is not known yet.
_TIMESTAMP = (
    r"(?i)^(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
    rf"(?P<a>\d{{4}}|\d\d?|{_MONTH})(?P<gap>[-/. ]) ?(?P<b>\d\d?|{_MONTH})[-/., ] ?(?P<c>\d{{1,4}})"
    r"(?:[t, ]+(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,](?P<fraction>\d+))?)?"
    r"[ \x{202f}]?(?P<half>[ap]m)?"
    r" ?(?P<utc>z|utc|gmt)?(?:(?P<sign>[-+])(?P<zone_hour>\d\d):?(?P<zone_minute>\d\d)?)?)?$"
)
# The abbreviations of zones whose offset is not in doubt, and those of RFC 5322.
_ZONES = {
    "-10": "hst",
    "-09": "akst",
    "-08": "pst|akdt",
    "-07": "pdt|mst",
    "-06": "mdt|cst",
    "-05": "cdt|est",
    "-04": "edt",
    "+00": "wet",
    "+01": "cet|mez|west|bst",
    "+02": "cest|mesz|eet|sast",
    "+03": "eest|msk",
    "+08": "awst|hkt|sgt",
    "+09": "jst|kst",
    "+10": "aest",
    "+11": "aedt",
    "+12": "nzst",
    "+13": "nzdt",
}
_TIME = r"\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)?(?:[ \x{202f}]?[ap]m)?"
_ZONE = r"(?: ?(?:z|utc|gmt)| [a-z]{1,4}t)?(?: ?[-+]\d\d:?\d\d)?"
# Steps, in order, that take other spellings of a whole timestamp to that of `_TIMESTAMP`.
_RESPELLINGS = {
    r"^\[(.*)\]$": r"\1",
    r"[\s\x{a0}]+": " ",
    r"(\d)(?:st|nd|rd|th)\b(?: of\b)?": r"\1",
    rf"\b({_MONTH})\.": r"\1",
    r",? (?:at|-|@) ": " ",
    r"([ap])\. ?m\.?": r"\1m",
    r"(^| )(\d\d?) ?([ap]m)\b": r"\1\2:00 \3",
    r"^(\d{4}) ?[年년] ?(\d\d?) ?[月월] ?(\d\d?) ?[日일] ?": r"\1-\2-\3 ",
    r"^(\d{4}-\d\d-\d\d)[t ](\d\d)(z|[-+][\d:]+)$": r"\1 \2:00\3",
    # Cameras, web servers, databases and the names of files
    r"^(\d{4}):(\d\d):(\d\d) ": r"\1-\2-\3 ",
    r"^(\d\d?/\w+/\d{4}):": r"\1 ",
    r"^(\w+-\w+-\d+)[-_ t](\d\d)[-.](\d\d)[-.](\d\d)": r"\1 \2:\3:\4",
    # The year after the time, as in C's ctime, and the time before the date
    rf"^(.*) ({_TIME}{_ZONE}) (\d{{4}})$": r"\1 \3 \2",
    rf"^({_TIME}{_ZONE}),? (?:on )?(.+)$": r"\2 \1",
    # An offset, and then perhaps its zone's name
    r"(utc|gmt)([-+])(\d)\b": r"\1\20\3",
    r"(:\d\d.*[-+]\d\d:?\d\d) ?(?:\(.*\)|\[.*\]|[a-z]+)$": r"\1",
    **{rf"(\d|[ap]m) (?:{names})$": rf"\1 {offset}" for offset, names in _ZONES.items()},
    # Any other, such as IST, stands for several offsets. Its time is taken as written.
    r"(:\d\d(?:[.,]\d+)?(?: ?[ap]m)?) (?-i:[A-FH-Z][A-Z]{1,3}T)$": r"\1",
}
# A year and a time among a few words, such as a month's name in another language.
_FEW_WORDS = r"^\PL*(?:\pL+\PL+){0,3}\pL*$"
_HAS_YEAR = r"\b(?:19|20)\d\d\b"
_HAS_TIME = r"\d:[0-5]\d"
_YEAR = r"(1[6-9]\d\d|2[01]\d\d)"
# Forms without separators or without a day, and their full dates. A period gives its first day.
_SHORT_FORMS = {
    rf"^(\d\d?)({_MONTH})(\d{{4}}|\d\d)(?:[: ](\d\d?:.*))?$": r"\1 \2 \3 \4",
    rf"^{_YEAR}(\d\d)(\d\d)[t:_ ](\d\d)(\d\d)(\d\d)": r"\1-\2-\3 \4:\5:\6",
    rf"^{_YEAR}(\d\d)(\d\d)[t:_ ](\d\d):?(\d\d)": r"\1-\2-\3 \4:\5",
    rf"^{_YEAR}-?(\d\d)-?(\d\d)[t: ](\d\d)$": r"\1-\2-\3 \4:00",
    rf"^{_YEAR}-(\d\d)-(\d\d)[t ](\d\d)(\d\d)$": r"\1-\2-\3 \4:\5",
    rf"^{_YEAR}[-/m ](\d\d?|{_MONTH})$": r"\1-\2-01",
    rf"^(\d\d?)[-/]{_YEAR}$": r"\2-\1-01",
    rf"^({_MONTH})[-/ ]?{_YEAR}$": r"\2-\1-01",
    rf"^({_MONTH})-(\d\d)$": r"\1 01 \2",
    **{
        form: rf"\1-{3 * quarter - 2}-01"
        for quarter in (1, 2, 3, 4)
        for form in (f"^{_YEAR}[- ]?q{quarter}$", f"^q{quarter}[- ]{_YEAR}$")
    },
}
_CLOCK = (
    r"(?i)^(?P<hour>\d\d?):(?P<minute>[0-5]\d)(?::(?P<second>[0-5]\d(?:\.\d+)?))?"
    r"[ \x{202f}]?(?P<half>[ap]m)?$"
)
# The day numbers of 1927 to 2118. Smaller numbers are more likely years or counts.
EXCEL_DAYS = (10_000, 80_000)


def _rewritten(text: pa.Array, steps: Mapping[str, str]) -> pa.Array:
    distinct = pc.dictionary_encode(text)
    forms = distinct.dictionary
    for form, replacement in steps.items():
        forms = pc.replace_substring_regex(forms, f"(?i){form}", replacement)
    return pc.utf8_trim_whitespace(forms).take(distinct.indices)


def _parts_of(text: pa.Array) -> tuple[pa.StructArray, np.ndarray]:
    """Each value's parts, and whether it is in one of the short forms."""
    parts = pc.extract_regex(text, _TIMESTAMP)
    is_short = np.zeros(len(text), bool)
    for steps in (_SHORT_FORMS, _RESPELLINGS):
        is_unread = np.asarray(pc.and_(parts.is_null(), pc.not_equal(text, "").fill_null(False)))
        if not is_unread.any():
            break
        rewritten = _rewritten(text.filter(is_unread), steps)
        is_read = pc.match_substring_regex(rewritten, _TIMESTAMP)
        rewritten = pc.if_else(is_read, rewritten, text.filter(is_unread))
        text = pc.replace_with_mask(text, is_unread, rewritten)
        parts = pc.extract_regex(text, _TIMESTAMP)
        if steps is _SHORT_FORMS:
            is_short[is_unread] = np.asarray(is_read)
    return parts, is_short


def _resemble_timestamps(text: pa.Array) -> np.ndarray:
    signs = (pc.match_substring_regex(text, sign) for sign in (_HAS_TIME, _HAS_YEAR, _FEW_WORDS))
    return np.all([np.asarray(sign.fill_null(False)) for sign in signs], axis=0)


class WrittenTimes:
    """Text cut into the parts of a timestamp. Vectorized, unlike the general date parsers."""

    def __init__(self, text: pa.Array) -> None:
        text = pc.utf8_trim_whitespace(text)
        parts, self.is_short = _parts_of(text)
        self._parts = {
            field.name: pc.utf8_lower(part.fill_null(""))
            for field, part in zip(parts.type, parts.flatten(), strict=True)
        }
        self._a, self._b, self._c = map(self._number, "abc")
        a_length, c_length = (pc.utf8_length(self._parts[name]).to_numpy() for name in "ac")
        self._a_month = self._month("a")
        self._b_month = self._month("b")
        self._year_first = (a_length == 4) & (self._a_month == 0)  # June has four letters too
        self._short_year = ~self._year_first & (c_length == 2)
        self.well_formed = np.where(self._year_first, c_length <= 2, np.isin(c_length, (2, 4)))
        self._order_is_open = (
            self.well_formed & ~self._year_first & (self._a_month == 0) & (self._b_month == 0)
        )
        # So that a column in an unknown form is refused as dates, and not taken for ids.
        is_unread = np.asarray(parts.is_null())
        self.well_formed[is_unread] = _resemble_timestamps(text.filter(is_unread))

    def _number(self, name: str) -> np.ndarray:
        part = self._parts[name]
        return pc.if_else(pc.ascii_is_decimal(part), part, "0").cast(pa.int64()).to_numpy()

    def _month(self, name: str) -> np.ndarray:
        start = pc.utf8_slice_codeunits(self._parts[name], 0, 3)
        return pc.index_in(start, _MONTHS).fill_null(-1).to_numpy() + 1

    def _is(self, name: str, value: str) -> np.ndarray:
        return pc.equal(self._parts[name], value).to_numpy(zero_copy_only=False)

    def orders_shown(self) -> set[bool]:
        """The values of `day_first` that some date proves."""
        # 24-01-15 proves nothing: it may well start with the year.
        telling = self._order_is_open & ~(self._short_year & self._is("gap", "-"))
        day_first, month_first = (~np.isnat(self.read(order)) & telling for order in (True, False))
        proofs = {True: day_first & ~month_first, False: month_first & ~day_first}
        return {order for order, proof in proofs.items() if proof.any()}

    def has_offset(self) -> np.ndarray:
        return ~(self._is("utc", "") & self._is("sign", ""))

    def offsets(self) -> np.ndarray:
        """From UTC, as timedelta64[m]. Zero where there is none."""
        minutes = self._number("zone_hour") * 60 + self._number("zone_minute")
        return np.where(self._is("sign", "-"), -minutes, minutes).astype("timedelta64[m]")

    def needs_order(self) -> bool:
        return bool(self._order_is_open.any())

    def read(self, day_first: bool) -> np.ndarray:
        """datetime64[us], in UTC where there is an offset; NaT where there is no such time."""
        a, b, c = self._a, self._b, self._c
        month_leads = (self._a_month > 0) | (self._order_is_open & (not day_first))
        year = np.where(self._year_first, a, c)
        year = year + self._short_year * np.where(year < 69, 2000, 1900)
        month = np.where(month_leads, a + self._a_month, b + self._b_month)
        day = np.where(self._year_first, c, np.where(month_leads, b, a))
        months = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
        date = months.astype("datetime64[D]") + (day - 1).astype("timedelta64[D]")
        exists = (month >= 1) & (month <= 12) & (date.astype("datetime64[M]") == months)
        clock, clock_exists = self._clock()
        exists &= self.well_formed & clock_exists
        return np.where(exists, date + clock, NOT_A_TIME)

    def _clock(self) -> tuple[np.ndarray, np.ndarray]:
        hour, minute, second = map(self._number, ("hour", "minute", "second"))
        digits = pc.utf8_rpad(pc.utf8_slice_codeunits(self._parts["fraction"], 0, 6), 6, "0")
        fraction = digits.cast(pa.int64()).to_numpy()
        has_half = ~self._is("half", "")
        # 24:00 is the midnight that ends a day.
        is_on_the_hour = (minute == 0) & (second == 0) & (fraction == 0)
        exists = hour <= np.where(has_half, 12, 23 + is_on_the_hour)
        exists &= (minute < 60) & (second <= 60)
        hour = np.where(has_half, hour % 12 + 12 * self._is("half", "pm"), hour)
        minutes = hour * 60 + minute - self.offsets().view(np.int64)
        microseconds = (minutes * 60 + second) * 10**6 + fraction
        return microseconds.astype("timedelta64[us]"), exists


def as_times(values: pa.Array) -> np.ndarray:
    """Arrow's dates and timestamps as datetime64[us]; those with a zone in UTC."""
    return values.cast(pa.timestamp("us"), safe=False).to_numpy(zero_copy_only=False)


def parse_iso(text: pa.Array) -> pa.Array | None:
    """The fast way, if every value is ISO 8601, and all or none have an offset."""
    if pc.min(pc.binary_length(text)).as_py() == 0:
        text = pc.if_else(pc.equal(text, ""), None, text)
    for zone in (None, "UTC"):
        with suppress(pa.ArrowInvalid):
            # Arrow is slow to fail on a whole column, so try the first value alone.
            text[:1].cast(pa.timestamp("us", zone))
            return text.cast(pa.timestamp("us", zone))
    return None


def from_day_numbers(numbers: np.ndarray) -> np.ndarray:
    """Excel's day numbers, to the second, and dates such as 20240315. NaT for other numbers."""
    is_excel = (numbers >= EXCEL_DAYS[0]) & (numbers < EXCEL_DAYS[1])
    seconds = np.round(np.where(is_excel, numbers, 0) * 86_400).astype("timedelta64[s]")
    times = np.where(is_excel, np.datetime64("1899-12-30", "us") + seconds, NOT_A_TIME)
    is_compact = (numbers >= 1600_00_00) & (numbers < 2200_00_00) & (numbers == np.floor(numbers))
    if is_compact.any():
        digits = pa.array(numbers[is_compact].astype(np.int64)).cast(pa.string())
        dates = pc.replace_substring_regex(digits, r"(....)(..)(..)", r"\1-\2-\3")
        times[is_compact] = WrittenTimes(dates).read(True)
    return times


def from_digits(numbers: np.ndarray) -> np.ndarray:
    """Times from 1900 to 2099 such as 2020081324, to the day, hour, minute or second. Else NaT."""
    times = np.full(len(numbers), NOT_A_TIME)
    for length in (8, 10, 12, 14):
        year = numbers / 10 ** (length - 4)
        found = (year >= 1900) & (year < 2100) & (numbers == np.floor(numbers))
        if found.any():
            digits = pa.array(numbers[found].astype(np.int64) * 10 ** (14 - length))
            parts = "(....)(..)(..)(..)(..)(..)"
            full = r"\1-\2-\3 \4:\5:\6"
            text = pc.replace_substring_regex(digits.cast(pa.string()), parts, full)
            times[found] = WrittenTimes(text).read(True)
    return times


def parse_clock(text: pa.Array) -> np.ndarray:
    """Times of day in hours, from 0 to 24; NaN for anything else."""
    parts = pc.extract_regex(pc.utf8_trim_whitespace(text), _CLOCK)
    *numbers, half = (part.fill_null("") for part in parts.flatten())
    hour, minute, second = (
        pc.if_else(pc.equal(part, ""), "0", part).cast(pa.float64()).to_numpy() for part in numbers
    )
    is_am, is_pm = (np.asarray(pc.equal(pc.utf8_lower(half), word)) for word in ("am", "pm"))
    exists = np.asarray(parts.is_valid()) & ~((is_am | is_pm) & (hour > 12))
    hours = (
        np.where(is_am | is_pm, hour % 12 + 12 * is_pm, hour) * 3600 + minute * 60 + second
    ) / 3600
    return np.where(exists & (hours <= 24), hours, np.nan)


def calendar_features(times: np.ndarray) -> list[np.ndarray]:
    """The columns that `CALENDAR_FEATURES` names. Monday is 0, and the hour has a fraction."""
    day_length = 86_400 * 10**6
    days = times.view(np.int64) // day_length
    hours = (times.view(np.int64) - days * day_length) / 3.6e9
    if len(days) and np.ptp(days) < len(days):
        # Calendar arithmetic is slow, so do it once for each day of the span.
        places = days - days.min()
        span = np.arange(days.min(), days.max() + 1)
        return [*(part[places] for part in _date_parts(span)), hours]
    return [*_date_parts(days), hours]


def _date_parts(days: np.ndarray) -> list[np.ndarray]:
    months = days.view("datetime64[D]").astype("datetime64[M]")
    years, month = np.divmod(months.view(np.int64), 12)
    day = days - months.astype("datetime64[D]").view(np.int64)
    # 1 January 1970 was a Thursday.
    return [years + 1970, month + 1, day + 1, (days + 3) % 7]

"""Numbers written as text, with either decimal mark and with grouped digits."""

from __future__ import annotations

from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

_OTHER_MARK = {".": ",", ",": "."}
_SPACERS = " '’\u00a0\u202f"
_UNIT = "[$€£¥₹₩₽%]"
# Also what is not quite a number, such as (3. It is refused, but must not pass for a category.
_NUMBER_LIKE = (
    rf"^[-+−($€£¥₹₩₽{_SPACERS}]*[.,]?\d[\d.,{_SPACERS}]*([eE][-+]?\d+)?[-)%$€£¥₹₩₽{_SPACERS}]*$"
)
_AMOUNT = rf"^[-+−( ]*{_UNIT}[^$€£¥₹₩₽%]*$|^[^$€£¥₹₩₽%]*{_UNIT}[ )]*$"


def _pattern(mark: str) -> str:
    group = f"[{_OTHER_MARK[mark]}{_SPACERS}]"
    # The last form is the Indian 12,34,567.
    whole = rf"\d+|[1-9]\d{{0,2}}({group}\d{{3}})+|[1-9]\d?({group}\d\d)+{group}\d{{3}}"
    return rf"^[-+−]?(({whole})([{mark}]\d*)?|[{mark}]\d+)([eE][-+]?\d+)?$"


def look_like_numbers(text: pa.Array) -> pa.Array:
    return pc.match_substring_regex(text, _NUMBER_LIKE)


def marks_in(text: pa.Array) -> set[str]:
    """Which of "." and "," may occur. Searching the buffer is far faster than each value."""
    content = bytes(text.buffers()[2] or b"")
    return {mark for mark in _OTHER_MARK if mark.encode() in content}


def split_amounts(text: pa.Array) -> tuple[pa.Array, pa.Array | None]:
    """The numbers in $5, 12% and (3), and each value's unit or "". None if no value has one."""
    content = bytes(text.buffers()[2] or b"")
    if content.isascii() and not any(sign in content for sign in (b"$", b"%", b"(")):
        return text, None
    text = pc.utf8_trim_whitespace(text)
    is_amount = pc.match_substring_regex(text, _AMOUNT)
    units = None
    if is_amount.true_count:
        found = pc.extract_regex(pc.if_else(is_amount, text, None), f"(?P<unit>{_UNIT})")
        units = found.flatten()[0].fill_null("")
        bare = pc.replace_substring_regex(text, f"[{_SPACERS}]*{_UNIT}[{_SPACERS}]*", "")
        text = pc.if_else(is_amount, bare, text)
    return pc.replace_substring_regex(text, r"^\( *(.*?) *\)$", r"-\1"), units


def as_floats(values: pa.Array) -> np.ndarray:
    return values.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)


def _in_usual_form(text: pa.Array) -> pa.Array:
    """With full-width digits as plain ones, and a minus behind a number before it."""
    if (is_wide := pc.match_substring_regex(text, "^[０-９，．＋－]+$")).true_count:
        text = pc.if_else(is_wide, pc.utf8_normalize(text, "NFKC"), text)
    if pc.ends_with(text, "-").true_count:
        text = pc.replace_substring_regex(text, r"^(\d.*)-$", r"-\1")
    return text


def parse_numbers(text: pa.Array, mark: str) -> np.ndarray:
    """float64, correctly rounded; NaN where the text is not a number."""
    if mark == "." or "." not in marks_in(text):
        with suppress(pa.ArrowInvalid):
            return as_floats(text if mark == "." else pc.replace_substring(text, ",", "."))
    text = _in_usual_form(pc.utf8_trim_whitespace(text))
    text = pc.if_else(pc.match_substring_regex(text, _pattern(mark)), text, None)
    if mark == ".":
        with suppress(pa.ArrowInvalid):
            return as_floats(text)
    text = pc.replace_substring_regex(text, f"[{_OTHER_MARK[mark]}{_SPACERS}]", "")
    return as_floats(pc.replace_substring(pc.replace_substring(text, "−", "-"), ",", "."))


def decimal_votes(text: pa.Array) -> dict[str, int]:
    """How many values, of the first that have a mark, can be read with one decimal mark only."""
    marked = text.filter(pc.match_substring_regex(text, "[.,]"))[:1000]
    marked, units = split_amounts(pc.utf8_trim_whitespace(marked))
    point, comma = (pc.match_substring_regex(marked, _pattern(mark)) for mark in ".,")
    if units is not None:
        # $1,250 is not a dollar and a quarter.
        is_grouped = pc.and_(pc.is_in(units, pa.array([*"$£¥"])), pc.match_substring(marked, ","))
        comma = pc.and_not(comma, pc.and_(is_grouped, point))
    return {".": pc.and_not(point, comma).true_count, ",": pc.and_not(comma, point).true_count}

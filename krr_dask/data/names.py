"""Matching column names as people type them."""

from __future__ import annotations

import difflib
import re
import unicodedata
from collections.abc import Iterator, Sequence

# In the words of a column's name: an id, that or a row's number, and the code of a place.
# The id of a day or a month is left to be a quantity, since its order counts.
ID_NAME = re.compile(r"(?!(.* )?(date|time|day|week|month|year|period) id)(.* )?u?u?id")
ROW_NAME = re.compile(
    r"(.* )?(u?u?id|key|nr)|.* no|#|unnamed: \d+|index|idx|row ?(names?|num|number|no)?"
)
PLACE_NAME = re.compile(r"(.* )?(zip|zip ?code|post(al)? ?code|plz|fips|zone)")
# They may end a longer word, as in XLAT and geolon.
LATITUDE = re.compile("(lat|latitude)s?$")
LONGITUDE = re.compile("(lon|long|lng|longitude)s?$")
BLANK = "*"  # stands for either in a name


def tidy(text: str) -> str:
    """`text` without the differences that nobody can see."""
    return unicodedata.normalize("NFC", re.sub("[\0\ufeff\u200b]", "", text)).strip()


def name_key(name: str) -> str:
    """Equal for names that differ only in case, spaces and underscores."""
    return re.sub(r"[\s_]+", " ", tidy(name).casefold())


def name_words(name: str) -> str:
    """A name in lower case, with spaces between its words."""
    return name_key(re.sub("(?<=[a-z])(?=[A-Z])|[.]", " ", name))


def may_name_things(name: str) -> bool:
    """Whether whole numbers under this name are ids or codes, and not quantities."""
    words = name_words(name)
    return bool(ROW_NAME.fullmatch(words) or PLACE_NAME.fullmatch(words))


def named_pairs(names: Sequence[object]) -> Iterator[tuple[int, int]]:
    """Where a latitude and its longitude are, such as pickup_lat and pickup_lon."""

    def marked(kind: re.Pattern[str]) -> dict[tuple[str, ...], int]:
        places = {}
        for k, name in enumerate(names):
            words = re.findall(r"[A-Z]+(?![a-z])|[^\W\d_][a-z]*|\d+", str(name))
            key = tuple(kind.sub(BLANK, word.lower()) for word in words)
            if BLANK in "".join(key) and key[-1] != "missing":
                places[key] = k
        return places

    longitudes = marked(LONGITUDE)
    return ((k, longitudes[key]) for key, k in marked(LATITUDE).items() if key in longitudes)


def label_key(label: str) -> str:
    """Equal for categories that differ only in case, in their spaces or in leading zeros."""
    return label.lstrip("0") if label.isdecimal() else " ".join(label.casefold().split())


def shown(text: object, limit: int = 60) -> str:
    """A value quoted for a one-line message."""
    text = str(text)
    return repr(text if len(text) <= limit else text[:limit] + "...")


def listed(names: Sequence[object], limit: int = 12) -> str:
    more = f" and {len(names) - limit} more" if len(names) > limit else ""
    return ", ".join(map(shown, names[:limit])) + more


def suggestion(name: str, names: Sequence[str]) -> str:
    by_key = {name_key(other): other for other in names}
    close = difflib.get_close_matches(name_key(name), by_key, n=1)
    return f" Did you mean {shown(by_key[close[0]])}?" if close else ""

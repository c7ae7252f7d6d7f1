"""Matching column names as people type them."""

from __future__ import annotations

import difflib
import re
import unicodedata
from collections.abc import Sequence


def tidy(text: str) -> str:
    """`text` without the differences that nobody can see."""
    return unicodedata.normalize("NFC", re.sub("[\0\ufeff\u200b]", "", text)).strip()


def name_key(name: str) -> str:
    """Equal for names that differ only in case, spaces and underscores."""
    return re.sub(r"[\s_]+", " ", tidy(name).casefold())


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

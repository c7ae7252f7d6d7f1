"""Table encodings of versions 1 to 4.

Each version only added kinds of column, and fields that are left out while they have their
defaults. So the columns need no change. What did change is how later values are read.
"""

from collections.abc import Mapping
from typing import Any

from krr_dask.features.level_values import is_digest

OLD_VERSIONS = (1, 2, 3, 4)


def upgrade(stored: Mapping[str, Any]) -> dict[str, Any]:
    """A stored encoding in today's form. Its reader refuses a later or damaged one."""
    if stored.get("version") not in OLD_VERSIONS:
        return dict(stored)
    # It goes on reading values as its release did, which did not hold them to the recorded form.
    return {**stored, "version": 5, "is_pinned": False}


def in_oldest_version(stored: Mapping[str, Any]) -> dict[str, Any]:
    """An encoding that is not pinned, as releases wrote it: in the oldest version that holds it."""
    columns = [*stored["features"], *filter(None, [stored["target"]])]
    versions = [2 if "reading" in stored else 1, *map(_oldest_version, columns)]
    content = {key: value for key, value in stored.items() if key != "is_pinned"}
    return content | {"version": max(versions)}


def _oldest_version(column: Mapping[str, Any]) -> int:
    kind = column["kind"]
    fields = column.keys()
    has_digests = any(map(is_digest, column.get("categories", ())))
    if kind == "array" or has_digests or "refuses_unseen" in fields:
        return 5
    if "is_coded" in fields:
        return 4
    if kind == "duration" or fields & {"all_digits", "time_zone", "limits"}:
        return 3
    if kind == "time" or column.get("unit") == "%" or fields & {"fill", "pools", "keeps_unseen"}:
        return 2
    return 1

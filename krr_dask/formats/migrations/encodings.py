"""Table encodings of versions 1 to 4.

Each version only added kinds of column, and fields that are left out while they have their
defaults. So the columns need no change. What did change is how later values are read.
"""

from collections.abc import Mapping
from typing import Any

OLD_VERSIONS = (1, 2, 3, 4)


def upgrade(stored: Mapping[str, Any]) -> dict[str, Any]:
    """A stored encoding in today's form. Its reader refuses a later or damaged one."""
    if stored.get("version") not in OLD_VERSIONS:
        return dict(stored)
    # It goes on reading values as its release did, which did not hold them to the recorded form.
    return {**stored, "version": 5, "is_pinned": False}

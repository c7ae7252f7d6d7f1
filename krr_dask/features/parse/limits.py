"""Censored numbers, such as <0.5: a limit, and the side of it on which the value lies."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

_SIGNS = {"below": "<≤＜", "above": ">≥＞"}
SIDES = tuple(_SIGNS)


def split_limits(
    text: pa.Array, wanted: Collection[str] = SIDES
) -> tuple[pa.Array, dict[str, np.ndarray]]:
    """The text without the signs, and for each side that occurs, which values have its sign."""
    content = bytes(text.buffers()[2] or b"")
    bare = text
    sides = {}
    for side, signs in _SIGNS.items():
        # Searching the buffer is far faster than each value.
        if side not in wanted or not any(sign.encode() in content for sign in signs):
            continue
        start = rf"^\s*[{signs}]=?[\s\x{{a0}}]*([-+−$€£¥₹₩₽ ]*[.,]?\d)"
        if (found := pc.match_substring_regex(text, start).fill_null(False)).true_count:
            bare = pc.replace_substring_regex(bare, start, r"\1")
            sides[side] = np.asarray(found)
    return bare, sides

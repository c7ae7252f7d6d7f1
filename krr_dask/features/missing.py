"""The words that people write for "no value"."""

import re

# "None" is left out: it is too often a real category.
MISSING_WORDS = ("NA", "N/A", "n/a", "NaN", "nan", "NULL", "null", "#N/A", "<NA>", "\\N")
PLACEHOLDER = r"(?i)^([-?.*_–—]+|n[./]?[ad]\.?|nan|nil|null|none|missing|unknown|#[a-z/0]+[!?]?)$"


def is_placeholder(text: str) -> bool:
    """Whether people write this for "no value"."""
    return text in MISSING_WORDS or bool(re.match(PLACEHOLDER, text))

"""Watching how many rows are left out."""

from __future__ import annotations

import logging
from collections import Counter

WARNED_SHARE = 0.05

logger = logging.getLogger("krr_dask")


def check_limit(max_dropped: float | None) -> None:
    if max_dropped is not None and not 0 <= max_dropped <= 1:
        raise ValueError(f"--max-dropped is a share from 0 to 1, such as 0.05; got {max_dropped}.")


def no_valid_rows(invalid: Counter[str]) -> ValueError:
    return ValueError(
        f"No row is valid: {_reasons(invalid)}." if invalid else "The tables have no rows."
    )


def judge_dropped(kept: int, invalid: Counter[str], max_dropped: float | None) -> list[str]:
    """Refuse a share above `max_dropped`, and warn of a large one. Returns the warning."""
    if not (count := invalid.total()):
        return []
    share = count / (kept + count)
    told = f"{count:,} of {kept + count:,} rows ({100 * share:.3g}%) are invalid"
    if max_dropped is not None and share > max_dropped:
        raise ValueError(f"{told}, and --max-dropped is {max_dropped:g}: {_reasons(invalid)}.")
    if share < WARNED_SHARE:
        return []
    warning = f"{told} and left out: {_reasons(invalid)}. --max-dropped sets a limit."
    logger.warning("%s", warning)
    return [warning]


def _reasons(invalid: Counter[str]) -> str:
    return "; ".join(f"{reason} ({count:,})" for reason, count in invalid.most_common(5))

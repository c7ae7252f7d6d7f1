"""Watching how many rows are left out."""

from __future__ import annotations

import logging
from collections import Counter

from krr_dask.features.faults import TOTALS, WEIGHTLESS
from krr_dask.features.problems import commonest_reasons

# Rows are seldom invalid at random, so with more of them gone the rest may well mislead.
MAX_DROPPED = 0.05

logger = logging.getLogger("krr_dask")


def check_limit(max_dropped: float | None) -> None:
    if max_dropped is not None and not 0 <= max_dropped <= 1:
        raise ValueError(f"--max-dropped is a share from 0 to 1, such as 0.05; got {max_dropped}.")


def judge_dropped(kept: int, invalid: Counter[str], max_dropped: float | None) -> list[str]:
    """Refuse a share above the limit, and warn of a large one below it. Returns the warning."""
    lost = invalid.copy()
    del lost[TOTALS], lost[WEIGHTLESS]  # no example is lost with these
    if not (count := lost.total()):
        return []
    share = count / (kept + count)
    limit = MAX_DROPPED if max_dropped is None else max_dropped
    told = f"{count:,} of {kept + count:,} rows ({100 * share:.3g}%) are invalid"
    if share > limit:
        raise ValueError(
            f"{told}, and --max-dropped is {limit:g}: {commonest_reasons(lost)}. Mend them, or "
            "raise --max-dropped if the other rows stand for them too."
        )
    if share <= MAX_DROPPED:
        return []
    warning = f"{told} and left out: {commonest_reasons(lost)}."
    logger.warning("%s", warning)
    return [warning]

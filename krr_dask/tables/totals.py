"""Finding a last row of totals by its arithmetic, whatever its label says."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from krr_dask.features.convert import ParsedBatch
from krr_dask.features.faults import TOTALS

# Of the total. The values above it may have been rounded after they were added up.
TOLERANCE = 1e-3
# A total must dwarf the other values, and enough of them, or a real row could match by chance.
MIN_RATIO = 3
MIN_SUMMANDS = 5


def without_totals(
    batches: Iterator[ParsedBatch], numbers: Sequence[str], note: Callable[[str], None]
) -> Iterator[ParsedBatch]:
    """The batches, with the last row invalid if a column of `numbers` adds up to it."""
    if (first := next(batches, None)) is None:
        return
    sums = dict.fromkeys(numbers, 0.0)
    last = first
    for following in batches:
        for name in numbers:
            sums[name] += float(_finite(last.values[name]).sum())
        yield last
        last = following
    for name in numbers:
        values = np.asarray(last.values[name])
        above = sums[name] + _finite(values[:-1]).sum()
        if last.valid[-1] and _is_total(values[-1], above, _finite(first.values[name][:-1])):
            note(f"its last row is a row of totals, as {name!r} shows, and is left out.")
            last.valid[-1] = False
            last.invalid[TOTALS] += 1
    yield last


def _finite(values: np.ndarray) -> np.ndarray:
    is_finite = np.isfinite(values)
    return values if is_finite.all() else values[is_finite]


def _is_total(value: float, sum_above: float, first_values: np.ndarray) -> bool:
    if np.count_nonzero(first_values) < MIN_SUMMANDS:
        return False
    stands_out = abs(value) > MIN_RATIO * np.abs(first_values).max()
    return bool(stands_out and abs(value - sum_above) <= TOLERANCE * abs(sum_above))

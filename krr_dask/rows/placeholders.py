"""Numbers such as −9999 that stand for a missing value, and would be learned from as they are."""

import warnings
from collections.abc import Sequence

import numpy as np

from krr_dask.rows.survey import Survey
from krr_dask.sparse_rows import dense

NINES = [10**digits - gap for digits in range(2, 16) for gap in (1, 0.1, 0.01, 0.001)]
REPEATS = [int(digit * count) for digit in "78" for count in range(3, 8)]
LIMITS = [2**bits - gap for bits in (15, 16, 31, 32, 63) for gap in (0, 1)]
FILL_VALUES = [999.25, 1e20, 1e30, 1e35, 1e36, 9.969209968386869e36, np.finfo(np.float32).max]
# Sizes alone would not do: the largest value of a heavy tail lies as far out as any of these.
PLACEHOLDERS = np.array([*NINES, *REPEATS, *LIMITS, *FILL_VALUES], np.float32)
FAR = 20  # ranges of the other values, between them and a placeholder
LEAST_VARIED = 0.25  # the share of them off their median, below which that range means little
SHOWN_COLUMNS = 5


def _looks_like_one(values: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore"):
        return np.isin(np.abs(values).astype(np.float32), PLACEHOLDERS)


def _stands_apart(value: float, others: np.ndarray) -> bool:
    low, high = others.min(), others.max()
    gap = max(low - value, value - high)
    if value < 0 <= low:
        return bool(gap > high - low)
    varied = np.mean(others != np.median(others))
    return bool(gap > FAR * (high - low) and varied >= LEAST_VARIED)


def warn_of_placeholders(data: Survey, names: Sequence[str] | None) -> None:
    """Warn of columns whose least or greatest value is a usual placeholder, far from the rest."""
    ends, found = np.column_stack([data.X.low, data.X.high]), []
    for column, end in np.argwhere(_looks_like_one(ends)).tolist():
        value, sample = ends[column, end], dense(data.sample.take([column], 1))[:, 0]
        others = sample[~_looks_like_one(sample)]
        if len(others) and _stands_apart(value, others):
            found.append(
                f"column {column if names is None else repr(str(names[column]))} holds "
                f"{value:.10g}, while a sample of its other values lies between "
                f"{others.min():.3g} and {others.max():.3g}"
            )
    if found:
        more = [f"and {len(found) - SHOWN_COLUMNS} more"] * (len(found) > SHOWN_COLUMNS)
        warnings.warn(
            f"In X, {'; '.join(found[:SHOWN_COLUMNS] + more)}. If such a number stands for a "
            "missing value, fill it in or drop its rows: it distorts the scale of its column.",
            stacklevel=2,
        )

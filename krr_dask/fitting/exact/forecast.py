"""Telling the user how long a fit should take."""

import logging

from krr_dask.fitting.controls import Controls
from krr_dask.progress import ProgressLog, duration
from krr_dask.solver import fast_costs

logger = logging.getLogger("krr_dask")

USUAL_PASSES = 8, 25  # the time of most whole solves, in passes of bare products
WHOLE_PASSES = 14  # under a budget of as many, the whole solve is tried
LONG_SECONDS = 600  # a solve that takes at least this long names max_time
# Before anything is measured, for one core of a server:
SECONDS_PER_OPERATION = 4e-11
OPERATIONS_PER_ENTRY = 12  # of a term, beside one for each feature and target
LEARNING_SECONDS, LEARNING_ROWS = 25.0, 5_000  # more rows take no longer
AUTO_SECONDS, AUTO_ROW_SECONDS = 15.0, 2e-4


def _span(least: float, most: float) -> str:
    ends = dict.fromkeys([duration(least), duration(most)])
    return f"roughly {' to '.join(ends)}"


def rough_rate(n_features: int, n_targets: int, n_terms: int, n_cores: int) -> float:
    """Kernel entries a second on CPUs, before anything is measured."""
    operations = n_terms * (OPERATIONS_PER_ENTRY + n_features + n_targets)
    return n_cores / (operations * SECONDS_PER_OPERATION)


def whole_passes(n_rows: int, n_features: int) -> float:
    """The time of a whole solve on CPUs, in plain passes, for a kernel of so many features."""
    return min(WHOLE_PASSES, fast_costs.solve_passes(n_rows, n_features))


def auto_forecast(n_rows: int, n_cores: int, max_time: float | None) -> str:
    """For kernel="auto" on CPUs, whose time grows about as the rows do."""
    if max_time is not None:
        return f"up to max_time, {duration(max_time)}"
    seconds = AUTO_SECONDS * min(1, n_rows / LEARNING_ROWS) + AUTO_ROW_SECONDS * n_rows / n_cores
    return _span(seconds / 2, 3 * seconds)


def rough_forecast(
    shape: tuple[int, int], n_targets: int, is_learned: bool, n_cores: int, max_time: float | None
) -> str:
    """For a fit on CPUs, from its size alone."""
    n_rows, n_features = shape
    pass_seconds = n_rows**2 / rough_rate(n_features, n_targets, 1 + is_learned, n_cores)
    pass_seconds *= whole_passes(n_rows, n_features) / WHOLE_PASSES
    learning = is_learned * LEARNING_SECONDS * min(1, n_rows / LEARNING_ROWS)
    least, most = (learning + passes * pass_seconds for passes in USUAL_PASSES)
    if max_time is not None and most > max_time:
        return f"up to max_time, {duration(max_time)}"
    advice = " (max_time gives the best model that a shorter time pays for)"
    return _span(least, most) + advice * (max_time is None and least >= LONG_SECONDS)


def announce_solve(n_rows: int, pass_seconds: float, controls: Controls) -> None:
    """From the workers' measured speed."""
    if not controls.verbose:
        return
    least, most = (min(passes, controls.max_passes) * pass_seconds for passes in USUAL_PASSES)
    span = _span(min(least, controls.time_left), min(most, controls.time_left))
    if controls.max_time is None and least >= LONG_SECONDS:
        logger.warning(
            "The exact solution for %s rows will take %s on these workers. Set max_time to get "
            "the best model that a shorter time pays for, or checkpoint to survive a fault.",
            f"{n_rows:,}",
            span,
        )
    else:
        ProgressLog("Solving").begin(f"{n_rows:,} rows should take {span}")

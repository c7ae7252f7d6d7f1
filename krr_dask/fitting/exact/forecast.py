"""Telling the user how long a whole solve should take."""

import logging

from krr_dask.fitting.controls import Controls
from krr_dask.fitting.thresholds import Thresholds
from krr_dask.progress import ProgressLog, rough_span
from krr_dask.solver import fast_costs

logger = logging.getLogger("krr_dask")

USUAL_PASSES = 8, 25  # the time of most whole solves, in passes of bare products
LONG_SECONDS = 600  # a solve that takes at least this long names max_time
# Before anything is measured, for one core of a server:
SECONDS_PER_OPERATION = 4e-11
OPERATIONS_PER_ENTRY = 12  # of a term, beside one for each feature and target


def rough_rate(n_features: int, n_targets: int, n_terms: int, n_cores: int) -> float:
    """Kernel entries a second on CPUs, before anything is measured."""
    operations = n_terms * (OPERATIONS_PER_ENTRY + n_features + n_targets)
    return n_cores / (operations * SECONDS_PER_OPERATION)


def fast_share(n_rows: int, n_features: int) -> float:
    """Of a plain solve's time on CPUs, that a kernel of so many features takes."""
    return min(1, fast_costs.solve_passes(n_rows, n_features) / Thresholds.whole_passes)


def announce_solve(n_rows: int, pass_seconds: float, controls: Controls) -> None:
    """From the workers' measured speed."""
    if not controls.verbose:
        return
    least, most = (min(passes, controls.max_passes) * pass_seconds for passes in USUAL_PASSES)
    span = rough_span(min(least, controls.time_left), min(most, controls.time_left))
    if controls.max_time is None and least >= LONG_SECONDS:
        logger.warning(
            "The exact solution for %s rows will take %s on these workers. Set max_time to get "
            "the best model that a shorter time pays for, or checkpoint to survive a fault.",
            f"{n_rows:,}",
            span,
        )
    else:
        ProgressLog("Solving").begin(f"{n_rows:,} rows should take {span}")

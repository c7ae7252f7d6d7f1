"""How long a fit should take: first from its plan and a guess at the speed, and then measured."""

import logging
import math
from collections.abc import Sequence

from krr_dask import progress
from krr_dask.cluster.client import current_client, live_workers
from krr_dask.data.chunks import Chunk
from krr_dask.engines import sees_gpu
from krr_dask.engines.threads import available_cores
from krr_dask.fitting.controls import Controls
from krr_dask.fitting.exact.forecast import LONG_SECONDS, USUAL_PASSES, fast_share, rough_rate
from krr_dask.fitting.plan import EarlierWork
from krr_dask.fitting.planning import STAND_IN_TERMS, Planner
from krr_dask.fitting.spec import AUTO, Spec
from krr_dask.progress import ProgressLog, duration, rough_span

AUTO_LEARNING = 0.3  # of the time that learning takes in general
DOUBT = 2.0  # the factor by which a fit in parts may be quicker or slower than the first forecast
MIN_OWN_SHARE = 0.2  # of its own budget, that "auto" spends if larger leaves would not gain


def parts_seconds(entries: float, rate: float, seconds_left: float) -> float:
    """That the stages of a fit in parts take to spend these entries, at so many a second."""
    return min(entries / rate, seconds_left)


def announce_fit(chunks: Sequence[Chunk], spec: Spec, controls: Controls) -> None:
    if not (controls.verbose and progress.logger.isEnabledFor(logging.INFO)):
        return
    X = chunks[-1].X
    forecast = first_forecast(chunks, spec, controls)
    ProgressLog("Fitting").begin(f"{X.stop:,} rows of {X.width:,} features should take {forecast}")


def first_forecast(chunks: Sequence[Chunk], spec: Spec, controls: Controls) -> str:
    """In words, before any row is read."""
    if _has_gpus(controls):
        return "a time that the workers' speed will show"
    least, most = _first_seconds(chunks, spec, controls)
    if controls.max_time is not None and most > controls.max_time:
        return f"up to max_time, {duration(controls.max_time)}"
    span = rough_span(least, most)
    if controls.max_time is None and least >= LONG_SECONDS:
        return f"{span} (max_time gives the best model that a shorter time pays for)"
    return span


def _first_seconds(chunks: Sequence[Chunk], spec: Spec, controls: Controls) -> tuple[float, float]:
    """The least and the most, on CPUs."""
    plan = Planner(chunks, spec, controls).before_reading(EarlierWork())
    X = chunks[-1].X
    n_terms = STAND_IN_TERMS if spec.is_learned else 1
    rate = rough_rate(X.row_width, chunks[-1].y.width, n_terms, _n_cores())
    learning = controls.thresholds.learning_seconds(plan.n_rows) if spec.is_learned else 0.0
    if spec.kernel == AUTO:
        learning *= AUTO_LEARNING
    if plan.is_whole:
        pass_seconds = fast_share(plan.n_rows, X.width) * plan.n_rows**2 / rate
        least, most = (min(passes, controls.max_passes) * pass_seconds for passes in USUAL_PASSES)
        return learning / DOUBT + least, learning * DOUBT + most
    entries = (plan.own_passes or controls.max_passes) * plan.n_rows**2
    most = parts_seconds(entries, rate, math.inf)
    least = most if plan.own_passes is None else MIN_OWN_SHARE * most
    return (learning + least) / DOUBT, (learning + most) * DOUBT


def _n_cores() -> int:
    client = current_client()
    return sum(live_workers(client).values()) if client else available_cores()


def _has_gpus(controls: Controls) -> bool:
    if controls.engine == "numba":
        return False
    client = current_client()
    return any(client.run(sees_gpu).values()) if client else sees_gpu()

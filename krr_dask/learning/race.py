"""Learning a kernel: a few forms of it race, and the winner is finished on all the rows."""

import logging
import math
import threading
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np

from krr_dask.engines import Engine
from krr_dask.engines.threads import blas_threads
from krr_dask.kernels import Kernel
from krr_dask.kernels.kernel import Part
from krr_dask.learning import judge
from krr_dask.learning.candidate import Candidate, Form
from krr_dask.learning.neighbourhoods import from_all_rows, from_pool
from krr_dask.learning.objective import Neighbourhood
from krr_dask.learning.units import Units
from krr_dask.progress import counting_stages
from krr_dask.rows.sample import Sample
from krr_dask.rows.survey import Survey

logger = logging.getLogger("krr_dask")

LEAST_ROWS = 10  # with fewer, nothing can be learned and judged
MAX_MIXED = 128  # features in a full metric
REDRAW = 10  # steps after which neighbours are found again in the new metric
FLOAT32_RIDGE = 1.25e-7  # times √n: with less, the solve must run in float64
ONE, TWO = ("matern32",), ("matern32", "matern12")


class Stage(NamedTuple):
    """Steps of Adam on blocks of one size, at a rate that falls linearly."""

    steps: int
    block_size: int
    rates: tuple[float, float]
    blocks_a_step: int = 1
    time_share: float = 0.1  # of a time limit


SCALES = Stage(30, 256, (0.25, 0.2))
MIXING = Stage(40, 256, (0.2, 0.06))
FORKS = Stage(40, 384, (0.1, 0.03), time_share=0.15)
# The leave-one-out error is noisy, and local: many small blocks serve it best.
FINISH = {
    "likelihood": Stage(50, 512, (0.06, 0.0), time_share=0.1),
    "leave-one-out": Stage(64, 256, (0.12, 0.0), blocks_a_step=6, time_share=0.2),
}
MOST_STAGES = 3 + len(FINISH)
LATE = 0.55  # of a time limit, after which nothing more is judged before the finish


class Learned(NamedTuple):
    """A kernel of the raw rows whose weights sum to 1, and its ridge."""

    kernel: Kernel
    alpha: float
    is_hurried: bool = False  # whether the time limit cut any part of the learning short


@dataclass
class _Race:
    """The rows that candidates learn from and are judged on, and the time that they have."""

    engine: Engine
    pool: Sample
    held: Sample
    rng: np.random.Generator
    seconds: float
    advance: Callable[[int], object]
    started: float = field(default_factory=time.monotonic)
    is_hurried: bool = False

    def is_late(self) -> bool:
        """Ask only where being late leaves work out."""
        is_late = time.monotonic() - self.started > LATE * self.seconds
        self.is_hurried |= is_late
        return is_late

    def train(
        self,
        candidates: Sequence[Candidate],
        stage: Stage,
        ready: Sequence[Neighbourhood] = (),
    ) -> None:
        """On blocks of the pool, unless some are `ready`. Each candidate gets a lane."""
        began, seed = time.monotonic(), int(self.rng.integers(2**63))
        share, each = min(1, stage.block_size / len(self.pool)), stage.blocks_a_step
        abandoned = threading.Event()

        def run(candidate: Candidate) -> None:
            rng, blocks = np.random.default_rng(seed), list(ready)
            turns = math.ceil(len(candidates) / self.engine.lanes)
            start = began if turns == 1 else time.monotonic()
            for step in range(stage.steps):
                spent = (time.monotonic() - start) * turns / (stage.time_share * self.seconds)
                if spent >= 1 or abandoned.is_set():
                    self.is_hurried = True
                    return
                if len(blocks) < each:
                    count = REDRAW * each
                    blocks = from_pool(self.pool, candidate.metrics, count, stage.block_size, rng)
                taken = [blocks.pop() for _ in range(each if share < 1 else 1)]
                # In whole steps, so that a limit which does not bind changes nothing.
                done = max(step, math.floor(spent * stage.steps)) / stage.steps
                rate = np.interp(done, (0, 1), stage.rates)
                candidate.step(
                    self.engine.map(partial(candidate.gradient, self.engine), taken), rate, share
                )

        try:
            self.engine.map(run, candidates)
        finally:  # Ctrl-C reaches this thread alone
            abandoned.set()
        self.advance(1)

    def best(self, candidates: Sequence[Candidate]) -> list[Candidate]:
        found = [
            judge.errors(self.engine, candidate, self.pool, self.held) for candidate in candidates
        ]
        for candidate, errors in zip(candidates, found, strict=True):
            logger.debug("%s: held-out loss %.4g", candidate.form, errors.mean())
        return [candidates[i] for i in judge.ranked(candidates, found, len(self.pool))]

    def winner(self, least_ridge: float, ridge: float | None) -> Candidate:
        variances = self.pool.X[:4096].var(axis=0, dtype=np.float64).clip(max=1)
        forms = [Form(names, "likelihood", "diagonal") for names in (TWO, ONE)]
        if len(self.pool) <= judge.EXACT_ROWS:
            forms.append(Form(ONE, "likelihood", "uniform"))
        is_large = len(self.pool) > judge.MANY_ROWS
        runners = [Candidate(form, variances, least_ridge, ridge, is_large) for form in forms]
        self.train(runners, SCALES)
        if 1 < len(variances) <= min(MAX_MIXED, len(self.pool) / 10):
            runners = [each.fork(metric="full") for each in runners[:2]] + runners
        self.train(runners, MIXING)
        if self.is_late():
            return runners[0]
        first, second, *_ = self.best(runners)
        runners = [first, second]
        if is_large and first.form.names == TWO:  # it is not overfitting
            return first
        if first.form.names == ONE:
            runners.append(first.fork(names=("matern52",)))
        self.train(runners, FORKS)
        return first if self.is_late() else self.best(runners)[0]

    def finish(
        self, winner: Candidate, draw: Callable[..., list[Neighbourhood]] | None
    ) -> Candidate:
        """Train it to the end by each objective. `draw` gives blocks of all the rows."""
        objectives = list(FINISH)[: 1 if len(self.pool) <= judge.EXACT_ROWS else 2]
        ready: list[Neighbourhood] = []
        if draw is not None:  # The pool can't judge a kernel that is meant for denser rows.
            objectives, stage = objectives[-1:], FINISH[objectives[-1]]
            count = stage.steps * stage.blocks_a_step
            if not self.is_late():
                ready = draw(winner.metrics, count, stage.block_size, self.rng)
        if len(objectives) > 1 and self.is_late():
            objectives = objectives[-1:]
        runners = [winner.fork(objective=name) for name in objectives]
        for runner in runners:
            self.train([runner], FINISH[runner.form.objective], ready)
        return self.best(runners)[0] if len(runners) > 1 else runners[0]

    def stiffening(self, winner: Candidate) -> float:
        """The least factor on the noise that leaves the model no worse than the mean."""
        if len(self.pool) > judge.EXACT_ROWS:  # too many rows to overfit
            return 1.0
        plain = judge.losses(self.held, 0.0).mean()
        for factor in 10.0 ** np.arange(9):
            if (
                judge.errors(self.engine, winner, self.pool, self.held, factor).mean()
                <= 1.001 * plain
            ):
                break
        return float(factor)


def learn(
    engine: Engine,
    data: Survey,
    alpha: float | None,
    fit_intercept: bool,
    seed: int,
    seconds: float = math.inf,
    verbose: bool | int | str = False,
) -> Learned:
    """The kernel, and the ridge unless `alpha` gives it, within about `seconds`."""
    units = Units.of(data, fit_intercept)
    drawn = units.apply(data.drawn)
    if len(drawn) < LEAST_ROWS or not len(units.columns) or not drawn.y.any():
        scale = np.full(len(units.columns), max(len(units.columns), 1) ** -0.5)
        unlearned = units.kernel([Part(ONE[0], 1.0, scale)])
        return Learned(unlearned, units.weight_unit if alpha is None else alpha)
    # The solver divides λ by the largest weight.
    heaviest = min(data.largest_weight / units.weight_unit, 100)
    least_ridge = FLOAT32_RIDGE * math.sqrt(data.n_rows) * heaviest
    with counting_stages("Learning the kernel", MOST_STAGES, verbose) as advance, blas_threads(1):
        pool, held = drawn[data.n_held_out :], drawn[: data.n_held_out]
        race = _Race(engine, pool, held, np.random.default_rng(seed), seconds, advance)
        winner = race.winner(least_ridge, None if alpha is None else alpha / units.weight_unit)
        draw = partial(from_all_rows, data.chunks, units, held.rows, pool)
        winner = race.finish(winner, draw if len(drawn) < data.n_used else None)
        factor = race.stiffening(winner)
    total = winner.amplitudes.sum()
    kernel = winner.in_units(units, pool, 1 / total)
    ridge = float(factor * winner.noise / total * units.weight_unit)
    logger.info("Learned %s, with alpha %.3g.", winner.form, ridge if alpha is None else alpha)
    return Learned(kernel, ridge if alpha is None else alpha, race.is_hurried)

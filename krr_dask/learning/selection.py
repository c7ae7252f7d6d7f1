"""Learning a kernel: a few forms of it are trained and compared, and the best is finished."""

import logging
import math
import threading
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np

from krr_dask.data.row_split import Fold
from krr_dask.data.survey import Survey
from krr_dask.engines import Engine
from krr_dask.engines.threads import blas_threads
from krr_dask.kernels.kernel import Kernel, TermSpec
from krr_dask.learning.blocks import AllRows, across, at_all_densities, extent, from_pool
from krr_dask.learning.candidate import Candidate
from krr_dask.learning.gradient import Block, gradient
from krr_dask.learning.neighbourhoods import SplitBlocks
from krr_dask.learning.parameters import Form, Parameters, RidgeRule
from krr_dask.learning.plan import LearningPlan, Phase
from krr_dask.learning.units import Units
from krr_dask.learning.validation import MANY_ROWS, Validation
from krr_dask.progress import counting_stages

logger = logging.getLogger("krr_dask")

MIN_ROWS = 10  # with fewer, nothing can be learned and validated
MAX_MIXED = 128  # features in a full metric
ROWS_FOR_MIXED = 10  # that each of them needs
VARIANCE_ROWS = 4096
MAX_COUNTERS = 2
REDRAW = 10  # steps after which neighbours are found again in the new metric
FLOAT32_RIDGE = 1.25e-7  # times √n: with less, the solve must run in float64
MAX_WEIGHT_RATIO = 100  # of the heaviest row to the mean, that the least ridge allows for
LATE = 0.55  # of a time limit, after which nothing more is compared before the last phase
TOO_LATE = 0.8  # the same, after which no more terms are tried
MIN_SCALE_RANGE = 4  # the distance between two rows over a block's radius, for those to be tried
SHORT_REACH = 5  # the same in bandwidths. A kernel that reaches farther spans any gap as it is.
FOLDS = 4  # of groups
OVERDUE = 1.2  # the same, after which not even the ridge is checked


class Effort(NamedTuple):
    """What learning runs on, and what it may spend."""

    engine: Engine
    seed: int
    seconds: float = math.inf
    verbose: bool | int | str = False


class Learned(NamedTuple):
    """A kernel of the raw rows whose weights sum to 1, and its ridge."""

    kernel: Kernel
    alpha: float
    timed_out: bool = False  # whether the time limit cut any part of the learning short


@dataclass
class _Selection:
    """Trains candidates on the validation's pool, and keeps the best."""

    plan: LearningPlan
    validation: Validation
    split_blocks: SplitBlocks | None
    rng: np.random.Generator
    seconds: float
    advance: Callable[[int], object]
    started: float = field(default_factory=time.monotonic)
    timed_out: bool = False

    def best_form(self, ridge: RidgeRule) -> Candidate:
        plan, pool = self.plan, self.validation.pool
        one, two = (plan.shape,), (plan.shape, plan.rough_shape)
        forms = [Form(shapes, "likelihood", "diagonal") for shapes in (two, one)]
        if self.validation.is_exact:
            forms.append(Form(one, "likelihood", "uniform"))
        variances, is_large = self._variances, len(pool) > MANY_ROWS
        candidates = [
            Candidate.starting_at(Parameters.first(form, ridge, variances), is_large)
            for form in forms
        ]
        self._train(candidates, plan.scales)
        if 1 < len(variances) <= min(MAX_MIXED, len(pool) / ROWS_FOR_MIXED):
            candidates = [each.fork(metric="full") for each in candidates[:2]] + candidates
        self._train(candidates, plan.mixing)
        if self.is_late():
            return candidates[0]
        finalists = self._ranked(candidates)[:2]
        leader = finalists[0]
        if is_large and leader.parameters.form.shapes == two:  # it is not overfitting
            return leader
        if leader.parameters.form.shapes == one:
            finalists.append(leader.fork(shapes=(plan.smooth_shape,)))
        self._train(finalists, plan.finalists)
        return leader if self.is_late() else self._ranked(finalists)[0]

    def finish(self, winner: Candidate, all_rows: AllRows | None) -> Candidate:
        """Train it to the end by each objective. `all_rows` is given if the pool is only a part."""
        phases, blocks = self.plan.last_phases, list[Block]()
        has_few = self.split_blocks.trust == 0 if self.split_blocks else self.validation.is_exact
        if all_rows is not None:  # The pool can't validate a kernel that is meant for denser rows.
            objectives, phase = ["leave-one-out"], self.plan.leave_one_out
            if not self.is_late():
                count, metrics = phase.steps * phase.blocks_a_step, winner.parameters.metrics
                blocks = all_rows.draw(metrics, count, phase.block_size, self.rng)
        elif has_few:  # groups, or rows
            objectives = ["likelihood"]
        else:
            objectives = ["leave-one-out"] if self.is_late() else list(phases)
        candidates = [winner.fork(objective=objective) for objective in objectives]
        for candidate, objective in zip(candidates, objectives, strict=True):
            self._train([candidate], phases[objective], blocks)
        return self._ranked(candidates)[0] if len(candidates) > 1 else candidates[0]

    def across_scales(self, best: Parameters, all_rows: AllRows | None) -> Parameters:
        """Try more terms at far-apart scales, if a block of neighbours is a speck in the data."""
        pool, phase, metric = self.validation.pool, self.plan.all_scales, best.metrics[0]
        (apart, radius), *others = (extent(pool, own, phase.block_size) for own in best.metrics)
        is_short = max([apart, *(own for own, _ in others)]) > SHORT_REACH
        if not (is_short and apart > MIN_SCALE_RANGE * radius > 0) or self.is_late(TOO_LATE):
            self.advance(1)
            return best
        blocks = at_all_densities(pool, [metric], phase.steps, phase.block_size, self.rng)
        if all_rows is not None:
            dense = all_rows.draw([metric], phase.steps // 6, phase.block_size, self.rng)
            blocks[: 6 * len(dense) : 6] = dense
        # From the radius of a block to that of the data.
        spans = (np.geomspace(2 / radius, 1 / apart, count) for count in (2, 3))
        rivals = [Candidate.starting_at(best.at_scales(self.plan.shape, own)) for own in spans]
        self._train(rivals, phase, blocks)
        return self.validation.best_at_all_densities([best, *(own.parameters for own in rivals)])

    def across_groups(self, best: Parameters, split_blocks: SplitBlocks) -> Parameters:
        """Try terms for what all groups share, for what neighbours do, and for each one's own.

        A few groups choose among forms partly by chance, so the likelihood's kernel wins a tie.
        """
        marks, sharpness = split_blocks.group_marks(self.validation.pool.X)
        form = Form((self.plan.shape,) * (3 + bool(marks)), "likelihood", "diagonal")
        first = Parameters.first(form, best.ridge, self._variances)
        if marks:
            first.log_scales[-1] = first.log_scales[0]
            first.log_scales[-1, marks], first.log_amplitudes[-1] = math.log(sharpness), -2
        rival, n_groups = Candidate.starting_at(first), split_blocks.row_split.n_groups
        self._train([rival], self.plan.all_scales)
        ours, theirs = (self.validation.errors(own).mean() for own in (best, rival.parameters))
        return best if ours < (1 - n_groups**-0.5) * theirs else rival.parameters

    def with_more_terms(self, best: Parameters, all_rows: AllRows | None) -> Parameters:
        if self.split_blocks is None:
            return self.across_scales(best, all_rows)
        return self.across_groups(best, self.split_blocks)

    @property
    def _variances(self) -> np.ndarray:
        X = self.validation.pool.X[:VARIANCE_ROWS]
        return np.asarray(X.var(axis=0, dtype=np.float64).clip(max=1))

    def is_late(self, share: float = LATE) -> bool:
        """Whether this share of the time has gone. Ask only where being late leaves work out."""
        is_late = time.monotonic() - self.started > share * self.seconds
        self.timed_out |= is_late
        return is_late

    def _ranked(self, candidates: Sequence[Candidate]) -> list[Candidate]:
        order = self.validation.rank([candidate.parameters for candidate in candidates])
        return [candidates[i] for i in order]

    def _train(
        self, candidates: Sequence[Candidate], phase: Phase, ready: Sequence[Block] = ()
    ) -> None:
        """On blocks of the pool, unless some are `ready`. Each candidate gets a lane."""
        engine, pool = self.validation.engine, self.validation.pool
        began, seed = time.monotonic(), int(self.rng.integers(2**63))
        share = min(1, phase.block_size / len(pool))
        draw = from_pool if self.split_blocks is None else partial(across, self.split_blocks)
        turns, abandoned = math.ceil(len(candidates) / engine.lanes), threading.Event()

        def train(candidate: Candidate) -> None:
            rng, blocks = np.random.default_rng(seed), list(ready)
            start = began if turns == 1 else time.monotonic()
            for step in range(phase.steps):
                spent = (time.monotonic() - start) * turns / (phase.time_share * self.seconds)
                if spent >= 1 or abandoned.is_set():
                    self.timed_out = True
                    return
                parameters = candidate.parameters
                if len(blocks) < phase.blocks_a_step:
                    count = REDRAW * phase.blocks_a_step
                    blocks = draw(pool, parameters.metrics, count, phase.block_size, rng)
                taken = [blocks.pop() for _ in range(phase.blocks_a_step if share < 1 else 1)]
                # In whole steps, so that a limit which does not bind changes nothing.
                done = max(step, math.floor(spent * phase.steps)) / phase.steps
                rate = np.interp(done, (0, 1), (phase.first_rate, phase.last_rate))
                candidate.step(
                    engine.map(partial(gradient, engine, parameters), taken), rate, share
                )

        try:
            engine.map(train, candidates)
        finally:  # Ctrl-C reaches this thread alone
            abandoned.set()
        self.advance(1)


def least_ridge(data: Survey, weight_unit: float) -> float:
    """That a solve in float32 can take, as a share of the kernel's diagonal."""
    # The solver divides λ by the largest weight.
    heaviest = min(data.largest_weight / weight_unit, MAX_WEIGHT_RATIO)
    return FLOAT32_RIDGE * math.sqrt(data.n_rows) * heaviest


def _counters(X: np.ndarray) -> list[int]:
    """The first few columns of whole numbers that never repeat, if there are other columns."""
    whole = np.flatnonzero((np.rint(X) == X).all(axis=0)).tolist()
    return [k for k in whole if len(np.unique(X[:, k])) == len(X)][
        : min(MAX_COUNTERS, X.shape[1] - 1)
    ]


def learn(
    data: Survey, units: Units, alpha: float | None, effort: Effort, plan: LearningPlan
) -> Learned:
    """The kernel, and the ridge unless `alpha` gives it."""
    drawn = units.apply(data.drawn)
    if len(drawn) < MIN_ROWS or not len(units.columns) or not drawn.y.any():
        scale = np.full(len(units.columns), max(len(units.columns), 1) ** -0.5)
        unlearned = units.kernel([TermSpec(plan.shape, 1.0, scale)])
        return Learned(unlearned, units.weight_unit if alpha is None else alpha)
    fixed = None if alpha is None else alpha / units.weight_unit
    ridge = RidgeRule(least_ridge(data, units.weight_unit), fixed)
    pool, held_out = drawn[data.n_held_out :], drawn[: data.n_held_out]
    counters = _counters(data.drawn.X[:VARIANCE_ROWS, units.columns])
    new = data.row_split.folds(drawn, FOLDS, len(held_out)) if data.row_split else []
    split_blocks = SplitBlocks(data.row_split.of(pool)) if data.row_split and new else None
    folds, is_exact = new or [Fold(pool, held_out)], len(pool) <= plan.exact_rows
    validation = Validation(effort.engine, pool, folds, is_exact, counters)
    is_whole = (
        len(drawn) == data.n_used or split_blocks is not None
    )  # new rows have no close neighbours
    all_rows = None if is_whole else AllRows(data.chunks, units, held_out.rows, pool)
    rng = np.random.default_rng(effort.seed)
    with (
        counting_stages("Learning the kernel", plan.n_phases, effort.verbose) as advance,
        blas_threads(1),
    ):
        selection = _Selection(plan, validation, split_blocks, rng, effort.seconds, advance)
        best = selection.finish(selection.best_form(ridge), all_rows).parameters
        best = validation.without_row_numbers(selection.with_more_terms(best, all_rows))
        multiplier = 1.0 if selection.is_late(OVERDUE) else validation.ridge_multiplier(best)
    total = best.amplitudes.sum()
    if alpha is None:
        alpha = float(multiplier * best.noise / total * units.weight_unit)
    logger.info("Learned %s, with alpha %.3g.", best.form, alpha)
    return Learned(units.learned_kernel(best, pool, 1 / total), alpha, selection.timed_out)

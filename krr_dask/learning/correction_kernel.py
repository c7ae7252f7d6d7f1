"""Learning a kernel of its own for a budgeted model's correction.

What a subset leaves unexplained is mostly effects of a few features each, such as a date or a
route. A term for each group finds neighbours that the others miss. The whole solve could not afford
so many terms, but a small problem at the query can.
"""

import math
import time
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from krr_dask.cluster.client import local_threads
from krr_dask.correction.index import INDEX_SECONDS, NONE, Index, interleave, search_depth
from krr_dask.engines.threads import blas_threads, map_each
from krr_dask.kernels import Kernel
from krr_dask.kernels.kernel import terms_of
from krr_dask.learning.candidate import Candidate
from krr_dask.learning.gradient import Block, gradient
from krr_dask.learning.parameters import Form, Parameters, RidgeRule
from krr_dask.learning.selection import Effort
from krr_dask.learning.units import Units
from krr_dask.rows.sample import Sample

TERMS, GROUP_SIZE = 6, 4  # features that a new term starts sharp in
SHARP, BROAD = 3.0, 0.45  # the first scale of those features, and of all the others together
FIRST_NOISE, LEAST_RIDGE = 0.6, 1e-6  # as shares of the summed amplitudes
BLOCK = 128  # a row to predict, and its neighbours
ROUNDS, STEPS = 6, 16  # neighbours are found again for each round of steps
RATES = 0.25, 0.02
FIRST_BATCH, LEAST_BATCH, MOST_BATCH = 128, 16, 2048  # rows predicted in a step
INDEX_SHARE = 0.4  # of a round's time


class ResidualPool(NamedTuple):
    """Rows in random order, with a subset's residuals as their y."""

    rows: Sample
    is_unsolved: np.ndarray  # only these are predicted: a solved row's residual is too small
    most_predicted: float  # in all the steps together


def _first_guess(kernel: Kernel, units: Units, rng: np.random.Generator) -> Parameters:
    """The kernel's own terms, and then terms for random groups of features."""
    own = np.array([term.rates[units.columns] * units.widths for term in terms_of(kernel)])
    d, pull = own.shape[1], own.max(axis=0) ** 0.5
    scales, chances = np.full((TERMS, d), BROAD / d**0.5), pull + 2 * pull.mean() + 1e-9
    scales[: len(own)] = own.clip(BROAD / d)
    for scale in scales[len(own) :]:
        group = rng.choice(d, min(GROUP_SIZE, -(-d // 2)), False, chances / chances.sum())
        scale[group] = SHARP
        chances[group] /= 4  # so that every feature gets its turn
    form = Form(("matern12",) * TERMS, "leave-one-out", "diagonal")
    log_amplitudes, log_noise = np.full(TERMS, -math.log(TERMS)), np.log([FIRST_NOISE])
    return Parameters(form, RidgeRule(LEAST_RIDGE), np.log(scales), log_amplitudes, log_noise)


def _stack(pool: Sample, places: np.ndarray, chances: np.ndarray) -> Block:
    """A row's weight does not affect its own prediction, so it can undo its chance of a draw."""
    rows = pool[places]
    weights = np.where(places == NONE, 1e-30, rows.weights)
    weights[:, 0] /= chances[places[:, 0]]
    return Block(replace(rows, weights=weights), 1)


def learn_correction_kernel(
    kernel: Kernel, alpha: float, units: Units, residuals: ResidualPool, effort: Effort
) -> Kernel:
    """Minimizes the error of predicting each residual from its neighbours', with the ridge `alpha`.

    It starts from the model's own `kernel`.
    """
    engine, seconds = effort.engine, effort.seconds
    rng, deadline = np.random.default_rng(effort.seed), time.monotonic() + seconds
    candidate = Candidate.starting_at(_first_guess(kernel, units, rng))
    affordable = INDEX_SHARE * seconds / (ROUNDS * TERMS * INDEX_SECONDS)
    pool = residuals.rows[: int(min(len(residuals.rows), max(affordable, 64 * BLOCK)))]
    pool = replace(units, intercept=0 * units.intercept).apply(pool)
    # The rows with large residuals decide the error, so they are drawn more often.
    sizes = pool.weights * np.linalg.norm(pool.y, axis=1)
    chances = (sizes / (sizes.mean() or 1) + 1) * residuals.is_unsolved[: len(pool)]
    most = int(np.clip(residuals.most_predicted / (ROUNDS * STEPS), LEAST_BATCH, MOST_BATCH))
    batch, size = min(FIRST_BATCH, most) if seconds < math.inf else most, min(BLOCK, len(pool))
    index = partial(Index, X=pool.X, rows=np.arange(len(pool)), n_queries=math.inf)
    stacked, depth = max(1, engine.stack_entries // (2 * size**2)), search_depth(size, TERMS)

    def step(indexes: list[Index], rate: float) -> None:
        anchors = rng.choice(len(pool), batch, p=chances / chances.sum())
        lists = [each.search(pool.X[anchors], depth) for each in indexes]
        places = np.c_[anchors, interleave(lists, size - 1, anchors)]
        stacks = [_stack(pool, places[i : i + stacked], chances) for i in range(0, batch, stacked)]
        candidate.step(engine.map(partial(gradient, engine, candidate.parameters), stacks), rate, 0)

    with blas_threads(1):
        for turn in range(ROUNDS):
            began = time.monotonic()
            indexes = map_each(index, candidate.parameters.prepared.terms, local_threads())
            indexed = time.monotonic()
            for number in range(STEPS):
                if time.monotonic() > deadline:
                    break
                step(indexes, np.interp((turn + number / STEPS) / ROUNDS, (0, 1), RATES))
            now, index_seconds = time.monotonic(), indexed - began
            if now + index_seconds > deadline:
                break
            spare = (deadline - now) / max(ROUNDS - 1 - turn, 1) - index_seconds
            batch = int(np.clip(batch * spare / (now - indexed), LEAST_BATCH, most))
    learned = candidate.parameters
    return units.learned_kernel(learned, pool, alpha / (learned.noise * units.weight_unit))

"""Learning one term of a correction from blocks of nearby rows, as its leaves will see them."""

from __future__ import annotations

import math
import time
from typing import NamedTuple

import numpy as np

from krr_dask.correction.backfit import Backfit
from krr_dask.correction.trees import LeafTerm, grow
from krr_dask.engines import Engine
from krr_dask.learning.candidate import Candidate
from krr_dask.learning.gradient import Block, gradient
from krr_dask.learning.parameters import Form, Parameters, RidgeRule
from krr_dask.learning.screening import Group
from krr_dask.rows.sample import Sample

BLOCK = 64
STEPS, REDRAW = 20, 10  # blocks are drawn again in the new metric after so many steps
BLOCKS_A_STEP = (4, 256)  # the least and the most
LEAST_RIDGE = 0.01
MOST_COLUMNS = 12
BINS_A_BANDWIDTH = 4  # at the resolution where a group showed
BROAD = 0.1  # the first scale of a column outside the group
IDLE = 0.03  # a column whose scale falls below this is dropped
ALIKE = 0.4  # of the larger of two terms' scales: how far apart they may be
LEAST_ENERGY = 0.01  # of the mean
CLIP = 4.0  # deviations of the residuals, or a few wild rows would steer every step
OBJECTIVE = "leave-one-out"
ROUGH, SMOOTH = "matern12", "matern32"  # a term starts rough, and is then tried in both shapes
SMOOTH_SCALES, SMOOTH_RIDGE = 1.4, 2.5  # times the rough term's, for about the same fit


class Training(NamedTuple):
    """How far a term is to be trained."""

    seconds: float
    most_rows: int  # in the blocks of all the steps
    first_rate: float
    seed: int


def term_for(group: Group, X: np.ndarray, others: np.ndarray) -> LeafTerm:
    """A first guess, which is sharp in the group and broad in the first of the `others`."""
    columns = np.array(list(dict.fromkeys([*group.columns, *others.tolist()]))[:MOST_COLUMNS])
    low, high = np.quantile(X[:4096, group.columns], [0.005, 0.995], axis=0)
    scales = np.full(len(columns), BROAD)
    scales[: len(group.columns)] = group.n_bins / BINS_A_BANDWIDTH / (high - low).clip(1)
    return LeafTerm(ROUGH, columns, scales, 1.0)


def smoothed(term: LeafTerm) -> LeafTerm:
    return LeafTerm(SMOOTH, term.columns, SMOOTH_SCALES * term.metric, SMOOTH_RIDGE * term.ridge)


def are_alike(one: LeafTerm, other: LeafTerm) -> bool:
    """Whether two terms with diagonal metrics would find the same effect."""
    scales = np.zeros((2, 1 + max(one.columns.max(), other.columns.max())))
    for own, term in zip(scales, (one, other), strict=True):
        own[term.columns] = term.metric
    return bool(
        np.linalg.norm(scales[0] - scales[1]) <= ALIKE * np.linalg.norm(scales, axis=1).max()
    )


def train_term(engine: Engine, term: LeafTerm, pool: Backfit, training: Training) -> LeafTerm:
    """Adjust its scales and its ridge, to predict each of the pool's residuals from the others'."""
    began, rng = time.monotonic(), np.random.default_rng(training.seed)
    X, y = pool.X, (pool.residuals.T / (pool.residuals.std() or 1)).clip(-CLIP, CLIP)
    # Blocks with large residuals decide the error. They are drawn more often, and scaled down.
    energies = (y**2).sum(axis=1, dtype=np.float64) * (1 if pool.weights is None else pool.weights)
    energies += LEAST_ENERGY * (energies.mean() or 1)
    log_amplitude = -math.log1p(term.ridge)
    first = Parameters(
        Form((term.shape,), OBJECTIVE, "diagonal"),
        RidgeRule(LEAST_RIDGE),
        np.log(term.metric)[None],
        np.array([log_amplitude]),
        np.array([log_amplitude + math.log(term.ridge)]),
    )
    candidate, size = Candidate.starting_at(first), min(BLOCK, len(X))
    most = int(np.clip(training.most_rows / (STEPS * size), *BLOCKS_A_STEP))
    count = most if training.seconds == math.inf else BLOCKS_A_STEP[0]
    stacked = max(1, engine.stack_entries // (2 * size**2))

    for step in range(STEPS):
        parameters = candidate.parameters
        if step % REDRAW == 0:
            points = term._replace(metric=parameters.metrics[0]).points(X)
            order = grow(points, size // 2, int(rng.integers(2**31))).order
            squares = np.cumsum(energies[order])
        drawn = time.monotonic()
        anchors = squares.searchsorted(squares[-1] * rng.random(count))
        firsts = (anchors - rng.integers(size, size=count)).clip(0, len(X) - size)
        places = order[firsts[:, None] + np.arange(size)]
        sizes = np.sqrt(energies[places].mean(axis=1))[:, None, None]
        weights = np.ones(places.shape) if pool.weights is None else pool.weights[places]
        rows = Sample(places, X[places[:, :, None], term.columns], y[places] / sizes, weights)
        stacks = [Block(rows[i : i + stacked], size) for i in range(0, count, stacked)]
        rate = training.first_rate * (1 - step / STEPS)
        candidate.step([gradient(engine, parameters, stack) for stack in stacks], rate, 0)
        now = time.monotonic()
        if (spare := (began + training.seconds - now) / max(STEPS - 1 - step, 1)) < 0:
            break
        count = int(np.clip(count * spare / (now - drawn), BLOCKS_A_STEP[0], most))

    learned = candidate.parameters
    ridge = learned.noise / float(learned.amplitudes[0])
    return LeafTerm(term.shape, term.columns, learned.metrics[0], ridge)


def without_idle_columns(term: LeafTerm) -> LeafTerm:
    is_used = term.metric >= IDLE * min(term.metric.max(), 1)
    return term._replace(columns=term.columns[is_used], metric=term.metric[is_used])

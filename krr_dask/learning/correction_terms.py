"""Learning the terms of a correction from blocks of nearby rows, as their leaves will see them."""

from __future__ import annotations

import math
import time
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from krr_dask.data.sample import Sample
from krr_dask.engines import Engine
from krr_dask.learning.candidate import Candidate
from krr_dask.learning.gradient import Block, gradient
from krr_dask.learning.parameters import Form, Parameters, RidgeRule
from krr_dask.learning.screening import Group
from krr_dask.parts.backfit import Backfit
from krr_dask.parts.trees import LeafTerm, grow

BLOCK = 64
STEPS, REDRAW = 20, 10  # blocks are drawn again in the new metric after so many steps
BLOCKS_A_STEP = (4, 256)  # the least and the most
MIN_RIDGE = 0.01
MAX_COLUMNS = 12
BINS_A_BANDWIDTH = 4  # at the resolution where a group showed
BROAD = 0.1  # the first scale of a column outside the group
IDLE = 0.03  # a column whose scale falls below this is dropped
BROADER, SHARPER = 0.6, 3.0  # times a term's scales, in its two copies
ALIKE = 0.4  # of the larger of two terms' scales: how far apart they may be
MIN_ENERGY = 0.01  # of the mean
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
    columns = np.array(list(dict.fromkeys([*group.columns, *others.tolist()]))[:MAX_COLUMNS])
    low, high = np.quantile(X[:4096, group.columns], [0.005, 0.995], axis=0)
    scales = np.full(len(columns), BROAD)
    scales[: len(group.columns)] = group.n_bins / BINS_A_BANDWIDTH / (high - low).clip(1)
    return LeafTerm(ROUGH, columns, scales, 1.0)


def in_other_shape(term: LeafTerm) -> LeafTerm:
    shape, power = (SMOOTH, 1) if term.shape == ROUGH else (ROUGH, -1)
    metric, ridge = SMOOTH_SCALES**power * term.metric, SMOOTH_RIDGE**power * term.ridge
    return LeafTerm(shape, term.columns, metric, ridge)


def are_alike(one: LeafTerm, other: LeafTerm) -> bool:
    """Whether two terms with diagonal metrics would find the same effect."""
    scales = np.zeros((2, 1 + max(one.columns.max(), other.columns.max())))
    for own, term in zip(scales, (one, other), strict=True):
        own[term.columns] = term.metric
    return bool(
        np.linalg.norm(scales[0] - scales[1]) <= ALIKE * np.linalg.norm(scales, axis=1).max()
    )


def in_two(term: LeafTerm) -> list[LeafTerm]:
    """A broad copy and a sharp one, which together start as about the same kernel."""
    return [
        term._replace(metric=factor * term.metric, ridge=2 * factor * term.ridge)
        for factor in (BROADER, SHARPER)
    ]


def train_terms(
    engine: Engine, terms: Sequence[LeafTerm], pool: Backfit, training: Training
) -> list[LeafTerm]:
    """Adjust their scales and ridges, so that their sum predicts each residual from the others.

    They all have the same columns.
    """
    began, rng = time.monotonic(), np.random.default_rng(training.seed)
    X, y = pool.X, (pool.residuals.T / (pool.residuals.std() or 1)).clip(-CLIP, CLIP)
    # Blocks with large residuals decide the error. They are drawn more often, and scaled down.
    energies = (y**2).sum(axis=1, dtype=np.float64) * (1 if pool.weights is None else pool.weights)
    energies += MIN_ENERGY * (energies.mean() or 1)
    candidate, size = Candidate.starting_at(_parameters_of(terms)), min(BLOCK, len(X))
    most = int(np.clip(training.most_rows / (STEPS * size), *BLOCKS_A_STEP))
    count = most if training.seconds == math.inf else BLOCKS_A_STEP[0]
    stacked = max(1, engine.stack_entries // (2 * size**2))

    for step in range(STEPS):
        if step % REDRAW == 0:
            points = [term.points(X) for term in _terms_of(candidate.parameters, terms)]
            order = np.hstack([grow(p, size // 2, int(rng.integers(2**31))).order for p in points])
            squares = np.cumsum(energies[order])
        drawn = time.monotonic()
        anchors = squares.searchsorted(squares[-1] * rng.random(count))
        firsts = (anchors % len(X) - rng.integers(size, size=count)).clip(0, len(X) - size)
        places = order[(anchors // len(X) * len(X) + firsts)[:, None] + np.arange(size)]
        sizes = np.sqrt(energies[places].mean(axis=1))[:, None, None]
        weights = np.ones(places.shape) if pool.weights is None else pool.weights[places]
        rows = Sample(places, X[places[:, :, None], terms[0].columns], y[places] / sizes, weights)
        stacks = [Block(rows[i : i + stacked], size) for i in range(0, count, stacked)]
        rate = training.first_rate * (1 - step / STEPS)
        candidate.step([gradient(engine, candidate.parameters, each) for each in stacks], rate, 0)
        now = time.monotonic()
        if (spare := (began + training.seconds - now) / max(STEPS - 1 - step, 1)) < 0:
            break
        count = int(np.clip(count * spare / (now - drawn), BLOCKS_A_STEP[0], most))
    return _terms_of(candidate.parameters, terms)


def _parameters_of(terms: Sequence[LeafTerm]) -> Parameters:
    amplitudes = np.array([1 / term.ridge for term in terms])
    noise = 1 / (1 + amplitudes.sum())
    form = Form(tuple(term.shape for term in terms), OBJECTIVE, "diagonal")
    scales = np.log([term.metric for term in terms])
    return Parameters(
        form, RidgeRule(MIN_RIDGE), scales, np.log(noise * amplitudes), np.log([noise])
    )


def _terms_of(parameters: Parameters, like: Sequence[LeafTerm]) -> list[LeafTerm]:
    ridges = (parameters.noise / parameters.amplitudes).tolist()
    learned = zip(like, parameters.metrics, ridges, strict=True)
    return [term._replace(metric=metric, ridge=ridge) for term, metric, ridge in learned]


def without_idle_columns(term: LeafTerm) -> LeafTerm:
    is_used = term.metric >= IDLE * min(term.metric.max(), 1)
    return term._replace(columns=term.columns[is_used], metric=term.metric[is_used])

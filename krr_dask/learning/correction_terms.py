"""A correction's terms: their first guesses, and their training on blocks like their leaves."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from krr_dask.learning.blocks import Stack
from krr_dask.learning.candidate import Candidate
from krr_dask.learning.losses import UnscaledSquaredError
from krr_dask.learning.objectives import BlockFit
from krr_dask.learning.parameters import Parameters
from krr_dask.learning.pool import Pool
from krr_dask.learning.presets import CORRECTION, TermStart
from krr_dask.learning.screening import FeatureGroup
from krr_dask.learning.trainer import Trainer
from krr_dask.parts.backfit import Backfit
from krr_dask.parts.trees import LeafTerm, grow

MAX_COLUMNS = 12  # of a term
ROUGH = "matern12"  # the shape in which a term starts
SMOOTH = "matern32"  # and the one in which it is tried too
CLIP = 4.0  # deviations of the residuals, or a few wild rows would steer every step

BINS_A_BANDWIDTH = 4  # at the resolution where a group showed
BROAD = 0.1  # the first scale of a column outside the group


def term_for(group: FeatureGroup, X: np.ndarray, others: np.ndarray) -> LeafTerm:
    """A first guess, which is sharp in the group and broad in the first of the `others`."""
    columns = np.array(list(dict.fromkeys([*group.columns, *others.tolist()]))[:MAX_COLUMNS])
    low, high = np.quantile(X[:4096, group.columns], [0.005, 0.995], axis=0)
    scales = np.full(len(columns), BROAD)
    scales[: len(group.columns)] = group.n_bins / BINS_A_BANDWIDTH / (high - low).clip(1)
    return LeafTerm(ROUGH, columns, scales, 1.0)


# Times a rough term's, for about the same fit:
SMOOTH_SCALES = 1.4
SMOOTH_RIDGE = 2.5


def in_other_shape(term: LeafTerm) -> LeafTerm:
    if term.shape == ROUGH:
        return LeafTerm(
            SMOOTH, term.columns, term.metric * SMOOTH_SCALES, term.ridge * SMOOTH_RIDGE
        )
    return LeafTerm(ROUGH, term.columns, term.metric / SMOOTH_SCALES, term.ridge / SMOOTH_RIDGE)


ALIKE = 0.4  # of the larger of two terms' scales: how far apart they may be


def are_alike(one: LeafTerm, other: LeafTerm) -> bool:
    """Whether two terms with diagonal metrics would find the same effect."""
    scales = np.zeros((2, 1 + max(one.columns.max(), other.columns.max())))
    scales[0, one.columns] = one.metric
    scales[1, other.columns] = other.metric
    larger = np.linalg.norm(scales, axis=1).max()
    return bool(np.linalg.norm(scales[0] - scales[1]) <= ALIKE * larger)


COPY_SCALES = 0.6, 3.0  # times a term's, in its broad copy and its sharp one


def in_two(term: LeafTerm) -> list[LeafTerm]:
    """A broad copy and a sharp one, which together start as about the same kernel."""
    return [
        term._replace(metric=factor * term.metric, ridge=2 * factor * term.ridge)
        for factor in COPY_SCALES
    ]


IDLE = 0.03  # a column whose scale falls below this is dropped


def without_idle_columns(term: LeafTerm) -> LeafTerm:
    is_used = term.metric >= IDLE * min(term.metric.max(), 1)
    return term._replace(columns=term.columns[is_used], metric=term.metric[is_used])


class Training(NamedTuple):
    """How far terms are to be trained."""

    seconds: float
    max_rows: int  # in the blocks of all the steps
    first_rate: float
    seed: int


BLOCKS_A_STEP = 4, 256  # the least and the most
MAX_STACKED = 64  # blocks, whose matrices then stay in the cache
BLOCK_SECONDS = 2e-4  # for each term. If blocks take longer, the trainer skips steps.
MIN_RIDGE = 0.01  # of the diagonal
MIN_ENERGY = 0.01  # of the mean


def train_terms(terms: Sequence[LeafTerm], rows: Backfit, training: Training) -> list[LeafTerm]:
    """Adjust their scales and ridges, so that their sum predicts each residual from the others.

    They all have the same columns.
    """
    y = (rows.residuals.T / (rows.residuals.std() or 1)).clip(-CLIP, CLIP)
    weights = np.ones(len(y), np.float32) if rows.weights is None else rows.weights
    pool = Pool.of_numbers(rows.X.take(terms[0].columns, axis=1), y, weights)
    energies = weights * (y**2).sum(axis=1, dtype=np.float64)
    energies += MIN_ENERGY * (energies.mean() or 1)

    size = min(CORRECTION.block_size, len(y))
    by_time = training.seconds / (len(terms) * BLOCK_SECONDS)
    n_blocks = np.clip(min(training.max_rows / size, by_time) / CORRECTION.steps, *BLOCKS_A_STEP)
    n_stacks = math.ceil(n_blocks / MAX_STACKED)
    preset = CORRECTION._replace(blocks_a_step=n_stacks, first_rate=training.first_rate)
    rng = np.random.default_rng(training.seed)
    sampler = _LeafSampler(terms, rows.X, energies, (int(n_blocks / n_stacks), size), rng)

    candidate = Candidate(
        preset, pool, UnscaledSquaredError(), _parameters_of(terms), evidence=len(y)
    )
    Trainer(preset, sampler.draw, training.seconds).train([candidate])
    return _terms_of(candidate.parameters, terms)


def compile_training() -> None:
    """Take one gradient, which compiles or loads the loops."""
    parameters = _parameters_of([LeafTerm(ROUGH, np.array([0]), np.ones(1), 1.0)])
    pool = Pool.of_numbers(np.zeros((1, 1)), np.ones((1, 1)), np.ones(1))
    fit = BlockFit(parameters, pool.take(np.array([[0]])), 1)
    fit.chain(fit.likelihood_by_A())


@dataclass(frozen=True, eq=False)
class _LeafSampler:
    """Draws runs of rows from the order of a tree's leaves.

    Blocks with large residuals decide the error. They are drawn more often, and scaled down.
    """

    terms: Sequence[LeafTerm]
    X: np.ndarray
    energies: np.ndarray  # each row's weighted squared residual
    stack_shape: tuple[int, int]  # blocks, and rows in each
    rng: np.random.Generator

    def draw(self, candidate: Candidate, count: int) -> list[Stack]:
        """From one tree for each term, in its metric so far."""
        n_blocks, size = self.stack_shape
        orders = [
            grow(term.points(self.X), size // 2, int(self.rng.integers(2**31))).order
            for term in _terms_of(candidate.parameters, self.terms)
        ]
        order = np.concatenate(orders)
        cumulative = np.cumsum(self.energies[order])
        anchors = cumulative.searchsorted(cumulative[-1] * self.rng.random((count, n_blocks)))
        n_rows = len(self.X)
        trees, places = np.divmod(anchors, n_rows)
        firsts = (places - self.rng.integers(size, size=anchors.shape)).clip(0, n_rows - size)
        stacks = []
        for starts in trees * n_rows + firsts:
            rows = order[starts[:, None] + np.arange(size)]
            y_unit = np.sqrt(self.energies[rows].mean(axis=1))[:, None, None]
            stacks.append(Stack(rows, size, y_unit=y_unit))
        return stacks


def _parameters_of(terms: Sequence[LeafTerm]) -> Parameters:
    """The amplitudes and the noise sum to 1."""
    signal_to_noise = np.array([1 / term.ridge for term in terms])
    noise = 1 / (1 + signal_to_noise.sum())
    starts = tuple(
        TermStart(term.shape, warp=0, reach=1.0, amplitude=noise / term.ridge) for term in terms
    )
    preset = CORRECTION._replace(terms=starts, first_noise=noise)
    no_widths = np.zeros((len(terms[0].columns), 0))
    first = Parameters.first(preset, no_widths, [], MIN_RIDGE)
    return first.with_values(scales=np.log([term.metric for term in terms]))


def _terms_of(parameters: Parameters, like: Sequence[LeafTerm]) -> list[LeafTerm]:
    metrics = np.exp(parameters.values["scales"])
    ridges = (parameters.noise / parameters.amplitudes).tolist()
    trained = zip(like, metrics, ridges, strict=True)
    return [term._replace(metric=metric, ridge=ridge) for term, metric, ridge in trained]

"""The one way into learning: from a survey of the rows to a kernel and its alpha."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

from krr_dask.cluster.client import local_threads
from krr_dask.data.sample import MIN_HELD_OUT, Sample
from krr_dask.data.survey import Survey
from krr_dask.engines import dense_engine
from krr_dask.features.feature_map import FeatureMap
from krr_dask.features.link import Link
from krr_dask.features.variables import Variables
from krr_dask.kernels import PreparedKernel
from krr_dask.kernels.kernel import Kernel
from krr_dask.learning import selection
from krr_dask.learning.mapped.targets import Goal
from krr_dask.learning.mapped.training import learn_map
from krr_dask.learning.plan import LearningPlan
from krr_dask.learning.selection import Effort
from krr_dask.learning.units import Units
from krr_dask.learning.wide import KNOWN_ROWS, MAX_ROWS, Race

__all__ = ["Effort", "Learned", "Request", "as_sparse_as", "learn"]

MIN_POOL = 2_000
SUBSETS_SEEN = 8  # a subset's kernel is learned from so many times its rows
SPARSE_FOLDS = 5
MIN_SPARSE_RIDGE = 1e-8  # for each of more than `MAX_ROWS` rows, or the solve would be slow


class Request(NamedTuple):
    """What a kernel is learned for."""

    preset: str  # "auto" or "learned"
    has_classes: bool
    fit_intercept: bool
    alpha: float | None  # None if it is to be learned too
    subset_size: int | None = None  # if only about so many rows will be solved with the kernel
    needs_fast_products: bool = False  # for all the rows to be solved in time
    may_try_plain: bool = True  # whether the budget leaves room for a wide table's plain kernels


class Learned(NamedTuple):
    """A kernel whose weights sum to about 1, and what else was learned with it."""

    kernel: Kernel  # of the mapped rows, or with no `mapping` of the rows as they are
    alpha: float
    mapping: FeatureMap | None = None
    link: Link | None = None
    error: float | None = None  # of left-out rows, over the best-predicted target's deviation
    timed_out: bool = False


def as_sparse_as(data: Survey, subset_size: int) -> Survey:
    """As if it had only about the subset's rows, whose kernel is smoother than that of all."""
    pool = data.drawn[data.n_held_out : data.n_held_out + max(subset_size, MIN_POOL)]
    drawn = Sample.join([data.drawn[: min(data.n_held_out, len(pool) // 4)], pool])
    return replace(data, drawn=drawn, n_used=len(drawn))


def learn(data: Survey, variables: Variables | None, request: Request, effort: Effort) -> Learned:
    """`variables` say what the columns are. Sparse rows and the preset "learned" have none."""
    if data.chunks[0].X.is_sparse:
        return _for_sparse_rows(data, request, effort)
    if variables is None:
        return _straight(data, request, effort)
    return _warped(data, variables, request, effort)


def _for_sparse_rows(data: Survey, request: Request, effort: Effort) -> Learned:
    known, asked = data.drawn[data.n_held_out :], data.drawn[: min(data.n_held_out, MIN_HELD_OUT)]
    if data.row_split and (folds := data.row_split.folds(data.drawn, SPARSE_FOLDS, MIN_HELD_OUT)):
        known, asked = folds[0]
    race = Race(effort.engine, known[:KNOWN_ROWS], asked, data, request.fit_intercept)
    kernel, alpha, _ = race.winner(request.alpha)
    if request.alpha is None and data.n_rows > MAX_ROWS:
        prepared = PreparedKernel.near(kernel, data.sample).for_rows_like(data.sample)
        diagonal = prepared.total * prepared.diagonal_at(known.X).mean()
        alpha = max(alpha, float(MIN_SPARSE_RIDGE * data.X.weight * diagonal))
    return Learned(kernel, alpha)


def _straight(data: Survey, request: Request, effort: Effort) -> Learned:
    seen = data if request.subset_size is None else as_sparse_as(data, request.subset_size)
    units = Units.of(seen, request.fit_intercept)
    kernel, alpha, timed_out = selection.learn(seen, units, request.alpha, effort, LearningPlan())
    if request.may_try_plain and (race := Race.of(effort.engine, data, request.fit_intercept)):
        loss = race.loss(race.predictions(race.matrix(kernel), alpha, race.known.y))
        if plain := race.best_plain(request.alpha, loss):
            kernel, alpha = plain.kernel, plain.alpha
    return Learned(kernel, alpha, timed_out=timed_out)


def _warped(data: Survey, variables: Variables, request: Request, effort: Effort) -> Learned:
    size = request.subset_size and max(request.subset_size, MIN_POOL)
    goal = Goal(
        request.has_classes, request.fit_intercept, data.n_used, size, request.needs_fast_products
    )
    seen = data if size is None else as_sparse_as(data, SUBSETS_SEEN * size)
    # Each step is two small blocks that wait for the step before: too little for a GPU.
    on_cpu = effort._replace(engine=dense_engine("numba", local_threads()))
    mapping, kernel, alpha, link, error, timed_out = learn_map(
        seen, variables, goal, request.alpha, on_cpu
    )
    learned = Learned(kernel, alpha, mapping, link, error, timed_out)
    is_plain = len(variables.numbers) == len(data.X.mean) and size is None
    race = None
    if is_plain and request.may_try_plain:
        race = Race.of(effort.engine, data, request.fit_intercept)
    if race is None:
        return learned
    y = link.fitted(race.known.y) if link else race.known.y
    fitted = race.predictions(race.matrix(kernel, mapping), alpha, y)
    plain = race.best_plain(request.alpha, race.loss(link.mean(fitted) if link else fitted))
    if plain is None:
        return learned
    link = link and Link.plain(link.is_floored)
    return Learned(plain.kernel, plain.alpha, FeatureMap(variables), link, plain.loss**0.5)

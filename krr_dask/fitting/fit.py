"""From chunks of rows to a fitted model: survey them, choose a kernel, and solve."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from krr_dask.cluster.client import current_client
from krr_dask.data.chunks import Chunk
from krr_dask.data.matching import ABSENT, places_among
from krr_dask.data.sample import sample_size
from krr_dask.data.survey import survey
from krr_dask.engines import engine_for
from krr_dask.fitting.budgeted.inheriting import heritage
from krr_dask.fitting.budgeted.solving import (
    foreseen_subset,
    may_bind,
    solve_within_budget,
    with_own_budget,
)
from krr_dask.fitting.choosing import Occasion, chooser_for
from krr_dask.fitting.choosing.choice import Choice
from krr_dask.fitting.controls import Controls
from krr_dask.fitting.exact.plan import refuse_early
from krr_dask.fitting.mapping import mapped_survey
from krr_dask.fitting.new_rows import errors_at_new_rows
from krr_dask.fitting.outcome import Outcome, Watcher
from krr_dask.fitting.placeholders import refuse_placeholders_in_features
from krr_dask.fitting.problem import Problem, resolving_tol
from krr_dask.fitting.screening import (
    screened_for_calibration,
    screened_for_learning,
    without_placeholder_targets,
)
from krr_dask.fitting.spec import Spec
from krr_dask.fitting.task import Task
from krr_dask.formats.checkpoint import Checkpoint
from krr_dask.kernels.kernel import is_stationary
from krr_dask.model.fitted import FittedModel

MIN_FOUND = 0.99  # of an earlier fit's rows


class WarmStart(NamedTuple):
    """An earlier fit to the same rows, or to fewer."""

    n_rows: int
    model: FittedModel | None  # None if each target had its own
    choice: Choice | None
    targets: tuple["WarmStart", ...] = ()  # then, their fits


def _in_their_new_places(earlier: FittedModel, problem: Problem) -> np.ndarray | None:
    """Its coefficients. Those of a few rows would not cancel, and are no start."""
    chunks = earlier.expansion.chunks
    places = places_among([chunk.X for chunk in chunks], [chunk.X for chunk in problem.chunks])
    if (is_found := places != ABSENT).mean() < MIN_FOUND:
        return None
    start = np.zeros((problem.system.n_rows, earlier.n_targets))
    start[places[is_found]] = earlier.expansion.coefficients()[is_found]
    return start


def prepare(
    chunks: list[Chunk],
    spec: Spec,
    controls: Controls,
    seed: int,
    warm: WarmStart | None,
) -> Task:
    """Refuse what can't fit in memory, read the rows once, and choose the kernel and alpha."""
    X, earlier = chunks[-1].X, warm.model if warm else None
    chooser, n_rows = chooser_for(spec, X.is_sparse), X.stop
    controls = with_own_budget(controls, chooser.own_passes(n_rows, X.width), n_rows)
    controls = replace(controls, engine=engine_for(controls.engine, X.is_sparse))
    # A subset's correction learns distances between dense rows.
    is_limited = may_bind(controls, n_rows) and is_stationary(spec.kernel) and not X.is_sparse
    # A whole solution is worth continuing. A subset's coefficients are no start for one.
    n_earlier = warm.n_rows if warm and warm.n_rows < n_rows else 0
    may_subset = is_limited and (earlier is None or earlier.is_subset or n_earlier > 0)
    # A subset may fit in memory where all the rows would not.
    keeps_snapshots = bool(controls.checkpoint or current_client())
    refuse_early(
        chunks, None if may_subset or X.is_sparse else chooser.stand_in, controls, keeps_snapshots
    )

    needs_pool = may_subset or chooser.needs_pool(controls) or spec.row_split_of is not None
    size = sample_size(chunks[0], is_large=needs_pool)
    given = without_placeholder_targets(survey(chunks, size, controls.time_left), size)
    refuse_placeholders_in_features(given)
    if chooser.learns:
        given = screened_for_learning(given, size)
    else:
        given = screened_for_calibration(given)
    if spec.row_split_of is not None:
        given = replace(given, row_split=spec.row_split_of(given.drawn.rows))
    data = given if spec.mapping is None else mapped_survey(given, spec.mapping, None)

    subset_size = foreseen_subset(data, controls) if may_subset else None
    tag = data.row_split.tag if data.row_split else ""
    choice = warm.choice if warm else None
    occasion = Occasion(controls, seed, choice, subset_size, tag, n_earlier)
    chosen = chooser.choose(data, occasion)
    new_rows = errors_at_new_rows(chosen, chooser, data, occasion)
    problem = replace(chosen.problem, new_rows=new_rows)
    chosen = chosen._replace(problem=problem, mapping=chosen.mapping or spec.mapping)
    if earlier and chosen.choice and chosen.problem.kernel != earlier.expansion.kernel:
        earlier, may_subset = None, is_limited  # another kernel's coefficients are no start
    start = inherited = None
    if earlier and n_earlier and earlier.is_subset:
        inherited = heritage(earlier, n_earlier, chosen.problem) if controls.own_passes else None
    elif earlier and n_earlier:
        start = _in_their_new_places(earlier, chosen.problem)
    elif earlier and not may_subset:
        start = earlier.expansion.coefficients()
    checkpoint = None
    if controls.checkpoint is not None:
        notes = chosen.choice.notes if chosen.choice else None
        checkpoint = Checkpoint(controls.checkpoint, chosen.problem.identity, notes)
    controls = replace(
        controls, tol=min(resolving_tol(controls.tol, chosen.data, spec), chosen.tol)
    )
    return Task(chosen, given, controls, seed, checkpoint, may_subset, start, inherited)


def solve(task: Task, watcher: Watcher) -> Outcome:
    return solve_within_budget(task, watcher) if task.is_budgeted else task.solve_exactly(watcher)

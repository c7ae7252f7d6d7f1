"""From chunks of rows to a problem that is ready to be solved: plan, read, choose, plan again."""

from dataclasses import replace
from functools import partial

import numpy as np

from krr_dask.cluster.client import current_client
from krr_dask.data.chunks import Chunk
from krr_dask.data.sample import draw, sample_size
from krr_dask.data.survey import Survey, survey
from krr_dask.engines import engine_for
from krr_dask.fitting.budgeted.attempt import earlier_work
from krr_dask.fitting.choosing.choose import Chosen, choose
from krr_dask.fitting.controls import Controls
from krr_dask.fitting.exact.deployment import refuse_early
from krr_dask.fitting.mapping import mapped_survey
from krr_dask.fitting.new_rows import errors_at_new_rows
from krr_dask.fitting.placeholders import refuse_placeholders_in_features
from krr_dask.fitting.plan import EarlierWork, Plan
from krr_dask.fitting.planning import Planner, measure_workers
from krr_dask.fitting.prepared import PreparedFit
from krr_dask.fitting.problem import identity_of, resolving_tol
from krr_dask.fitting.screening import (
    screened_for_calibration,
    screened_for_learning,
    without_placeholder_targets,
)
from krr_dask.fitting.spec import GIVEN, SEARCHED, Spec
from krr_dask.fitting.targets import why_unsuited
from krr_dask.fitting.warm_start import WarmStart
from krr_dask.formats.checkpoint import Checkpoint
from krr_dask.formats.migrations import checkpoints
from krr_dask.storage.groups import Json


def prepare(chunks: list[Chunk], spec: Spec, controls: Controls, warm: WarmStart) -> PreparedFit:
    controls = replace(controls, engine=engine_for(controls.engine, chunks[0].X.is_sparse))
    planner = Planner(chunks, spec, controls)
    earlier = EarlierWork(has_whole_solve=warm.is_whole_solution)

    plan = planner.before_reading(earlier)
    _refuse_what_memory_cannot_hold(chunks, spec, controls, plan)
    given = _read(chunks, spec, controls, plan)
    data = given if spec.mapping is None else mapped_survey(given, spec.mapping, None)
    checkpoint = _open_checkpoint(identity_of(data, spec), controls)

    plan = planner.before_choosing(data, earlier)
    chosen = _with_way_back(choose(data, spec, controls, plan, warm), data, spec, controls, plan)
    if checkpoint is not None:
        checkpoint.notes = chosen.choice and chosen.choice.notes
        checkpoints.upgrade(checkpoint, partial(_as_coefficients, chosen))

    planner = replace(planner, spec=replace(spec, loss=chosen.problem.loss.name))
    warm = warm.for_problem(chosen.problem, is_chosen=chosen.choice is not None)
    earlier = earlier_work(checkpoint, controls, plan, has_warm_solution=warm.is_whole_solution)
    plan = planner.before_choosing(data, earlier)
    workers = []
    if plan.may_be_in_parts:
        workers = measure_workers(chosen.problem, controls)
        plan = planner.before_solving(chosen.data, chosen.problem, workers, earlier)
    chosen = chosen.suited_to(plan)

    tol = min(resolving_tol(controls.tol, chosen.data, spec), chosen.tol)
    return PreparedFit(plan, replace(controls, tol=tol), given, chosen, checkpoint, workers, warm)


def _refuse_what_memory_cannot_hold(
    chunks: list[Chunk], spec: Spec, controls: Controls, plan: Plan
) -> None:
    """Parts may fit where all the rows would not, and sparse rows' size is not yet known."""
    stand_in = "rbf" if spec.is_learned else spec.kernel
    is_unknown = plan.may_be_in_parts or chunks[0].X.is_sparse
    keeps_snapshots = bool(controls.checkpoint or current_client())
    refuse_early(chunks, None if is_unknown else stand_in, controls, keeps_snapshots)


def _read(chunks: list[Chunk], spec: Spec, controls: Controls, plan: Plan) -> Survey:
    """Check every row, draw a sample, and deal with the rows that would mislead the fit."""
    # Under a tight budget there is no time to read the data again, for the parts or for a trial.
    saves_reads = plan.is_tight and (plan.may_be_in_parts or spec.source == SEARCHED)
    is_large = spec.is_learned or spec.row_split_of is not None or saves_reads
    size = sample_size(chunks[0], is_large=is_large)
    size = min(size, controls.thresholds.pool_rows)
    data = without_placeholder_targets(survey(chunks, size, controls.time_left), size)
    refuse_placeholders_in_features(data)
    if reason := why_unsuited(spec.given_loss, data):
        raise ValueError(reason)
    if spec.source == GIVEN:
        data = screened_for_calibration(data)
    else:
        data = screened_for_learning(data, size)
    if spec.row_split_of is None:
        return data
    return replace(data, row_split=spec.row_split_of(data.drawn.rows))


def _open_checkpoint(identity: Json, controls: Controls) -> Checkpoint | None:
    if controls.checkpoint is None:
        return None
    checkpoint = Checkpoint(controls.checkpoint, identity)
    checkpoints.check(checkpoint)
    return checkpoint


def _as_coefficients(chosen: Chosen, u: np.ndarray) -> np.ndarray:
    """Of the solver's iterate at the rows that follow the held-out ones."""
    data = chosen.data
    rows = draw(data.chunks, data.n_held_out + len(u), data.n_used)[data.n_held_out :]
    root_weights = np.sqrt(rows.weights / data.largest_weight)[:, None]
    return np.asarray(root_weights * u * chosen.problem.coefficient_unit)


def _with_way_back(
    chosen: Chosen, data: Survey, spec: Spec, controls: Controls, plan: Plan
) -> Chosen:
    """With all that its model needs beside the coefficients."""
    new_rows = errors_at_new_rows(chosen, data, spec, controls, plan)
    mapping = chosen.problem.mapping or spec.mapping
    return chosen._replace(problem=replace(chosen.problem, new_rows=new_rows, mapping=mapping))

"""The last stages of a budgeted fit: cutting the space into cells, filling and solving them."""

from __future__ import annotations

import logging
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from krr_dask.cluster.client import map_tasks, one_on_each_worker
from krr_dask.data.sample import Sample
from krr_dask.data.slabs import Slab
from krr_dask.fitting.budgeted import schedule
from krr_dask.fitting.budgeted.attempt import OF_LEAVES, OF_TERMS, Attempt
from krr_dask.fitting.budgeted.cell_tasks import (
    CellJob,
    CellResult,
    LeafJob,
    Routed,
    Router,
    solve_job,
)
from krr_dask.fitting.budgeted.leaf_trial import LeafTrial
from krr_dask.fitting.budgeted.run import FACTOR_SHARE, Run
from krr_dask.learning.term_search import Found
from krr_dask.parts.backfit import relative_weights
from krr_dask.parts.cells import Layout, cut_into_cells
from krr_dask.parts.cuts import cut_rows
from krr_dask.parts.kernel_leaves import in_columns
from krr_dask.parts.leaf_growing import N_TREES
from krr_dask.parts.leaf_solving import LeafLoss
from krr_dask.parts.rounds import Allowance, Rounds
from krr_dask.parts.trees import LeafTerm
from krr_dask.storage.parcels import MissingParcel

logger = logging.getLogger("krr_dask")

CELL_SAMPLE = 2**16  # rows that the cells' tree is cut on
CROWDING = 1.3  # times its planned rows, that a cell may take
WORKING_BYTES = 160  # for each row and target of a cell that is being solved, beside its trees
OPENING_COPIES = 3  # of a cell's rows, while its parts are joined and sorted
MIN_ROOM = 1024  # rows
MIN_LEAF_GAIN = 1e-3  # in their trial


def _feature_bytes(run: Run) -> int:
    """Of a row, that the leaves need."""
    X = run.fit.data.chunks[0].X
    n_columns = min(X.row_width, len(run.fit.problem.system.kernel.columns))
    return X.dtype.itemsize * n_columns if run.attempt.leaf_share else 0


def _n_columns(terms: Sequence[LeafTerm]) -> int:
    return len({column for term in terms for column in term.columns})


def _row_bytes(run: Run, terms: Sequence[LeafTerm]) -> int:
    """What a row of a solved cell takes, at most."""
    n_targets = run.fit.problem.system.n_targets
    of_terms = schedule.cell_row_bytes(_n_columns(terms), terms, n_targets)
    of_leaves = N_TREES * (4 + 8 * n_targets) if run.attempt.leaf_share else 0
    return of_terms + of_leaves + _feature_bytes(run)


def _max_cell_rows(run: Run, terms: Sequence[LeafTerm]) -> int:
    solving = _row_bytes(run, terms) + WORKING_BYTES * run.fit.problem.system.n_targets
    opening = OPENING_COPIES * (4 * _n_columns(terms) + _feature_bytes(run))
    room: float = min(worker.host_room for worker in run.budget.workers)
    if run.attempt.leaf_share:
        room *= 1 - FACTOR_SHARE
    return max(min(run.thresholds.max_cell_rows, int(room / max(solving, opening))), MIN_ROOM)


def _divide_work(run: Run, trial: LeafTrial, found: Found | None) -> tuple[list[LeafTerm], int]:
    """By what the leaves and the terms have gained. Gives the terms to solve, and the rows."""
    attempt = run.attempt
    costs = run.costs
    attempt.leaf_share = 1.0
    if trial.is_ample and run.fit.plan.own_passes is not None:  # the user's is there to be spent
        attempt.max_leaf_rows = schedule.ample_leaf(costs, run.leaf_costs)
    if found is None:
        return [], schedule.rows_for_leaves(costs)

    costs = costs._replace(slowness=found.slowness)
    terms = found.terms[: schedule.terms_to_keep(costs, found.gains.tolist())]
    costs = costs._replace(
        n_columns=float(np.mean([len(term.columns) for term in terms])),
        n_trees=schedule.trees_needed(len(terms), found.loss_share),
    )
    term_gain = -math.log(max(found.loss_share, 1e-30))
    attempt.leaf_share = schedule.leaf_share(costs, trial.gain, term_gain)
    attempt.slowness = found.slowness
    logger.debug("Leaves gain %.3g, and terms %.3g.", trial.gain, term_gain)
    if attempt.leaf_share == 1:
        return [], schedule.rows_for_leaves(costs)
    return terms, schedule.rows_for_terms(costs)


def _layout(run: Run, terms: Sequence[LeafTerm], n_cells: int) -> Layout:
    sample = run.fit.data.drawn.X[:CELL_SAMPLE]
    if not terms:
        rng = np.random.default_rng(run.fit.controls.seed)
        cuts, _ = cut_rows(run.fit.problem.system.kernel, sample, min(n_cells, len(sample)), rng)
        return Layout.without_terms(run.order.y_unit, cuts)
    used = np.unique(np.concatenate([term.columns for term in terms]))
    terms = [term._replace(columns=used.searchsorted(term.columns)) for term in terms]
    standardizer = run.order.term_features.narrowed(used)
    tree = cut_into_cells(standardizer(sample), terms, n_cells)
    return Layout(standardizer, run.order.y_unit, terms, tree)


def lay_out_cells(run: Run, trial: LeafTrial, found: Found | None) -> None:
    """Unless too little is left for them or, under the fit's own budget, there is no gain."""
    if found is None and trial.gain < MIN_LEAF_GAIN and run.fit.plan.own_passes is not None:
        return
    terms, n_rows = _divide_work(run, trial, found)
    n_workers = len(run.budget.workers)
    max_rows = _max_cell_rows(run, terms)
    if n_rows < run.order.n_free:
        n_rows = schedule.in_full_cells(n_rows, n_workers, max_rows)
    n_rows = run.scratch.reserve(n_rows, _row_bytes(run, terms))
    if n_rows < run.thresholds.min_corrected_rows:
        return
    layout = _layout(run, terms, schedule.cell_count(n_rows, n_workers, max_rows))
    run.attempt.layout = layout
    run.attempt.share = n_rows / run.order.n_free
    logger.info("Solving %s rows, in %d cells.", f"{n_rows:,}", layout.n_cells)
    run.save()


def _shares_of_rows(run: Run, layout: Layout) -> np.ndarray:
    """For each cell. Rows that are all alike can't be cut apart, so a crowded one takes fewer."""
    homes = layout.homes(run.fit.data.drawn.X[:CELL_SAMPLE])
    counts = np.bincount(homes, minlength=layout.n_cells).clip(1) / len(homes) * run.order.n_free
    room = CROWDING * _max_cell_rows(run, layout.terms)
    return np.asarray(np.minimum(run.attempt.share, room / counts))


def _route(
    router: Router, jobs: Sequence[Sequence[Slab | Sample]], lanes: int, *, here: bool
) -> list[Routed]:
    """The driver writes the parts of a worker that has joined from a host without the folder."""
    results = map_tasks(router, jobs, "residuals", here=here)
    refused = [number for number, routed in enumerate(results) if routed is None]
    to_driver = replace(router, folder=None)
    for first in range(0, len(refused), lanes):  # a few at a time, to spare the driver's memory
        numbers = refused[first : first + lanes]
        again = map_tasks(to_driver, [jobs[number] for number in numbers], "residuals", here=here)
        for number, routed in zip(numbers, again, strict=True):
            results[number] = routed and routed.stored_in(router.folder)
    return [routed for routed in results if routed is not None]


def move_rows(run: Run, layout: Layout) -> None:
    attempt = run.attempt
    order = run.order
    low = order.first_uniform
    shares = _shares_of_rows(run, layout)
    router = Router(
        layout=layout,
        highs=low + (1 - low) * shares,
        trend=run.trend_parts(),
        working=order.working,
        has_weights=bool(run.fit.data.chunks[0].weight),
        query=order.query,
        folder=run.scratch.folder,
        has_leaves=attempt.leaf_share > 0,
        leaf_columns=run.leaf_kernel[1],
    )
    jobs, here = run.jobs_of_rows(round(float(shares.max()) * order.n_free))
    attempt.parts = {}
    for parts, n_rows in _route(router, jobs, run.budget.lanes, here=here):
        run.budget.entries_spent += n_rows * run.n_landmarks
        for cell, part in parts.items():
            attempt.parts.setdefault(cell, []).append(part)
    run.save()


def solve_cells(run: Run, layout: Layout) -> Iterator[int]:
    """Those that have parts, or else the solved ones, which are then taken further.

    Gives the number of each once it is saved.
    """
    unsolved = list(run.attempt.parts or run.attempt.cells)
    entries = run.budget.entries / max(len(unsolved), 1)

    def solve_the_rest(*, through_driver: bool) -> Iterator[int]:
        for cell in _solve(run, layout, tuple(unsolved), entries, through_driver=through_driver):
            unsolved.remove(cell)
            yield cell

    try:
        yield from solve_the_rest(through_driver=False)
    except MissingParcel:
        # If the file is really gone, the driver fails to read it too.
        logger.info("A worker can't read %s, so the driver hands it on.", run.scratch.folder)
        yield from solve_the_rest(through_driver=True)


def _leaf_job(run: Run, given: Sample, trend: np.ndarray) -> LeafJob:
    """For the cell that has these of the held-out rows, at which the trend has these values."""
    workers = run.budget.workers
    rows = run.order.working.rows(given, trend)
    held_out = replace(rows, y=rows.y.astype(np.float32), weights=relative_weights(rows.weights))
    kernel, columns = run.leaf_kernel
    return LeafJob(
        kernel=kernel,
        alpha=run.alpha,
        share=run.attempt.leaf_share,
        costs=run.leaf_costs,
        rate=run.budget.rate / len(workers),
        memory=int(FACTOR_SHARE * min(worker.budget for worker in workers)),
        held_out=replace(held_out, X=in_columns(held_out.X, columns)),
        held_out_newton=LeafLoss.pack(given.weights / run.order.weight_unit, given.y, trend),
        takes_held_out=run.attempt.share == 1,  # or else the budget has no room for them
        loss=run.fit.problem.loss,
        y_unit=run.order.y_unit,
    )


def _take_in(attempt: Attempt, result: CellResult, is_inside: np.ndarray, unit: np.ndarray) -> None:
    """`is_inside` tells the held-out rows of its cell."""
    if not attempt.has_old_cells:
        attempt.n_cell_rows += result.n_new_rows
    if result.term_sums is not None:
        attempt.sums[is_inside, :, OF_TERMS] = result.term_sums * unit[:, None]
    if result.leaf_sums is not None:
        attempt.sums[is_inside, :, OF_LEAVES] = result.leaf_sums * unit[:, None]
        attempt.leaf_sizes = max(filter(None, [attempt.leaf_sizes, result.leaf_sizes]))


def _solve(
    run: Run, layout: Layout, numbers: Sequence[int], entries: float, *, through_driver: bool
) -> Iterator[int]:
    """Each cell may take so many entries. Gives its number once it is solved and saved."""
    attempt = run.attempt
    budget = run.budget
    scratch = run.scratch
    parts = attempt.parts or {}
    all_held_out = run.order.held_out
    trend = run.fitted(all_held_out)
    homes = layout.homes(all_held_out.X)
    slowness = attempt.slowness * len(budget.workers) / budget.lanes

    def job_of(place: int, n_workers: int) -> CellJob:
        cell = numbers[place]
        turns = math.ceil((len(numbers) - place) / n_workers)
        (seed,) = np.random.SeedSequence(
            [run.fit.controls.seed, cell, attempt.n_slices]
        ).generate_state(1)
        allowance = Allowance(budget.seconds / turns, entries)
        rounds = Rounds(layout.terms, allowance, int(seed), slowness)
        held_out = all_held_out[np.flatnonzero(homes == cell)]
        standardized = layout.standardizer(held_out.X) if layout.terms else None
        leaves = _leaf_job(run, held_out, trend[homes == cell]) if attempt.leaf_share else None
        job = CellJob(parts.get(cell, ()), attempt.cells.get(cell), standardized, rounds, leaves)
        return job.held() if through_driver else job

    folder = None if through_driver else scratch.folder
    solve = partial(solve_job, run.fit.controls.engine, folder, scratch.is_lasting)
    for place, result in one_on_each_worker(solve, job_of, len(numbers), "cell"):
        cell = numbers[place]
        used_parts = parts.pop(cell, [])
        if (solved := result.solved) is not None:
            attempt.cells[cell] = solved.stored_in(scratch.folder) if through_driver else solved
            _take_in(attempt, result, homes == cell, layout.y_unit)
        budget.entries_spent += result.entries
        run.save()
        for part in used_parts:
            part.discard()
        yield cell

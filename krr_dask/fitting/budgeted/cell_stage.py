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
from krr_dask.fitting.budgeted import schedule
from krr_dask.fitting.budgeted.cell_tasks import CellJob, Routed, Router, solve_job
from krr_dask.fitting.budgeted.run import Run
from krr_dask.fitting.budgeted.slabs import Slab, slabs_of
from krr_dask.learning.term_search import Found
from krr_dask.parts.cells import Layout, cut_into_cells
from krr_dask.parts.rounds import Allowance, Rounds
from krr_dask.parts.trees import LeafTerm
from krr_dask.progress import counting_stages
from krr_dask.storage.parcels import Arrays, MissingParcel, Parcel

logger = logging.getLogger("krr_dask")

CELL_SAMPLE = 2**16  # rows that the cells' tree is cut on
CROWDING = 1.3  # times its planned rows, that a cell may take
WORKING_BYTES = 160  # for each row and target of a cell that is being solved, beside its trees
OPENING_COPIES = 3  # of a cell's rows, while its parts are joined and sorted
MIN_ROOM = 1024  # rows
TASKS_PER_LANE = 4
MAX_REMEMBERED = 2**24  # rows, at which a model keeps its subset's values
HELD_ROWS = 2**14  # of those at hand, for one thread at a time


def _max_cell_rows(run: Run, n_columns: int, terms: Sequence[LeafTerm]) -> int:
    n_targets = run.fit.problem.system.n_targets
    solving = schedule.cell_row_bytes(n_columns, terms, n_targets) + WORKING_BYTES * n_targets
    row_bytes = max(solving, OPENING_COPIES * 4 * n_columns)
    room = min(worker.budget for worker in run.budget.workers)
    return max(min(run.thresholds.max_cell_rows, int(room / row_bytes)), MIN_ROOM)


def lay_out_cells(run: Run, found: Found) -> None:
    """Unless too little is left for them."""
    attempt = run.attempt
    units = run.subsets.units
    costs = run.costs._replace(slowness=found.slowness)
    terms = found.terms[: schedule.terms_to_keep(costs, found.gains.tolist())]
    used = np.unique(np.concatenate([term.columns for term in terms]))
    terms = [term._replace(columns=used.searchsorted(term.columns)) for term in terms]
    n_columns = float(np.mean([len(term.columns) for term in terms]))
    n_trees = schedule.trees_needed(len(terms), found.loss_share)
    costs = costs._replace(n_columns=n_columns, n_trees=n_trees)
    n_rows = schedule.rows_to_correct(costs, len(run.subset.rows))
    n_workers = len(run.budget.workers)
    max_rows = _max_cell_rows(run, len(used), terms)
    if n_rows < run.subsets.n_free:
        n_rows = schedule.in_full_cells(n_rows, n_workers, max_rows)
    row_bytes = schedule.cell_row_bytes(len(used), terms, run.fit.problem.system.n_targets)
    n_rows = run.scratch.reserve(n_rows, row_bytes)
    if n_rows < run.thresholds.min_corrected_rows:
        return
    count = schedule.cell_count(n_rows, n_workers, max_rows)
    standardizer = units.features.narrowed(used)
    tree = cut_into_cells(standardizer(run.fit.data.drawn.X[:CELL_SAMPLE]), terms, count)
    attempt.layout = Layout(standardizer, units.y_unit, terms, tree)
    attempt.share = n_rows / run.subsets.n_free
    attempt.slowness = found.slowness
    logger.info("Correcting with %s rows, in %d cells.", f"{n_rows:,}", attempt.layout.n_cells)
    run.save()


def _shares_of_rows(run: Run, layout: Layout) -> np.ndarray:
    """For each cell. Rows that are all alike can't be cut apart, so a crowded one takes fewer."""
    homes = layout.tree.leaves_of(layout.standardizer(run.fit.data.drawn.X[:CELL_SAMPLE]))
    counts = np.bincount(homes, minlength=layout.n_cells).clip(1) / len(homes) * run.subsets.n_free
    room = CROWDING * _max_cell_rows(run, len(layout.standardizer.columns), layout.terms)
    return np.asarray(np.minimum(run.attempt.share, room / counts))


def _known_values(run: Run) -> Arrays | None:
    """None if they are not worth keeping for a later fit of more rows."""
    if run.fit.plan.own_passes is None or run.fit.data.n_rows > MAX_REMEMBERED:
        return None
    nothing = {"hashes": np.empty(0, np.uint64), "values": np.empty(0)}
    return run.fit.inherited.subset_values if run.fit.inherited else nothing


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
    subsets = run.subsets
    subset = run.subset
    chunks = run.fit.data.chunks
    low = subsets.first_uniform
    router = Router(
        layout,
        low + (1 - low) * _shares_of_rows(run, layout),
        subsets.expansion(subset),
        run.fit.problem.scaling.intercept,
        attempt.trend,
        subsets.units.weight_unit if chunks[0].weight else None,
        subsets.query,
        run.scratch.folder,
        _known_values(run),
    )
    count = round(attempt.share * subsets.n_free)
    jobs = list[Sequence[Slab | Sample]]()
    if here := count <= subsets.n_at_hand and count < subsets.n_free:
        rows = subsets.leading(count)
        jobs += [[rows[first : first + HELD_ROWS]] for first in range(0, count, HELD_ROWS)]
    else:
        jobs += slabs_of(chunks, low, float(router.highs.max()), TASKS_PER_LANE * run.budget.lanes)
    attempt.parts = {}
    values = []
    for parts, n_rows, kept in _route(router, jobs, run.budget.lanes, here=here):
        run.budget.entries_spent += n_rows * len(subset.rows)
        values.append(kept)
        for cell, part in parts.items():
            attempt.parts.setdefault(cell, []).append(part)
    if router.known is not None:
        hashes, firsts = np.unique(np.concatenate([v["hashes"] for v in values]), return_index=True)
        joined = np.concatenate([v["values"] for v in values])[firsts].astype(np.float32)
        run.subset_values = Parcel.put({"hashes": hashes, "values": joined}, None, "")
    run.save()


def solve_cells(run: Run, layout: Layout) -> None:
    """Those that have parts, or else the solved ones, which are then taken further."""
    unsolved = list(run.attempt.parts or run.attempt.cells)
    entries = run.budget.entries / max(len(unsolved), 1)
    with counting_stages("Solving the cells", len(unsolved), run.fit.controls.verbose) as advance:

        def solve_the_rest(*, through_driver: bool) -> None:
            numbers = tuple(unsolved)
            for cell in _solve(run, layout, numbers, entries, through_driver=through_driver):
                unsolved.remove(cell)
                advance(1)

        try:
            solve_the_rest(through_driver=False)
        except MissingParcel:
            # If the file is really gone, the driver fails to read it too.
            logger.info("A worker can't read %s, so the driver hands it on.", run.scratch.folder)
            solve_the_rest(through_driver=True)


def _solve(
    run: Run, layout: Layout, numbers: Sequence[int], entries: float, *, through_driver: bool
) -> Iterator[int]:
    """Each cell may take so many entries. Gives its number once it is solved and saved."""
    attempt = run.attempt
    budget = run.budget
    scratch = run.scratch
    parts = attempt.parts or {}
    held_out = layout.standardizer(run.subsets.held_out.X)
    homes = layout.tree.leaves_of(held_out)
    slowness = attempt.slowness * len(budget.workers) / budget.lanes

    def job_of(place: int, n_workers: int) -> CellJob:
        cell = numbers[place]
        turns = math.ceil((len(numbers) - place) / n_workers)
        (seed,) = np.random.SeedSequence(
            [run.fit.controls.seed, cell, attempt.n_slices]
        ).generate_state(1)
        allowance = Allowance(budget.seconds / turns, entries)
        rounds = Rounds(layout.terms, allowance, int(seed), slowness)
        job = CellJob(parts.get(cell, ()), attempt.cells.get(cell), held_out[homes == cell], rounds)
        return job.held() if through_driver else job

    folder = None if through_driver else scratch.folder
    solve = partial(solve_job, run.fit.controls.engine, folder, scratch.is_lasting)
    for place, (solved, sums, spent) in one_on_each_worker(solve, job_of, len(numbers), "cell"):
        cell = numbers[place]
        used_parts = parts.pop(cell, [])
        if solved is not None and sums is not None:
            attempt.cells[cell] = solved.stored_in(scratch.folder) if through_driver else solved
            attempt.sums[homes == cell] = sums * layout.y_unit[:, None]
        budget.entries_spent += spent
        run.save()
        for part in used_parts:
            part.discard()
        yield cell

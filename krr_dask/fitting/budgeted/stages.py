"""The stages of a fit in parts, in order: a trend, a division of the rest, and the cells."""

from __future__ import annotations

import math
import statistics

from krr_dask.fitting.budgeted import cell_stage, schedule, term_stage
from krr_dask.fitting.budgeted.assembling import submodel_of
from krr_dask.fitting.budgeted.history import record_stages
from krr_dask.fitting.budgeted.leaf_trial import try_leaves
from krr_dask.fitting.budgeted.run import Run
from krr_dask.fitting.budgeted.trend_stage import fit_trend
from krr_dask.fitting.forecast import parts_seconds
from krr_dask.fitting.outcome import Interim, Watcher
from krr_dask.model.submodel import Submodel
from krr_dask.parts.cells import Layout
from krr_dask.parts.leaf_growing import N_TREES
from krr_dask.parts.rounds import LARGEST_LEAF, MAX_TREES, tree_cost
from krr_dask.progress import TimedProgress


def report(run: Run, submodel: Submodel, watcher: Watcher) -> bool:
    """Put the model in the history. Returns whether the watcher asks to stop."""
    record_stages(run)
    return watcher(Interim(run.attempt.progress, [submodel], lambda: [submodel]))


def run_stages(run: Run, watcher: Watcher) -> bool:
    """Take the attempt from wherever it stands to its end. Returns whether it was stopped."""
    attempt = run.attempt
    with TimedProgress("Fitting in parts", _seconds_left(run), run.fit.controls.verbose) as bar:
        if attempt.coefficients is None:
            bar.begin("fitting the trend", _seconds_left(run))
            fit_trend(run)
            if report(run, submodel_of(run), watcher):
                return True
        if attempt.layout is None and schedule.can_fill_cells(run.costs, run.thresholds):
            bar.begin("trying leaves and terms", _seconds_left(run))
            trial = try_leaves(run)
            cell_stage.lay_out_cells(run, trial, term_stage.search_terms(run))
        if attempt.layout is not None:
            if not (attempt.parts or attempt.cells):
                bar.begin("taking the rows to their cells", _seconds_left(run))
                cell_stage.move_rows(run, attempt.layout)
            _solve_cells(run, attempt.layout, bar)
    attempt.n_slices += 1
    return False


def _solve_cells(run: Run, layout: Layout, bar: TimedProgress) -> None:
    """Each worker solves one at a time, so the turns that they have taken time the others."""
    budget = run.budget
    n_cells = len(run.attempt.parts or run.attempt.cells)
    n_workers = len(budget.workers)
    n_turns = math.ceil(n_cells / n_workers)
    began = budget.controls.elapsed
    seconds = _seconds_left(run)
    bar.begin(_cells_in_words(0, n_cells), seconds)
    for n_solved, _ in enumerate(cell_stage.solve_cells(run, layout), start=1):
        elapsed = budget.controls.elapsed - began
        if n_solved % n_workers == 0:
            seconds = elapsed * n_turns / (n_solved // n_workers)
        bar.begin(_cells_in_words(n_solved, n_cells), min(seconds - elapsed, budget.seconds))


def _cells_in_words(n_solved: int, n_cells: int) -> str:
    return "solving the leaves" if n_cells == 1 else f"{n_solved} of {n_cells} cells solved"


def _seconds_left(run: Run) -> float:
    budget = run.budget
    return parts_seconds(min(budget.entries, _useful_entries(run)), budget.rate, budget.seconds)


def _useful_entries(run: Run) -> float:
    """A budget that the fit has set itself need not be spent. The cells' layout shows how much."""
    attempt = run.attempt
    budget = run.budget
    if attempt.layout is None or run.fit.plan.own_passes is None:
        return math.inf
    n_rows = attempt.share * run.order.n_free - attempt.n_cell_rows
    entries = attempt.leaf_share * budget.entries
    if attempt.max_leaf_rows is not None:
        row_entries = N_TREES * run.leaf_costs.row_entries(attempt.max_leaf_rows)
        entries = min(entries, n_rows * row_entries)
    if terms := attempt.layout.terms:
        n_columns = statistics.mean(len(term.columns) for term in terms)
        row_seconds = MAX_TREES * attempt.slowness * float(tree_cost(LARGEST_LEAF, n_columns))
        entries += n_rows * row_seconds / budget.lanes * budget.rate
    return entries

"""The stages of a fit in parts, in order: a trend, a division of the rest, and the cells."""

from __future__ import annotations

from krr_dask.fitting.budgeted import cell_stage, schedule, term_stage
from krr_dask.fitting.budgeted.assembling import submodel_of
from krr_dask.fitting.budgeted.history import record_stages
from krr_dask.fitting.budgeted.leaf_trial import try_leaves
from krr_dask.fitting.budgeted.run import Run
from krr_dask.fitting.budgeted.trend_stage import fit_trend
from krr_dask.fitting.outcome import Interim, Watcher
from krr_dask.model.submodel import Submodel


def report(run: Run, submodel: Submodel, watcher: Watcher) -> bool:
    """Put the model in the history. Returns whether the watcher asks to stop."""
    record_stages(run)
    return watcher(Interim(run.attempt.progress, [submodel], lambda: [submodel]))


def run_stages(run: Run, watcher: Watcher) -> bool:
    """Take the attempt from wherever it stands to its end. Returns whether it was stopped."""
    attempt = run.attempt
    if attempt.coefficients is None:
        fit_trend(run)
        if report(run, submodel_of(run), watcher):
            return True
    if attempt.layout is None and schedule.can_fill_cells(run.costs, run.thresholds):
        trial = try_leaves(run)
        cell_stage.lay_out_cells(run, trial, term_stage.search_terms(run))
    if attempt.layout is not None:
        if not (attempt.parts or attempt.cells):
            cell_stage.move_rows(run, attempt.layout)
        for _ in cell_stage.solve_cells(run, attempt.layout):
            pass
    attempt.n_slices += 1
    return False

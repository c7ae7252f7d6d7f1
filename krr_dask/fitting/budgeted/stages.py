"""The stages of a budgeted fit, in order: a trend, a subset, the correction's terms, its cells."""

from __future__ import annotations

from krr_dask.fitting.budgeted import cell_stage, schedule, subset_stage, term_stage
from krr_dask.fitting.budgeted.assembling import submodel_of
from krr_dask.fitting.budgeted.run import Run
from krr_dask.fitting.outcome import Interim, Watcher
from krr_dask.model.submodel import Submodel


def report(run: Run, submodel: Submodel, watcher: Watcher) -> bool:
    """Put the model in the history. Returns whether the watcher asks to stop."""
    run.save()
    progress = run.attempt.progress
    progress.history.append(progress.entry() | {"rows": submodel.expansion.n_solved})
    return watcher(Interim(progress, [submodel], lambda: [submodel]))


def run_stages(run: Run, watcher: Watcher) -> bool:
    """Take the attempt from wherever it stands to its end. Returns whether it was stopped."""
    attempt = run.attempt
    if run.fit.inherited is not None:
        subset_stage.inherit(run, run.fit.inherited)
    elif attempt.pilot is None:
        subset_stage.choose_trend(run)
    if attempt.coefficients is None:
        subset_stage.solve_first_subset(run)
        if report(run, submodel_of(run), watcher):
            return True
    n_affordable = schedule.rows_to_correct(run.costs, len(run.subset.rows))
    can_correct = n_affordable >= run.thresholds.min_corrected_rows
    if attempt.layout is None and can_correct and (first := term_stage.first_terms(run)):
        found = term_stage.search_terms(run, first)
        if subset_stage.grow_subset(run, found.loss_share) and report(
            run, submodel_of(run), watcher
        ):
            return True
        cell_stage.lay_out_cells(run, found)
    if attempt.layout is not None:
        if not (attempt.parts or attempt.cells):
            cell_stage.move_rows(run, attempt.layout)
        cell_stage.solve_cells(run, attempt.layout)
    attempt.n_slices += 1
    return False

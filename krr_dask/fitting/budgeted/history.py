"""The history of a fit in parts: what each stage has made of the held-out rows."""

from typing import NamedTuple

import numpy as np

from krr_dask.fitting.budgeted.blend import Blend
from krr_dask.fitting.budgeted.run import Run


class StageResult(NamedTuple):
    """The model after one stage. A stage that is dropped leaves it as it was."""

    name: str
    is_kept: bool
    fitted: np.ndarray  # at the held-out rows
    n_solved: int


def record_stages(run: Run) -> None:
    """One entry for each stage that has run, however many calls of `fit` that took."""
    run.save()
    progress = run.attempt.progress
    entries = []
    for step, stage in enumerate(_results(run), start=1):
        progress.steps = step
        progress.residual = run.order.residual(stage.fitted)
        about = {"stage": stage.name, "kept": stage.is_kept, "rows": stage.n_solved}
        entries.append(progress.entry() | about)
    # The trend's first entry has its own time and score. The last one has those of the whole fit.
    if len(entries) > 1 and progress.history and "stage" in progress.history[0]:
        entries[0] = progress.history[0]
    progress.history = entries


def _results(run: Run) -> list[StageResult]:
    blend = Blend(run)
    cells = run.attempt.cells.values()
    results = [StageResult("trend", True, blend.of_trend, run.n_landmarks)]

    def add(name: str, share: float, values: np.ndarray) -> None:
        if share:
            n_solved = max(run.attempt.n_cell_rows, run.n_landmarks)
            results.append(StageResult(name, True, blend.of_trend + values, n_solved))
        else:
            results.append(results[-1]._replace(name=name, is_kept=False))

    if any(cell.leaves for cell in cells):
        values = blend.leaves_alone if blend.term_share else blend.values
        add("leaves", blend.leaf_share, values)
    if any(cell.terms for cell in cells):
        add("terms", blend.term_share, blend.values)
    return results

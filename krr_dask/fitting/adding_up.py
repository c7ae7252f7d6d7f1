"""Scaling predictions that are exponentials, so that on the training rows they add up."""

from dataclasses import replace

from krr_dask.fitting.prepared import PreparedFit
from krr_dask.model.predicting import predict
from krr_dask.model.submodel import Submodel
from krr_dask.parts.base import Query
from krr_dask.parts.cells import CellPart

MAX_ENTRIES = 2e9  # of the kernel
MAX_CELL_ROWS = 2**15  # since cells take longer than their entries say
MIN_ROWS = 4_096


def adding_up(fit: PreparedFit, submodel: Submodel) -> Submodel:
    """Exactly if all the rows are at hand and cheap to predict, and otherwise by a sample of them.

    Cells that are too large to read keep the factor that their held-out rows gave.
    """
    link = submodel.link
    cells = [part for part in submodel.parts if isinstance(part, CellPart)]
    has_logs = link is not None and link.is_log.any() and fit.problem.fits_intercept
    if link is None or not has_logs or any(part.is_large for part in cells):
        return submodel
    count = max(int(MAX_ENTRIES / submodel.query_entries), MIN_ROWS)
    if cells:
        count = min(count, MAX_CELL_ROWS)
    if fit.controls.time_left <= 0:
        count = MIN_ROWS
    rows = fit.data.drawn[:count]
    query = Query(fit.controls.engine, fit.controls.precision, keeps=True)
    fitted = predict(submodel.unmapped(), rows.X, query).mean
    y = fit.problem.given_targets(rows.y)
    return replace(submodel, link=link.adding_up(fit.given.y.mean, y, fitted, rows.weights))

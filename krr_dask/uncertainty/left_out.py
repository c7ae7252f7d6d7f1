"""Predicting each calibration row as if the model had been fitted without it, with no second fit.

A subset never held those rows. In an exact solution, a row's coefficient is its leave-one-out
error divided by its variance given the other rows.
"""

import numpy as np

from krr_dask.data.chunks import read_all
from krr_dask.data.sample import Sample
from krr_dask.model.fitted import FittedModel
from krr_dask.model.predicting import predict
from krr_dask.model.prediction import Query
from krr_dask.parts import LocalFit, NeighbourSolve
from krr_dask.shards.capacity import free_host_memory
from krr_dask.solver.direct import MIN_RIDGE, DirectSolve
from krr_dask.uncertainty.calibration import Calibration, LeftOut, NewRows

EXACT_ROWS = 12_000  # up to here, one factor gives the exact variances
MEMORY_SHARE = 0.25  # of what is free, for that factor
# Neighbours and rows, to see by how much more neighbours lower the variances.
WIDER = ((1024, 16), (3072, 12))
SETTLED = 0.97  # a smaller change ends that


def _exact_variances(neighbours: NeighbourSolve, engine: str, numbers: np.ndarray) -> np.ndarray:
    """Of each of these rows, given all the others."""
    lookup, solver = neighbours.lookup, neighbours.solver(engine)
    table = lookup.take(np.arange(neighbours.chunks[-1].X.stop))
    table = table[np.r_[np.delete(table.rows, numbers), numbers]]
    solve = DirectSolve.of_rows(
        solver.engine, lookup.kernel, table.X, table.weights, neighbours.alpha, solver.precision
    )
    return solve.left_out_variances(len(numbers))


def _narrowed_variances(
    neighbours: NeighbourSolve, engine: str, rows: Sample, local: np.ndarray, noise: float
) -> np.ndarray:
    """The `local` variances, lowered as far as more neighbours lower those of a few rows."""
    best = local
    for count, n_rows in WIDER:
        few = slice(None, None, -(-len(rows) // n_rows))
        wider = neighbours.local_fit(rows.X[few], engine, rows.rows[few], count).local_variance
        ratio = np.exp(np.log((wider + MIN_RIDGE) / (local[few] + MIN_RIDGE)).mean())
        before, best = best, min(ratio, 1) * local
        if np.median((best + noise) / (before + noise)) > SETTLED:
            break
    return best


def _as_a_subset_sees(new: NewRows, numbers: np.ndarray, local: LocalFit) -> LeftOut:
    """Its queries' scales come from its own parts, which said `local` of the rows `numbers`."""
    _, ours, theirs = np.intersect1d(new.numbers, numbers, return_indices=True)
    targets, errors, (fitted, variances, _), weights, noise = new.left_out
    variances = np.maximum(variances[ours], local.local_variance[theirs])
    own = LocalFit(fitted[ours], variances, local.error_sizes[theirs])
    return LeftOut(targets[ours], errors[ours], own, weights[ours], noise)


def leave_out(
    model: FittedModel,
    calibration: Calibration,
    engine: str,
    exact_rows: int = EXACT_ROWS,
    *,
    with_sizes: bool = True,
) -> LeftOut:
    """Classes need no sizes of the nearby errors, which take a solve for each row."""
    assert model.correction is not None
    numbers, targets = calibration.read()
    if calibration.new_rows:
        new = NewRows.from_array(read_all(calibration.new_rows))
        if not (model.is_subset and np.isin(new.numbers, numbers).any()):
            return new.left_out
        return _as_a_subset_sees(new, numbers, model.correction.left_out(numbers, engine).local)
    X = model.correction.rows_at(numbers)
    errors = targets - predict(FittedModel(model.expansion), X, Query(engine, keeps=True)).mean
    if model.is_subset:
        _, weights, local, noise = model.correction.left_out(numbers, engine)
        return LeftOut(targets, errors - local.correction, local, weights, noise)
    neighbours = model.correction
    assert isinstance(neighbours, NeighbourSolve)
    rows, diagonal = neighbours.lookup.take(numbers), neighbours.lookup.kernel.total
    is_small = (
        model.n_rows <= exact_rows and 8 * model.n_rows**2 <= MEMORY_SHARE * free_host_memory()
    )
    variances = _exact_variances(neighbours, engine, numbers) if is_small else None
    noise = neighbours.noise(rows.weights)
    if with_sizes or variances is None:
        local = neighbours.local_fit(rows.X, engine, numbers)
    else:
        local = LocalFit(np.zeros(errors.shape), variances, np.zeros((*errors.shape, 2)))
    if variances is None:
        variances = _narrowed_variances(neighbours, engine, rows, local.local_variance, noise)
    errors += diagonal * rows.y * variances[:, None]
    return LeftOut(targets, errors, local, rows.weights, noise)

"""Calibrating uncertainty on training rows, each predicted as if it had been left out.

A row's coefficient w is its leave-one-out error divided by its variance given the other rows. So
the errors need no second fit, and nothing is computed until uncertainty is asked for.
"""

import math
from numbers import Real
from typing import NamedTuple

import numpy as np

from krr_dask.engines import Engine
from krr_dask.engines.base import diagonals
from krr_dask.model.expansion import Expansion
from krr_dask.model.local import LEAST_RIDGE
from krr_dask.model.predicting import Query, expand
from krr_dask.model.spread import ScaleRule, Surroundings, lookup_of, origin_of, surroundings
from krr_dask.rows.chunks import read_all, to_numpy

EXACT_ROWS = 3_000  # up to here, one inverse gives every row's exact variance
# Neighbours and rows, to see by how much more neighbours lower the variances.
WIDER = ((1024, 16), (3072, 12))
SETTLED = 0.97  # a smaller change ends that


class LeftOut(NamedTuple):
    """The calibration rows' centred targets, their errors and their surroundings."""

    y: np.ndarray
    errors: np.ndarray
    around: Surroundings
    weights: np.ndarray


class Calibration(NamedTuple):
    """The rule for the scale of errors, and the calibration rows' errors in that scale, sorted."""

    rule: ScaleRule
    scores: np.ndarray

    @property
    def deviations(self) -> np.ndarray:
        """Each target's standard deviation, as a multiple of the scale."""
        return np.asarray(np.sqrt((self.scores**2).mean(axis=0)))

    def bounds(self, coverage: float) -> np.ndarray:
        """The conformal quantiles of the scores, with shape (2, targets)."""
        count = len(self.scores)
        beyond = math.floor((count + 1) * (1 - coverage) / 2 + 1e-9)
        if beyond < 1:
            most = math.floor(1e4 * (count - 1) / (count + 1)) / 1e4
            raise ValueError(
                f"coverage={coverage:g} is too high for the {count:,} rows that this model "
                f"calibrates on. The most that they allow is {most}."
            )
        return self.scores[[beyond - 1, count - beyond]]


def check_coverage(coverage: object) -> float:
    if not (isinstance(coverage, Real) and 0 < float(coverage) < 1):
        raise ValueError(f"coverage must lie between 0 and 1, such as 0.9; got {coverage!r}.")
    return float(coverage)


def _exact_variances(expansion: Expansion, engine: Engine, rows: np.ndarray) -> np.ndarray | None:
    lookup = lookup_of(expansion)
    table = lookup.take(np.arange(expansion.n_rows))
    ridges = origin_of(expansion).alpha / lookup.space.total / table.weights.clip(1e-100)
    ridges, X = ridges.clip(LEAST_RIDGE), engine.asarray(table.X)
    A = engine.matrix(lookup.space, X, X, "float64")[None]
    diagonals(A)[:] += engine.asarray(ridges)
    lower, exists = engine.cholesky_each(A)
    if not exists[0]:
        return None
    inverse = engine.to_host(diagonals(engine.invert_each(lower)))[0]
    return np.asarray((1 / inverse - ridges)[rows].clip(0, 1))


def _variances(
    expansion: Expansion,
    engine: str,
    X: np.ndarray,
    rows: np.ndarray,
    local: np.ndarray,
    noise: float,
) -> np.ndarray:
    """Of these rows given all the others. `local` bounds them from above."""
    if expansion.n_rows <= EXACT_ROWS:
        exact = _exact_variances(expansion, expansion.dense(engine), rows)
        return local if exact is None else exact
    best = local
    for count, n_rows in WIDER:
        few = slice(None, None, -(-len(rows) // n_rows))
        wider = surroundings(expansion, engine, X[few], rows[few], count).variances
        ratio = np.exp(np.log((wider + LEAST_RIDGE) / (local[few] + LEAST_RIDGE)).mean())
        before, best = best, min(ratio, 1) * local
        if np.median((best + noise) / (before + noise)) > SETTLED:
            break
    return best


def _noise(expansion: Expansion, weights: np.ndarray) -> float:
    """Of a new observation of average weight."""
    alpha = origin_of(expansion).alpha / lookup_of(expansion).space.total
    return max(float(alpha / weights.mean()), LEAST_RIDGE)


def left_out(expansion: Expansion, engine: str) -> LeftOut:
    def make() -> LeftOut:
        stored = to_numpy(read_all(origin_of(expansion).held_out))
        rows, y, lookup = stored[:, 0].astype(int), stored[:, 1:], lookup_of(expansion)
        table = lookup.take(rows)
        around = surroundings(expansion, engine, table.X, rows)
        if expansion.is_sparse:  # these rows were kept out of the subset
            errors = y - expansion.at(table.X, engine, "float64", keeps=True) - around.steps
        else:
            noise = _noise(expansion, table.weights)
            variances = _variances(expansion, engine, table.X, rows, around.variances, noise)
            errors = y - expand(expansion, table.X, Query(engine, "float64", keeps=True))
            errors += lookup.space.total * table.y * variances[:, None]
        return LeftOut(y, errors, around, table.weights)

    return expansion.keep("left out", make)


def _fit_rule(found: LeftOut, noise: float) -> ScaleRule:
    """By the Laplace likelihood, which a few wild errors can't take over."""
    from scipy.optimize import minimize

    sizes = np.abs(found.errors)
    units = (sizes / np.sqrt(found.around.variances + noise)[:, None]).mean(axis=0)
    units = np.where(units > 0, units, np.finfo(float).tiny ** 0.5)
    start = np.log([0.4, 0.1, 0.2, 0.3])
    parts, sizes = ScaleRule(noise, units, start).parts(found.around), sizes / units

    def loss(logs: np.ndarray) -> float:
        scales = np.sqrt(parts @ np.exp(logs))
        misfit = (np.log(scales) + sizes / scales).mean(axis=1).sum()
        return float(misfit + ((logs - start) ** 2).sum() / 8) / len(sizes)

    logs = minimize(loss, start, method="L-BFGS-B", bounds=[(-10, 6)] * 4).x
    return ScaleRule(noise, units, np.exp(logs))


def calibration_of(expansion: Expansion, engine: str) -> Calibration:
    def make() -> Calibration:
        found = left_out(expansion, engine)
        rule = _fit_rule(found, _noise(expansion, found.weights))
        return Calibration(rule, np.sort(found.errors / rule(found.around), axis=0))

    return expansion.keep("calibration", make)

"""Comparing candidates on held-out rows, with no fit of the whole data."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from krr_dask.data.row_split import Fold
from krr_dask.data.sample import Sample
from krr_dask.engines import Engine
from krr_dask.engines.base import diagonals
from krr_dask.engines.threads import blas_threads
from krr_dask.learning.neighbourhoods import THINNING, loss_at_all_levels
from krr_dask.learning.parameters import Parameters
from krr_dask.parts.neighbours.index import Index, Neighbours, interleave
from krr_dask.parts.neighbours.local_solve import LocalSolver

logger = logging.getLogger("krr_dask")

NEIGHBOURS = 64
WILD_SHARE = 0.002  # of the rows: their errors are capped, since no kernel explains them
WILD_CAP = 4  # times the largest error of the other rows
TERM_COST = 0.01  # the share of the loss that another term must save, as it doubles the solve
THINNED_LEVELS, THINNED_ASKED = (2, 4), 1_500
MANY_ROWS = 2**15
ROWS_FOR_PARAMETER = 20  # with fewer, a candidate must win by a whole standard error
MAX_RISK = 3  # standard errors


def _capped(errors: Sequence[np.ndarray]) -> np.ndarray:
    """Each candidate's, with those of wild rows cut down."""
    tame = np.quantile(np.min(errors, axis=0), 1 - WILD_SHARE, method="higher")
    return np.asarray(np.minimum(errors, tame * WILD_CAP))


def _cost(candidate: Parameters) -> float:
    return 1 + TERM_COST * len(candidate.form.shapes)


@dataclass(frozen=True)
class Validation:
    """Predicts each fold's held-out rows from the rest: exactly, or else from their neighbours."""

    engine: Engine
    pool: Sample  # that candidates are trained on
    folds: Sequence[Fold]
    is_exact: bool
    counters: Sequence[int] = ()  # the columns that look like row numbers

    @cached_property
    def held_out(self) -> Sample:
        return Sample.join([fold.asked for fold in self.folds])

    def errors(self, parameters: Parameters, ridge_multiplier: float = 1) -> np.ndarray:
        """Each held-out row's weighted squared error."""
        predict = self._predict_exactly if self.is_exact else self._predict_from_neighbours
        noise = ridge_multiplier * parameters.noise
        with blas_threads(1):
            return self._errors_of(np.vstack([predict(parameters, noise, f) for f in self.folds]))

    def _errors_of(self, predicted: np.ndarray | float) -> np.ndarray:
        return np.asarray(self.held_out.weights * ((self.held_out.y - predicted) ** 2).mean(axis=1))

    def _predict_exactly(self, parameters: Parameters, noise: float, fold: Fold) -> np.ndarray:
        engine, kernel, (known, asked) = self.engine, parameters.prepared, fold
        X, y, queries = map(engine.asarray, (known.X, known.y, asked.X))
        A = engine.matrix(kernel, X, X, "float64")
        diagonals(A[None])[:] += engine.asarray(
            np.minimum(noise / kernel.total / known.weights, 1e30)
        )
        if (lower := engine.cholesky(A, 1e-10)) is None:
            return np.full(asked.y.shape, 1e6)  # worse than any other candidate
        coefficients = engine.cholesky_solve(lower, y)
        return engine.to_host(engine.product(kernel, queries, X, coefficients, "float64"))

    def _predict_from_neighbours(
        self, parameters: Parameters, noise: float, fold: Fold
    ) -> np.ndarray:
        kernel, known, A = parameters.prepared, fold.known, fold.asked.X
        places = np.arange(len(known))
        lists = [Index(t, known.X, places, len(A)).search(A, NEIGHBOURS) for t in kernel.terms]
        solver = LocalSolver(self.engine, kernel, noise, known.weights.max())
        return solver.predict(A, Neighbours(interleave(lists, NEIGHBOURS), known))

    def best_at_all_densities(self, candidates: Sequence[Parameters]) -> Parameters:
        """A gap in a map is judged as a part of it with far fewer rows."""
        ((known, asked),) = self.folds
        folds = {0: Fold(known, asked)} | {
            level: Fold(known[:count], asked[:THINNED_ASKED])
            for level in THINNED_LEVELS
            if (count := len(known) // THINNING**level) >= NEIGHBOURS
        }

        losses = {
            level: _capped([replace(self, folds=[own]).errors(c) for c in candidates]).mean(axis=1)
            for level, own in folds.items()
        }
        charged = [
            loss_at_all_levels({level: own[k] for level, own in losses.items()}) * _cost(candidate)
            for k, candidate in enumerate(candidates)
        ]
        return candidates[int(np.argmin(charged))]

    def rank(self, candidates: Sequence[Parameters]) -> list[int]:
        """From best to worst, after charging each for its cost and for its room to overfit."""
        errors = [self.errors(candidate) for candidate in candidates]
        for candidate, own in zip(candidates, errors, strict=True):
            logger.debug("%s: held-out loss %.4g", candidate.form, own.mean())
        capped = _capped(errors)
        means = capped.mean(axis=1)
        gaps = np.delete(capped - capped[means.argmin()], means.argmin(), axis=0)
        standard_error = np.median(gaps.std(axis=1)) / capped.shape[1] ** 0.5
        sizes = np.array([candidate.count for candidate in candidates])
        risks = np.log1p(ROWS_FOR_PARAMETER * sizes / len(self.pool)).clip(max=MAX_RISK)
        costs = np.array(list(map(_cost, candidates)))
        # With many rows, the objective that is the error itself wins ties. The likelihood gives a
        # heavy tail too little weight, and so do the few held-out rows.
        if len(self.pool) > MANY_ROWS:
            risks += [candidate.form.objective == "likelihood" for candidate in candidates]
        return list((means * costs + standard_error * risks).argsort(kind="stable"))

    def without_row_numbers(self, parameters: Parameters) -> Parameters:
        """A column that counts rows must clearly help, for later rows lie ever farther along it."""
        for column in self.counters:
            log_scales = parameters.log_scales.copy()
            log_scales[:, column] = -np.inf
            without = replace(parameters, log_scales=log_scales)
            losses = self.errors(without) - self.errors(parameters)
            if losses.mean() <= MAX_RISK * losses.std() / len(losses) ** 0.5:
                parameters = without
        return parameters

    def ridge_multiplier(self, parameters: Parameters) -> float:
        """The least factor on the noise that leaves the model no worse than the mean."""
        if not self.is_exact:  # too many rows to overfit
            return 1.0
        of_the_mean = self._errors_of(0.0).mean()
        for factor in 10.0 ** np.arange(9):
            if self.errors(parameters, factor).mean() <= 1.001 * of_the_mean:
                break
        return float(factor)

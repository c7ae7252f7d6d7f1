"""K(A, X) @ V by a fast multipole method, with one tree for each term."""

from __future__ import annotations

import itertools
from functools import partial

import numpy as np

from krr_dask.engines.multipole import levels, loops
from krr_dask.engines.multipole.boxes import Cube, Sorted
from krr_dask.engines.threads import blas_threads, for_each, map_each
from krr_dask.kernels import PreparedKernel, Term

MAX_DIMENSIONS = 3
MIN_ERROR = 1e-14  # of a term's own diagonal. Below that, rounding hides an expansion's end.
POINT_ENTRIES = {1: 1_500, 2: 5_000, 3: 50_000}  # that take as long as a point, by the dimensions
MIN_ENTRIES = 10**9
HELD_SOURCES = 1024
JOBS_PER_THREAD = 6


def has_fast_product(kernel: PreparedKernel) -> bool:
    """An L1 distance has kinks along whole planes, where no expansion holds."""
    return (
        kernel.is_stationary
        and kernel.sparse_sample is None
        and all(
            term.n_dimensions <= (MAX_DIMENSIONS if term.shape.norm == 2 else 1)
            for term in kernel.terms
        )
    )


def is_quicker(kernel: PreparedKernel, n_targets: int, n_sources: int) -> bool:
    """Whether one fast product, with its plan, takes less time than a plain one."""
    if not has_fast_product(kernel):
        return False
    cost = max(POINT_ENTRIES[term.n_dimensions] for term in kernel.terms)
    return n_targets * n_sources > max(cost * (n_targets + n_sources), MIN_ENTRIES)


class _TermProduct:
    """The plan for one term."""

    def __init__(
        self, A: np.ndarray, X: np.ndarray, error: float, entry_cost: float, term: Term
    ) -> None:
        self._term = term
        sources = term.points(X)
        # Beyond the horizon all places are alike, and a far one would only deepen the tree.
        reach = sources.min(axis=0) - loops.HORIZON, sources.max(axis=0) + loops.HORIZON
        targets = sources if A is X else term.points(A).clip(*reach)
        cube = Cube.around(sources, targets)
        self._sources = Sorted.of(sources, cube)
        self._targets = self._sources if A is X else Sorted.of(targets, cube)
        error = max(error / term.weight, MIN_ERROR)
        self._parts = list(
            levels.plan(term.shape, cube, self._targets, self._sources, error, entry_cost)
        )

    def __call__(self, V: np.ndarray, threads: int) -> np.ndarray:
        weights = np.array([np.bincount(self._sources.places, column) for column in V.T])
        out = np.zeros((len(weights), len(self._targets.codes)))
        for part in self._parts:
            if isinstance(part, levels.Near):
                _in_runs(partial(self._add_near, part, weights, out), part.boxes, threads)
                continue
            moments = np.zeros((len(part.sources), len(weights), len(part.expansions.degrees)))
            _in_runs(partial(self._add_moments, part, weights, moments), part.sources, threads)
            _in_runs(partial(self._add_far, part, moments, out), part.targets, threads)
        return np.asarray(self._term.weight * out.take(self._targets.places, axis=1).T)

    def _add_near(self, near: levels.Near, V: np.ndarray, out: np.ndarray, run: slice) -> None:
        shape = self._term.shape
        held = np.zeros((4 + len(V), HELD_SOURCES))
        formula = np.array([shape.power == 1, *shape.polynomial])
        sides = self._targets.points, self._sources.points
        firsts = near.firsts[run.start :]
        loops.add_near(*sides, V, near.boxes[run], firsts, near.sources, formula, held, out)

    def _add_moments(self, far: levels.Far, V: np.ndarray, moments: np.ndarray, run: slice) -> None:
        degrees = far.expansions.degrees
        boxes = far.sources[run], far.source_centres[run]
        basis = far.half_width, degrees, _room_for(degrees)
        loops.add_moments(self._sources.points, V, *boxes, *basis, moments[run])

    def _add_far(self, far: levels.Far, moments: np.ndarray, out: np.ndarray, run: slice) -> None:
        degrees, *matrices = far.expansions
        spans = far.targets[run]
        coefficients = np.zeros((len(spans), *moments.shape[1:]))
        firsts = far.firsts[run.start :]
        loops.translate(moments, firsts, far.pairs, *matrices, np.empty(len(degrees)), coefficients)
        basis = far.half_width, degrees, _room_for(degrees)
        centres = far.target_centres[run]
        loops.add_far(self._targets.points, coefficients, spans, centres, *basis, out)


def _room_for(degrees: np.ndarray) -> np.ndarray:
    return np.ones((3, max(degrees.max() + 1, 2), loops.TILE))


def _in_runs(job: partial[None], spans: np.ndarray, threads: int) -> None:
    """On runs of boxes with about equally many points."""
    totals = np.cumsum(spans[:, 1] - spans[:, 0])
    shares = np.linspace(0, totals[-1], JOBS_PER_THREAD * threads + 1)
    bounds = np.unique(totals.searchsorted(shares, "right")).tolist()
    for_each(job, itertools.starmap(slice, itertools.pairwise(bounds)), threads)


class FastProduct:
    """V → K(A, X) @ V on a CPU, in float64. Each entry of K is off by about `error` at most."""

    def __init__(
        self,
        kernel: PreparedKernel,
        A: np.ndarray,
        X: np.ndarray,
        error: float,
        threads: int,
        entry_cost: float = levels.ENTRY_COST,
    ) -> None:
        self._threads = threads
        with blas_threads(1):
            plan_term = partial(_TermProduct, A, X, error, entry_cost)
            self._terms = map_each(plan_term, kernel.terms, threads)

    def __call__(self, V: np.ndarray) -> np.ndarray:
        return np.asarray(sum(term(V, self._threads) for term in self._terms))

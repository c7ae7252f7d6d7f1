"""One lane's job in the search for a correction's terms: propose a term, train it and try it."""

from __future__ import annotations

import time
from typing import NamedTuple

import numpy as np

from krr_dask.cluster.client import local_threads
from krr_dask.engines import dense_engine
from krr_dask.engines.threads import blas_threads
from krr_dask.learning.correction_terms import Training, term_for, train_terms
from krr_dask.learning.screening import FeatureGroup, screen, to_bins
from krr_dask.parts.backfit import Backfit
from krr_dask.parts.cell import Cell
from krr_dask.parts.leaves import Forest
from krr_dask.parts.rounds import load_loops, tree_cost
from krr_dask.parts.trees import LeafTerm, grow
from krr_dask.storage.parcels import Parcel

LEAF_SIZE = 192
SCREENED_ROWS, SCREENED_ENTRIES = 2**17, 2**26  # rows, and rows times groups
SCREENED_GROUPS = 2**11


class Proposal(NamedTuple):
    """Asks for a new term, on the group of this rank among those that screening finds."""

    rank: int
    rejected: frozenset[tuple[int, ...]]  # groups that are passed over


class Job(NamedTuple):
    """To train some terms together, and try them."""

    terms: list[LeafTerm] | Proposal
    targets: Parcel  # has "targets", with shape (targets, training rows)
    training: Training


class Trial(NamedTuple):
    """A term, and the values of one tree of it at all the pool's rows."""

    term: LeafTerm
    group: tuple[int, ...]  # that it was proposed for, if it was
    fitted: np.ndarray  # (targets, rows)
    slowness: float


def _propose(state: Backfit, proposal: Proposal, seed: int) -> FeatureGroup | None:
    n = min(len(state.X), SCREENED_ROWS)
    most, rng = min(SCREENED_ENTRIES // n, SCREENED_GROUPS), np.random.default_rng(seed)
    taken: list[set[int]] = []
    for group in screen(to_bins(state.X[:n]), state.residuals[:, :n], most, rng):
        own = set(group.columns)
        # One that shares most of its features with a better one would find the same effect.
        is_new = all(2 * len(own & other) <= min(len(own), len(other)) for other in taken)
        if is_new and group.columns not in proposal.rejected:
            if len(taken) == proposal.rank:
                return group
            taken.append(own)
    return None


def get_ready(engine_name: str) -> None:
    load_loops(dense_engine(engine_name, local_threads()))
    screen(np.zeros((1, 2), np.uint8), np.zeros((1, 2), np.float32), 1, np.random.default_rng(0))


def try_terms(pool: Parcel, engine_name: str, seed: int, job: Job) -> list[Trial]:
    """Each is tried on what the earlier ones leave. There are none if no group can be proposed."""
    began, arrays, targets = time.monotonic(), pool.open(), job.targets.open()["targets"]
    X, n, engine = arrays["X"], targets.shape[1], dense_engine(engine_name, local_threads())
    state = Backfit(X[:n], targets, arrays["weights"][:n] if "weights" in arrays else None)
    terms, columns, trials = job.terms, tuple[int, ...](), []
    if isinstance(terms, Proposal):
        if (group := _propose(state, terms, seed)) is None:
            return []
        terms, columns = [term_for(group, X, arrays["ranking"])], group.columns
    with blas_threads(1):
        seconds = job.training.seconds - (time.monotonic() - began)
        terms = train_terms(terms, state, job.training._replace(seconds=seconds))
        load_loops(engine)
        for number, term in enumerate(terms):
            began, rows = time.monotonic(), term.points(state.X)
            update = state.solve(engine, number, term, grow(rows, LEAF_SIZE, seed))
            expected = n * float(tree_cost(LEAF_SIZE, len(term.columns)))
            slowness = (time.monotonic() - began) / expected
            state.accept(update, share=1)
            cell = Cell([term], state.X, [(0, Forest.of([update.tree.rounded()], [1.0]))])
            validated = cell.sums(X[n:], with_sizes=False, n_threads=1)[:, :, 0].T
            fitted = np.c_[update.fitted, validated.astype(np.float32)]
            trials.append(Trial(term, columns, fitted, slowness))
    return trials

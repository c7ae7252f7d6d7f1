"""One lane's job in the search for a correction's terms: propose a term, train it and try it."""

from __future__ import annotations

import time
from typing import NamedTuple

import numpy as np

from krr_dask.cluster.client import local_threads
from krr_dask.engines import dense_engine
from krr_dask.engines.threads import blas_threads
from krr_dask.learning.correction_terms import Training, compile_training, term_for, train_terms
from krr_dask.learning.screening import FeatureGroup, screen, to_bins
from krr_dask.parts.backfit import Backfit
from krr_dask.parts.cell import Cell
from krr_dask.parts.leaves import Forest
from krr_dask.parts.rounds import load_loops, tree_cost
from krr_dask.parts.trees import LeafTerm, grow
from krr_dask.storage.parcels import Parcel

LEAF_SIZE = 192
MIN_SECONDS = 1e-3  # for a training whose time the proposal has used up, which then takes one step
SCREENED_ROWS = 2**17
SCREENED_GROUPS = 2**11
SCREENED_ENTRIES = 2**26  # rows times groups


class Proposal(NamedTuple):
    """Asks for a new term, on the group of this rank among those that screening finds."""

    rank: int
    rejected: frozenset[tuple[int, ...]]  # groups that are passed over


class TermJob(NamedTuple):
    """To train some terms together, and try them."""

    terms: list[LeafTerm] | Proposal
    targets: Parcel  # has "targets", with shape (targets, training rows)
    training: Training


class Trial(NamedTuple):
    """A term, and the values of one tree of it at all the pool's rows."""

    term: LeafTerm
    group: tuple[int, ...]  # that it was proposed for, if it was
    fitted: np.ndarray  # (targets, rows)
    slowness: float  # the seconds that the tree took, over those expected


def _propose(rows: Backfit, proposal: Proposal, seed: int) -> FeatureGroup | None:
    n = min(len(rows.X), SCREENED_ROWS)
    max_groups = min(SCREENED_ENTRIES // n, SCREENED_GROUPS)
    rng = np.random.default_rng(seed)
    taken: list[set[int]] = []
    for group in screen(to_bins(rows.X[:n]), rows.residuals[:, :n], max_groups, rng):
        columns = set(group.columns)
        # One that shares most of its features with a better one would find the same effect.
        is_new = all(2 * len(columns & other) <= min(len(columns), len(other)) for other in taken)
        if is_new and group.columns not in proposal.rejected:
            if len(taken) == proposal.rank:
                return group
            taken.append(columns)
    return None


def get_ready(engine_name: str) -> None:
    """Compile or load every loop that a job needs."""
    load_loops(dense_engine(engine_name, local_threads()))
    compile_training()
    screen(np.zeros((1, 2), np.uint8), np.zeros((1, 2), np.float32), 1, np.random.default_rng(0))


def try_terms(pool: Parcel, engine_name: str, seed: int, job: TermJob) -> list[Trial]:
    """Each is tried on what the earlier ones leave. There are none if no group can be proposed."""
    began = time.monotonic()
    arrays = pool.open()
    targets = job.targets.open()["targets"]
    X = arrays["X"]
    n = targets.shape[1]  # the other rows validate
    rows = Backfit(X[:n], targets, arrays["weights"][:n] if "weights" in arrays else None)

    terms = job.terms
    proposed_for: tuple[int, ...] = ()
    if isinstance(terms, Proposal):
        group = _propose(rows, terms, seed)
        if group is None:
            return []
        terms = [term_for(group, X, arrays["ranking"])]
        proposed_for = group.columns

    engine = dense_engine(engine_name, local_threads())
    trials = []
    with blas_threads(1):
        seconds = max(job.training.seconds - (time.monotonic() - began), MIN_SECONDS)
        terms = train_terms(terms, rows, job.training._replace(seconds=seconds))
        load_loops(engine)
        for number, term in enumerate(terms):
            began = time.monotonic()
            update = rows.solve(engine, number, term, grow(term.points(rows.X), LEAF_SIZE, seed))
            expected = n * float(tree_cost(LEAF_SIZE, len(term.columns)))
            slowness = (time.monotonic() - began) / expected
            rows.accept(update, share=1)
            cell = Cell([term], rows.X, [(0, Forest.of([update.tree.rounded()], [1.0]))])
            validated = cell.sums(X[n:], with_sizes=False, n_threads=1)[:, :, 0].T
            fitted = np.c_[update.fitted, validated.astype(np.float32)]
            trials.append(Trial(term, proposed_for, fitted, slowness))
    return trials

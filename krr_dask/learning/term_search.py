"""Finding a correction's terms: screening proposes them, training fits them, and validation judges.

Each round gives every lane one term to work on, and the driver only adds up their results.
"""

from __future__ import annotations

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np

from krr_dask.cluster.client import local_threads, map_tasks
from krr_dask.correction.backfit import Backfit
from krr_dask.correction.leaves import Grove
from krr_dask.correction.rounds import load_loops, tree_cost
from krr_dask.correction.trees import LeafTerm, grow
from krr_dask.engines import dense_engine
from krr_dask.engines.threads import blas_threads
from krr_dask.learning.correction_terms import Training, term_for, train_term, without_idle_columns
from krr_dask.learning.screening import screen, to_bins
from krr_dask.storage.parcels import Parcel

FEW_TERMS, MOST_TERMS = 6, 12
TERM_SECONDS = 4.0  # on one lane. With less for each term, only a few are looked for.
VALIDATION_SHARE, MOST_VALIDATED = 0.15, 2**15  # of the pool's rows
LEAF_SIZE = 192
SCREENED_ROWS, SCREENED_ENTRIES = 2**17, 2**26  # rows, and rows times groups
SCREENED_GROUPS = 2**11
LEAST_GAIN = 0.002  # of the validation loss, that a new term must save
FIRST_RATE, LATER_RATE = 0.35, 0.15
PROPOSING_SHARE = 0.6  # of the time; the rest trains the terms again, each beside the others


class Search(NamedTuple):
    """What a search may use."""

    engine: str
    lanes: int
    seconds: float
    seed: int
    is_learning: bool = True  # or else the first terms are only tried, as they are


class Found(NamedTuple):
    """The terms, from the most useful on."""

    terms: list[LeafTerm]
    gains: np.ndarray  # by what share the validation loss would rise without each
    loss_share: float  # of the residuals' validation loss, that they leave
    slowness: float  # of one lane, as in `rounds.Rounds`


class _Job(NamedTuple):
    """To train and try one term."""

    term: LeafTerm | None  # None asks for a new one
    rank: int  # of the new one's group, among those that screening finds
    targets: np.ndarray  # (targets, training rows)
    training: Training | None


class _Trial(NamedTuple):
    """A term, and the values of one tree of it at all the pool's rows."""

    term: LeafTerm
    fitted: np.ndarray  # (targets, rows)
    slowness: float


def _propose(X: np.ndarray, job: _Job, ranking: np.ndarray, seed: int) -> LeafTerm | None:
    n = min(len(X), SCREENED_ROWS)
    most = min(SCREENED_ENTRIES // n, SCREENED_GROUPS)
    groups = screen(to_bins(X[:n]), job.targets[:, :n], most, np.random.default_rng(seed))
    taken: list[set[int]] = []
    for group in groups:
        own = set(group.columns)
        # One that shares most of its features with a better one would find the same effect.
        if all(2 * len(own & other) <= min(len(own), len(other)) for other in taken):
            if len(taken) == job.rank:
                return term_for(group, X, ranking)
            taken.append(own)
    return None


def _try(pool: Parcel, engine_name: str, seed: int, job: _Job) -> _Trial | None:
    began, arrays, n = time.monotonic(), pool.open(), job.targets.shape[1]
    X, engine = arrays["X"], dense_engine(engine_name, local_threads())
    state = Backfit(X[:n], job.targets, arrays["weights"][:n] if "weights" in arrays else None)
    if (term := job.term or _propose(state.X, job, arrays["ranking"], seed)) is None:
        return None
    with blas_threads(1):
        if job.training is not None:
            seconds = job.training.seconds - (time.monotonic() - began)
            term = train_term(engine, term, state, job.training._replace(seconds=seconds))
        load_loops(engine)
        began, rows = time.monotonic(), term.points(state.X)
        update = state.solve(engine, 0, term, grow(rows, LEAF_SIZE, seed + job.rank))
    slowness = (time.monotonic() - began) / (n * float(tree_cost(LEAF_SIZE, len(term.columns))))
    grove = Grove.of([update.tree], [1.0])
    validated = grove.sums(term, rows, term.points(X[n:]).X, False, LEAF_SIZE)[:, :, 0].T
    return _Trial(term, np.c_[update.fitted, validated.astype(np.float32)], slowness)


@dataclass
class _Terms:
    """The terms so far, and what each explains of the pool."""

    residuals: np.ndarray  # (targets, rows), of which the last rows validate
    weights: np.ndarray  # of those
    terms: list[LeafTerm] = field(default_factory=list)
    fitted: list[np.ndarray] = field(default_factory=list)

    def loss(self, residuals: np.ndarray) -> float:
        return float(((residuals[:, -len(self.weights) :] ** 2) @ self.weights).sum())

    def best_share(self, change: np.ndarray) -> float:
        """Terms that were tried side by side may have found the same effect."""
        n = len(self.weights)
        pull = float(((change[:, -n:] * self.residuals[:, -n:]) @ self.weights).sum())
        return float(np.clip(pull / (self.loss(change) or math.inf), 0, 1))

    def add(self, trial: _Trial) -> bool:
        fitted = self.best_share(trial.fitted) * trial.fitted
        if self.loss(self.residuals - fitted) >= (1 - LEAST_GAIN) * self.loss(self.residuals):
            return False
        self.terms.append(trial.term)
        self.fitted.append(fitted)
        self.residuals = self.residuals - fitted
        return True

    def renew(self, number: int, trial: _Trial) -> None:
        change = trial.fitted - self.fitted[number]
        change *= self.best_share(change)
        self.terms[number], self.fitted[number] = trial.term, self.fitted[number] + change
        self.residuals = self.residuals - change

    def gains(self) -> np.ndarray:
        """By what share of itself the loss would rise without each term."""
        losses = np.array([self.loss(self.residuals + fitted) for fitted in self.fitted])
        return losses / max(self.loss(self.residuals), 1e-30) - 1


def find_terms(
    pool: Parcel,
    residuals: np.ndarray,
    weights: np.ndarray,
    first: Sequence[LeafTerm],
    search: Search,
) -> Found:
    """For residuals of shape (targets, rows) at the pool's rows, trying the `first` terms first.

    The pool has "X", a "ranking" of its columns and, if rows differ in weight, "weights".
    """
    began, rng = time.monotonic(), np.random.default_rng(search.seed)
    n = len(weights) - int(np.clip(VALIDATION_SHARE * len(weights), 1, MOST_VALIDATED))
    most = int(np.clip(search.lanes * search.seconds / TERM_SECONDS, FEW_TERMS, MOST_TERMS))
    found, slownesses = _Terms(residuals, weights[n:]), [1.0]
    first_loss, n_rounds = found.loss(residuals), math.ceil(most / search.lanes)

    def run(
        wanted: Sequence[tuple[LeafTerm | None, np.ndarray]], rate: float, seconds: float
    ) -> list[_Trial | None]:
        jobs, seed = [], int(rng.integers(2**31))
        for lane, (term, targets) in enumerate(wanted):
            rank = sum(other is None for other, _ in wanted[:lane])
            training = Training(seconds, 2 * n, rate, seed + lane) if search.is_learning else None
            jobs.append(_Job(term, rank, targets[:, :n], training))
        trials = map_tasks(partial(_try, pool, search.engine, seed), jobs, "terms", here=False)
        slownesses.extend(trial.slowness for trial in trials if trial)
        return trials

    def left(share: float = 1.0) -> float:
        return began + share * search.seconds - time.monotonic()

    waiting: list[LeafTerm | None] = list(first)
    each = 0.7 * PROPOSING_SHARE * search.seconds / n_rounds
    while len(found.terms) < most and left(PROPOSING_SHARE) > 0 and (waiting or search.is_learning):
        count = min(search.lanes, most - len(found.terms))
        now, waiting = (waiting + [None] * count * search.is_learning)[:count], waiting[count:]
        trials = run([(term, found.residuals) for term in now], FIRST_RATE, each)
        n_added = sum(found.add(trial) for trial in trials if trial)
        if not n_added and not any(now):
            break
    numbers = list(range(len(found.terms))) * search.is_learning
    while numbers and left() > 0:
        seconds = 0.7 * left() / math.ceil(len(numbers) / search.lanes)
        turn, numbers = numbers[: search.lanes], numbers[search.lanes :]
        wanted = [(found.terms[c], found.residuals + found.fitted[c]) for c in turn]
        for c, trial in zip(turn, run(wanted, LATER_RATE, seconds), strict=True):
            assert trial is not None
            found.renew(c, trial)
    terms = [without_idle_columns(term) if search.is_learning else term for term in found.terms]
    order, loss_share = np.argsort(-found.gains()), found.loss(found.residuals) / (first_loss or 1)
    slowness = float(np.median(slownesses))
    return Found([terms[i] for i in order], found.gains()[order], loss_share, slowness)

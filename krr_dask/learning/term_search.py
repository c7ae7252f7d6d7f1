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

from krr_dask.cluster.client import map_tasks
from krr_dask.correction.trees import LeafTerm
from krr_dask.learning.correction_terms import Training, are_alike, smoothed, without_idle_columns
from krr_dask.learning.term_trials import Job, Proposal, Trial, get_ready, try_term
from krr_dask.storage import Location
from krr_dask.storage.parcels import Arrays, Parcel

FEW_TERMS, MOST_TERMS = 6, 12
TERM_SECONDS = 4.0  # on one lane. With less for each term, only a few are looked for.
VALIDATION_SHARE, MOST_VALIDATED = 0.15, 2**16  # of the pool's rows
LEAST_GAIN = 0.002  # of the validation loss, that a new term must save
PATIENCE = 3  # rounds in a row that add no term
FIRST_RATE, LATER_RATE = 0.35, 0.15
PROPOSING_SHARE = 0.5  # of the time; the rest trains the terms again, each beside the others
TRAINING_SHARE = 0.7  # of a job's time
MOST_RENEWALS = 3  # of each term


class Search(NamedTuple):
    """What a search may use."""

    engine: str
    lanes: int
    seconds: float
    seed: int
    is_learning: bool = True  # or else the first terms are only tried, as they are
    folder: Location | None = None  # through which arrays reach the workers


class Found(NamedTuple):
    """The terms, from the most useful on."""

    terms: list[LeafTerm]
    gains: np.ndarray  # by what share the validation loss would rise without each
    loss_share: float  # of the residuals' validation loss, that they leave
    slowness: float  # of one lane, as in `rounds.Rounds`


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

    def add(self, trial: Trial, twins: Sequence[int]) -> bool:
        """Returns whether it is a new term. If it has a twin, it is only a second tree of that."""
        fitted = self.best_share(trial.fitted) * trial.fitted
        if self.loss(self.residuals - fitted) >= (1 - LEAST_GAIN) * self.loss(self.residuals):
            return False
        self.residuals = self.residuals - fitted
        if twins:
            self.fitted[twins[0]] += fitted
        else:
            self.terms.append(trial.term)
            self.fitted.append(fitted)
        return not twins

    def renew(self, number: int, trials: Sequence[Trial]) -> None:
        """Put the best of these in the term's place."""
        own = self.residuals + self.fitted[number]
        trial = min(trials, key=lambda trial: self.loss(own - trial.fitted))
        change = trial.fitted - self.fitted[number]
        change *= self.best_share(change)
        self.terms[number], self.fitted[number] = trial.term, self.fitted[number] + change
        self.residuals = self.residuals - change

    def gains(self) -> np.ndarray:
        """By what share of itself the loss would rise without each term."""
        losses = np.array([self.loss(self.residuals + fitted) for fitted in self.fitted])
        return losses / max(self.loss(self.residuals), 1e-30) - 1


@dataclass
class _Searching:
    """A search on its way."""

    search: Search
    pool: Parcel
    found: _Terms
    began: float = field(default_factory=time.monotonic)
    slownesses: list[float] = field(default_factory=lambda: [1.0])

    def __post_init__(self) -> None:
        self.rng = np.random.default_rng(self.search.seed)

    def left(self, share: float = 1.0) -> float:
        return self.began + share * self.search.seconds - time.monotonic()

    def run(
        self, wanted: Sequence[tuple[LeafTerm | Proposal, int | None]], rate: float, seconds: float
    ) -> list[Trial]:
        """Each term comes with the number of the one that it would replace, if any."""
        search, found, seed = self.search, self.found, int(self.rng.integers(2**31))
        n, parcels, jobs = found.residuals.shape[1] - len(found.weights), {}, []
        for term, number in wanted:
            if number not in parcels:
                targets = found.residuals + (0 if number is None else found.fitted[number])
                name = f"targets-{seed}-{number}.npz"
                parcels[number] = Parcel.put({"targets": targets[:, :n]}, search.folder, name)
            training = Training(TRAINING_SHARE * seconds, 2 * n, rate, seed)
            jobs.append(Job(term, parcels[number], training if search.is_learning else None))
        job = partial(try_term, self.pool, search.engine, seed)
        trials = list(filter(None, map_tasks(job, jobs, "terms", here=False)))
        for parcel in parcels.values():
            parcel.discard()
        self.slownesses += [trial.slowness for trial in trials]
        return trials

    def propose(self, first: Sequence[LeafTerm]) -> None:
        search, terms, waiting = self.search, self.found.terms, list(first)
        most = int(np.clip(search.lanes * search.seconds / TERM_SECONDS, FEW_TERMS, MOST_TERMS))
        seconds = PROPOSING_SHARE * search.seconds / math.ceil(most / search.lanes)
        rejected, patience = frozenset[tuple[int, ...]](), PATIENCE * search.is_learning
        while (waiting or patience) and len(terms) < most and self.left(PROPOSING_SHARE) > 0:
            count, before = min(search.lanes, most - len(terms)), len(terms)
            new = [Proposal(rank, rejected) for rank in range(count * search.is_learning)]
            now, waiting = [*waiting, *new][:count], waiting[count:]
            for trial in self.run([(term, None) for term in now], FIRST_RATE, seconds):
                twins = [c for c, t in enumerate(terms) if trial.group and are_alike(t, trial.term)]
                if not self.found.add(trial, twins):
                    rejected |= {trial.group}
            patience = (
                max(patience - 1, 0) if len(terms) == before else PATIENCE * search.is_learning
            )

    def renew(self, in_both_shapes: bool, seconds: float) -> None:
        terms, ways = self.found.terms, 1 + in_both_shapes
        step = max(1, self.search.lanes // ways)
        turns = math.ceil(len(terms) / step) * math.ceil(ways / self.search.lanes)
        for first in range(0, len(terms), step):
            if self.left() <= 0:
                return
            numbers = range(first, min(first + step, len(terms)))
            wanted = [(t, c) for c in numbers for t in (terms[c], smoothed(terms[c]))[:ways]]
            trials = self.run(wanted, LATER_RATE, seconds / turns)
            for place, c in enumerate(numbers):
                self.found.renew(c, trials[ways * place : ways * (place + 1)])


def find_terms(
    pool: Arrays, residuals: np.ndarray, first: Sequence[LeafTerm], search: Search
) -> Found:
    """For residuals of shape (targets, rows) at the pool's rows, trying the `first` terms first.

    The pool has "X", a "ranking" of its columns and, if rows differ in weight, "weights".
    """
    n = len(pool["X"])
    weights = pool.get("weights", np.ones(n, np.float32))
    found = _Terms(residuals, weights[-int(np.clip(VALIDATION_SHARE * n, 1, MOST_VALIDATED)) :])
    # Compiling, in the first fit after an installation, would otherwise use up the search's time.
    map_tasks(get_ready, [search.engine] * search.lanes, "ready", here=False)
    searching = _Searching(search, Parcel.put(pool, search.folder, "pool.npz"), found)
    searching.propose(first)
    if search.is_learning:
        for turn in range(MOST_RENEWALS if search.seconds < math.inf else 1):
            searching.renew(in_both_shapes=not turn, seconds=searching.left())
        found.terms = list(map(without_idle_columns, found.terms))
    searching.pool.discard()
    order, gains = np.argsort(-found.gains()), found.gains()
    loss_share = found.loss(found.residuals) / (found.loss(residuals) or 1)
    slowness = float(np.median(searching.slownesses))
    return Found([found.terms[i] for i in order], gains[order], loss_share, slowness)

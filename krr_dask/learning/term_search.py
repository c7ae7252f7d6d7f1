"""Finding a correction's terms: screening proposes them, training fits them, and validation judges.

Each round gives every lane one job, and the driver only adds up their results.
"""

from __future__ import annotations

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np

from krr_dask.cluster.client import map_tasks
from krr_dask.learning.correction_terms import (
    CLIP,
    Training,
    are_alike,
    in_other_shape,
    in_two,
    without_idle_columns,
)
from krr_dask.learning.term_trials import Proposal, TermJob, Trial, get_ready, try_terms
from krr_dask.parts.trees import LeafTerm
from krr_dask.storage import Location
from krr_dask.storage.parcels import Arrays, Parcel

FEW_TERMS = 6
MAX_TERMS = 12
TERM_SECONDS = 4.0  # on one lane. With less for each term, only a few are looked for.
VALIDATION_SHARE = 0.15  # of the pool's rows
MAX_VALIDATED = 2**16
MIN_GAIN = 0.002  # of the validation loss, that a new term must save
PATIENCE = 3  # rounds in a row that add no term
FIRST_RATE = 0.35  # of a new term's training
LATER_RATE = 0.15  # of one that is trained again
PROPOSING_END = 0.4  # of the time
RENEWING_END = 0.75
MAX_SPLIT = 2  # terms that are tried as two each
TRAINING_SHARE = 0.7  # of a job's time
RENEWALS = 2  # of each term, if there is time


class Search(NamedTuple):
    """What a search may use."""

    engine: str
    lanes: int
    seconds: float
    seed: int
    folder: Location | None = None  # through which arrays reach the workers
    is_brief: bool = False  # a few terms and short trainings, whatever the time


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
        """The factor from 0 to 1 on a change of the fit that gives the least validation loss.

        It is below 1 where terms that were tried side by side have found the same effect.
        """
        n = len(self.weights)
        overlap = float(((change[:, -n:] * self.residuals[:, -n:]) @ self.weights).sum())
        return float(np.clip(overlap / (self.loss(change) or math.inf), 0, 1))

    def add(self, trial: Trial) -> None:
        """Take the term, if it saves enough of the validation loss."""
        fitted = self.best_share(trial.fitted) * trial.fitted
        if self.loss(self.residuals - fitted) < (1 - MIN_GAIN) * self.loss(self.residuals):
            self.terms.append(trial.term)
            self.fitted.append(fitted)
            self.residuals = self.residuals - fitted

    def merge_twins(self) -> None:
        """A term that is like an earlier one is only a second tree of it."""
        for later in reversed(range(len(self.terms))):
            if twins := [c for c in range(later) if are_alike(self.terms[c], self.terms[later])]:
                self.fitted[twins[0]] += self.fitted.pop(later)
                del self.terms[later]

    def tamed_loss(self, number: int, trials: Sequence[Trial]) -> float:
        """With these in the term's place. A few wild rows would otherwise decide between them."""
        limit = CLIP * self.residuals[:, -len(self.weights) :].std()
        left = self.residuals + self.fitted[number] - sum(trial.fitted for trial in trials)
        return self.loss(left.clip(-limit, limit))

    def renew(self, number: int, trial: Trial) -> None:
        change = trial.fitted - self.fitted[number]
        change *= self.best_share(change)
        self.terms[number] = trial.term
        self.fitted[number] = self.fitted[number] + change
        self.residuals = self.residuals - change

    def split(self, number: int, broad: Trial, sharp: Trial) -> None:
        """Put the two in the term's place, if the sharp one adds enough and is unlike the other."""
        before = self.tamed_loss(number, [broad])
        after = self.tamed_loss(number, [broad, sharp])
        if after < (1 - MIN_GAIN) * before and not are_alike(broad.term, sharp.term):
            self.residuals = self.residuals + self.fitted[number] - broad.fitted - sharp.fitted
            self.terms[number] = broad.term
            self.fitted[number] = broad.fitted
            self.terms.append(sharp.term)
            self.fitted.append(sharp.fitted)

    def gains(self) -> np.ndarray:
        """By what share of itself the loss would rise without each term."""
        losses = np.array([self.loss(self.residuals + fitted) for fitted in self.fitted])
        return losses / max(self.loss(self.residuals), 1e-30) - 1


class _Wanted(NamedTuple):
    """Terms to try, and the number of the one that they would replace, if any."""

    terms: list[LeafTerm] | Proposal
    number: int | None = None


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

    def seconds_left(self, until: float = 1.0) -> float:
        """Until this share of the time has gone."""
        return self.began + until * self.search.seconds - time.monotonic()

    def run(self, wanted: Sequence[_Wanted], rate: float, seconds: float) -> list[list[Trial]]:
        """One round, with a job for each of the `wanted`."""
        search = self.search
        found = self.found
        seed = int(self.rng.integers(2**31))
        n_rows = found.residuals.shape[1] - len(found.weights)
        max_rows = n_rows if search.is_brief else 2 * n_rows
        training = Training(TRAINING_SHARE * seconds, max_rows, rate, seed)

        parcels = {}
        for number in dict.fromkeys(each.number for each in wanted):
            targets = found.residuals if number is None else found.residuals + found.fitted[number]
            name = f"targets-{seed}-{number}.npz"
            parcels[number] = Parcel.put({"targets": targets[:, :n_rows]}, search.folder, name)
        jobs = [TermJob(terms, parcels[number], training) for terms, number in wanted]
        run_job = partial(try_terms, self.pool, search.engine, seed)
        results = map_tasks(run_job, jobs, "terms", here=False)
        for parcel in parcels.values():
            parcel.discard()
        self.slownesses += [trial.slowness for trials in results for trial in trials]
        return results

    def propose(self, first: Sequence[LeafTerm]) -> None:
        """Try the `first` terms and then, while that gains, those that screening proposes."""
        search = self.search
        terms = self.found.terms
        max_terms = self._max_terms()
        seconds = PROPOSING_END * search.seconds / math.ceil(max_terms / search.lanes)
        waiting = list(first)
        rejected: frozenset[tuple[int, ...]] = frozenset()
        patience = PATIENCE
        while waiting or patience:
            n_before = len(terms)
            if n_before >= max_terms or self.seconds_left(PROPOSING_END) <= 0:
                break
            count = min(search.lanes, max_terms - n_before)
            wanted = [_Wanted([term]) for term in waiting[:count]]
            waiting = waiting[count:]
            wanted += [_Wanted(Proposal(rank, rejected)) for rank in range(count - len(wanted))]
            trials = list(chain.from_iterable(self.run(wanted, FIRST_RATE, seconds)))
            for trial in trials:
                self.found.add(trial)
            self.found.merge_twins()
            kept = {id(term) for term in terms}
            rejected |= {trial.group for trial in trials if id(trial.term) not in kept}
            patience = PATIENCE if len(terms) > n_before else max(patience - 1, 0)

    def _max_terms(self) -> int:
        if self.search.is_brief:
            return FEW_TERMS
        affordable = self.search.lanes * self.search.seconds / TERM_SECONDS
        return int(np.clip(affordable, FEW_TERMS, MAX_TERMS))

    def renew(self) -> None:
        """Train each term again, in both shapes, on what the others leave."""
        found = self.found
        n_terms = len(found.terms)
        terms_a_round = max(1, self.search.lanes // 2)
        n_turns = math.ceil(n_terms / terms_a_round) * math.ceil(2 / self.search.lanes)
        seconds = self.seconds_left(RENEWING_END) / max(n_turns, 1)
        for first in range(0, n_terms, terms_a_round):
            if self.seconds_left(RENEWING_END) <= 0:
                break
            numbers = range(first, min(first + terms_a_round, n_terms))
            wanted = []
            for c in numbers:
                wanted.append(_Wanted([found.terms[c]], c))
                wanted.append(_Wanted([in_other_shape(found.terms[c])], c))
            results = self.run(wanted, LATER_RATE, seconds)
            for c, same, other in zip(numbers, results[::2], results[1::2], strict=True):
                (best,) = min(same, other, key=partial(found.tamed_loss, c))
                found.renew(c, best)
        found.merge_twins()

    def split(self) -> None:
        """Try the most useful terms as two each.

        A finer effect of the same features hides in a term's residuals, so no proposal finds it.
        """
        found = self.found
        if not found.terms or self.seconds_left() <= 0:
            return
        numbers = np.argsort(-found.gains())[: min(self.search.lanes, MAX_SPLIT)].tolist()
        wanted = [_Wanted(in_two(found.terms[c]), c) for c in numbers]
        results = self.run(wanted, FIRST_RATE, self.seconds_left())
        for c, (broad, sharp) in zip(numbers, results, strict=True):
            found.split(c, broad, sharp)


def find_terms(
    pool: Arrays, residuals: np.ndarray, first: Sequence[LeafTerm], search: Search
) -> Found:
    """For residuals of shape (targets, rows) at the pool's rows, trying the `first` terms first.

    The pool has "X", a "ranking" of its columns and, if rows differ in weight, "weights".
    """
    n = len(pool["X"])
    weights = pool.get("weights", np.ones(n, np.float32))
    found = _Terms(residuals, weights[-int(np.clip(VALIDATION_SHARE * n, 1, MAX_VALIDATED)) :])
    # Compiling, in the first fit after an installation, would otherwise use up the search's time.
    map_tasks(get_ready, [search.engine] * search.lanes, "ready", here=False)
    searching = _Searching(search, Parcel.put(pool, search.folder, "pool.npz"), found)
    searching.propose(first)
    for _ in range(1 if search.is_brief else RENEWALS):
        searching.renew()
    searching.split()
    found.terms = list(map(without_idle_columns, found.terms))
    searching.pool.discard()
    gains = found.gains()
    order = np.argsort(-gains)
    loss_share = found.loss(found.residuals) / (found.loss(residuals) or 1)
    slowness = float(np.median(searching.slownesses))
    return Found([found.terms[i] for i in order], gains[order], loss_share, slowness)

"""The stage of a budgeted fit that finds the terms of a few columns, on a pool of random rows."""

from __future__ import annotations

import logging

import numpy as np

from krr_dask.cluster.client import current_client
from krr_dask.fitting.budgeted import schedule
from krr_dask.fitting.budgeted.leaf_features import guide
from krr_dask.fitting.budgeted.run import Run
from krr_dask.kernels.kernel import terms_of
from krr_dask.learning.correction_terms import MAX_COLUMNS, ROUGH
from krr_dask.learning.term_search import Found, Search, find_terms
from krr_dask.parts.backfit import relative_weights
from krr_dask.parts.trees import LeafTerm
from krr_dask.storage.parcels import MissingParcel

logger = logging.getLogger("krr_dask")

POOL_SHARE = 0.07  # of the work, at most, for the pool's residuals
MIN_POOL = 2**14
MAX_POOL = 2**20
POOL_ENTRIES = 2**24
OWN_POOL_FACTOR = 220  # times the root of the rows, under a budget that the fit has set itself
POOL_ENTRIES_A_SECOND = 2**20  # of the whole budget
READING_SHARE = 0.25  # of the search's time, at most, for more rows than the survey drew
MIN_SCALE = 0.05  # from which training can still bring a column into use
MAX_LANES = 6  # more would find the same effects side by side
UNTIMED_LANES = 2  # fixed, so that a budget of passes gives the same model on any machine


def _first_terms(run: Run) -> list[LeafTerm]:
    """Where the search starts: the kernel's own terms, each on its few most telling columns."""
    features = run.order.term_features
    terms = []
    for term in terms_of(guide(run.fit.chosen)):
        rates = term.rates[features.columns] * features.widths
        if term.weight and rates.any():
            columns = np.sort(np.argsort(-rates)[:MAX_COLUMNS])
            terms.append(LeafTerm(ROUGH, columns, rates[columns].clip(MIN_SCALE), 1.0))
    return terms


def _pool_size(run: Run, wanted: float) -> int:
    by_work = POOL_SHARE * run.budget.work / run.n_landmarks
    entries = min(POOL_ENTRIES, POOL_ENTRIES_A_SECOND * run.budget.seconds)
    most = min(MAX_POOL, entries / len(run.order.term_features.columns), by_work)
    if run.fit.read_seconds > READING_SHARE * schedule.SEARCH_SHARE * run.budget.seconds:
        wanted = min(wanted, run.order.n_at_hand - run.n_landmarks)
    return int(max(min(max(wanted, MIN_POOL), most), run.thresholds.min_corrected_rows))


def search_terms(run: Run) -> Found | None:
    """Only a kernel that was learned is ours to add terms to."""
    first = _first_terms(run) if run.fit.chosen.has_learned_scales else []
    if not first:
        return None
    features = run.order.term_features
    budget = run.budget
    seconds = schedule.SEARCH_SHARE * budget.seconds
    wanted = schedule.SEARCHED_ROWS_A_SECOND * seconds if budget.is_timed else 0
    if is_brief := run.fit.plan.own_passes is not None:
        wanted = min(OWN_POOL_FACTOR * run.order.n_free**0.5, run.order.n_free)
    size = _pool_size(run, wanted)
    # A landmark's residual is too small, so those are left out if there are enough others.
    rows = run.working_rows(run.order.leading(run.n_landmarks + size)[-size:])
    residuals = rows.y.T.astype(np.float32, order="C")
    budget.entries_spent += len(rows) * run.n_landmarks
    weights = relative_weights(rows.weights)
    kernel = guide(run.fit.chosen)
    rates = np.max([term.rates for term in terms_of(kernel)], axis=0)
    pool = {
        "X": features(rows.X),
        "ranking": np.argsort(-rates[features.columns] * features.widths),
    }
    if np.ptp(weights):
        pool["weights"] = weights
    lanes = min(budget.lanes, MAX_LANES) if budget.is_timed else UNTIMED_LANES
    folder = run.scratch.folder if current_client() else None
    search = Search(
        run.fit.controls.engine,
        lanes,
        seconds,
        run.fit.controls.seed,
        folder,
        is_brief,
    )
    try:
        found = find_terms(pool, residuals, first, search)
    except MissingParcel:
        logger.info("A worker can't read %s, so the driver hands it on.", folder)
        seconds = schedule.SEARCH_SHARE * budget.seconds
        found = find_terms(pool, residuals, first, search._replace(seconds=seconds, folder=None))
    logger.info("%d terms leave %.3g of that, on a sample.", len(found.terms), found.loss_share)
    return found if found.terms else None

"""Finding the few targets that lie so far from all others that they must be mistakes.

Large targets that occur in similar rows are no mistakes: they predict each other.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from krr_dask.cluster.client import map_tasks
from krr_dask.data.chunks import Chunk, to_numpy
from krr_dask.data.survey import SAMPLE_ROWS, Survey
from krr_dask.sparse_rows import Rows, dense

MIN_ROWS = 50
TAIL = 0.005  # of the rows, at most
GAP = 20  # times as far from the median as the next value. Even heavy tails seldom have one.
MAX_WILD = 4096
MIN_VARIED = 20  # rows off the median, below which the others say too little
MAX_COMPARED = 32  # other large targets, with whose rows each one's is compared
COINCIDENCE = 0.05  # the chance, at most, that a mistake's row is so like theirs


class WildTargets(NamedTuple):
    """From the farthest on."""

    rows: np.ndarray
    values: np.ndarray


def _farthest(centre: np.ndarray, units: np.ndarray, chunk: Chunk) -> np.ndarray:
    """For those beyond the usual range: the distance, the row's number and its value."""
    y = to_numpy(chunk.y.read()).astype(np.float64)
    distances = np.abs(y - centre) / units
    if chunk.weight is not None:
        distances[to_numpy(chunk.weight.read())[:, 0] <= 0] = 0
    rows = np.flatnonzero((distances > 1).any(axis=1))
    at = rows, distances[rows].argmax(axis=1)
    return np.c_[distances[at], rows + chunk.X.start, y[at]][np.argsort(-distances[at])[:MAX_WILD]]


def _far_out(data: Survey) -> WildTargets | None:
    """The targets are read again only if their extremes allow some."""
    if len(y := data.drawn.y.astype(np.float64)) < MIN_ROWS:
        return None
    centre = np.median(y, axis=0)
    units = np.quantile(np.abs(y - centre), 1 - TAIL, axis=0, method="lower")
    units[(units == 0) | ((y != centre).sum(axis=0) < MIN_VARIED)] = np.inf
    if (np.maximum(data.y.high - centre, centre - data.y.low) <= GAP * units).all():
        return None
    job = partial(_farthest, centre, units)
    here = data.chunks[0].y.is_held
    found = np.concatenate(map_tasks(job, data.chunks, "targets", here=here))
    found = found[np.argsort(-found[:, 0], kind="stable")]
    distances = np.r_[found[:, 0], 1.0][:MAX_WILD]
    if not len(gaps := np.flatnonzero(distances[:-1] > GAP * distances[1:])):
        return None
    return WildTargets(found[: gaps[-1] + 1, 1].astype(int), found[: gaps[-1] + 1, 2])


def _features_at(rows: np.ndarray, chunk: Chunk) -> Rows:
    first, last = rows.searchsorted([chunk.X.start, chunk.X.stop])
    return to_numpy(chunk.X.read()[rows[first:last] - chunk.X.start])


def _is_supported(X: Rows, sample: Rows) -> np.ndarray:
    """Whether each of these rows lies, in some feature, closer to the others than chance allows.

    The distance is the share of the sample that lies between two values. For unrelated rows it
    is at least as large as a uniform number, so its order statistics have known tails.
    """
    from scipy.special import betainc

    n_others = min(len(X) - 1, MAX_COMPARED)
    others = (np.arange(len(X))[:, None] + np.arange(1, n_others + 1)) % len(X)
    ranks = np.arange(1, n_others + 1)
    columns = np.flatnonzero((X.min(0) < sample.max(0)) | (X.max(0) > sample.min(0)))  # that vary
    chances = np.ones(len(X))
    for column in columns:
        values = dense(X.take([column], 1))[:, 0]
        usual = np.sort(dense(sample.take([column], 1))[:, 0])
        first, last = usual.searchsorted(values, "left"), usual.searchsorted(values, "right")
        between = np.maximum(last[:, None], last[others]) - np.minimum(
            first[:, None], first[others]
        )
        shares = np.sort(between + 1, axis=1) / (len(usual) + 1)
        # Either side of a value is as near as the other.
        tails = betainc(ranks, n_others + 1 - ranks, np.minimum(2 * shares, 1))
        chances = np.minimum(chances, tails.min(axis=1, initial=1))
    return np.asarray(chances * max(len(columns), 1) * n_others < COINCIDENCE)


def wild_targets(data: Survey) -> WildTargets | None:
    """Those far out that no similar row supports."""
    far = _far_out(data)
    if far is None or len(far.rows) == 1:
        return far
    ascending = np.sort(far.rows)
    chunks = [c for c in data.chunks if np.diff(ascending.searchsorted([c.X.start, c.X.stop]))[0]]
    job = partial(_features_at, ascending)
    here = data.chunks[0].X.is_held
    X = np.concatenate(map_tasks(job, chunks, "targets", here=here))
    # In the order of their targets, so that each is compared with those of about its size.
    by_target = far.values.argsort(kind="stable")
    X = X[ascending.searchsorted(far.rows[by_target])]
    is_lone = np.empty(len(X), bool)
    is_lone[by_target] = ~_is_supported(X, data.drawn.X[:SAMPLE_ROWS])
    return WildTargets(far.rows[is_lone], far.values[is_lone]) if is_lone.any() else None

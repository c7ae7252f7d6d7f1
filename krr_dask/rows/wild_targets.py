"""Finding the few targets that lie so far from all others that they must be mistakes."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from krr_dask.cluster.client import map_tasks
from krr_dask.rows.chunks import Chunk, to_numpy
from krr_dask.rows.survey import Survey

LEAST_ROWS = 50
TAIL = 0.005  # of the rows, at most
GAP = 20  # times as far from the median as the next value. Even heavy tails seldom have one.
MOST_WILD = 4096
LEAST_VARIED = 20  # rows off the median, below which the others say too little


class WildTargets(NamedTuple):
    """From the farthest on."""

    rows: np.ndarray
    values: np.ndarray


def _farthest(centre: np.ndarray, units: np.ndarray, chunk: Chunk) -> np.ndarray:
    """For those beyond the usual range: the distance, the row's number and its value."""
    y = to_numpy(chunk.y.read()).astype(np.float64)
    distances = np.abs(y - centre) / units
    if chunk.weight is not None:
        distances *= to_numpy(chunk.weight.read()) > 0
    rows = np.flatnonzero((distances > 1).any(axis=1))
    at = rows, distances[rows].argmax(axis=1)
    return np.c_[distances[at], rows + chunk.X.start, y[at]][np.argsort(-distances[at])[:MOST_WILD]]


def wild_targets(data: Survey) -> WildTargets | None:
    """The targets are read again only if their extremes allow some."""
    if len(y := data.drawn.y.astype(np.float64)) < LEAST_ROWS:
        return None
    centre = np.median(y, axis=0)
    units = np.quantile(np.abs(y - centre), 1 - TAIL, axis=0, method="lower")
    units[(units == 0) | ((y != centre).sum(axis=0) < LEAST_VARIED)] = np.inf
    if (np.maximum(data.y.high - centre, centre - data.y.low) <= GAP * units).all():
        return None
    job, here = partial(_farthest, centre, units), data.chunks[0].y.is_held
    found = np.concatenate(map_tasks(job, data.chunks, "targets", here=here))
    found = found[np.argsort(-found[:, 0], kind="stable")]
    distances = np.r_[found[:, 0], 1.0][:MOST_WILD]
    if not len(gaps := np.flatnonzero(distances[:-1] > GAP * distances[1:])):
        return None
    return WildTargets(found[: gaps[-1] + 1, 1].astype(int), found[: gaps[-1] + 1, 2])

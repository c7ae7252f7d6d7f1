"""Drawing the blocks that a kernel is learned on. They must be as dense as the data."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from krr_dask.cluster.client import map_tasks
from krr_dask.learning.objective import Neighbourhood
from krr_dask.learning.units import Units
from krr_dask.model.neighbours import nearest
from krr_dask.rows.chunks import Chunk, runs, to_numpy
from krr_dask.rows.sample import Sample, read_run

NEAR_SHARE = 0.8  # the uniform rest shows the kernel the large scales
SCANNED_BYTES = 2**26  # by one task
SLAB_ROWS = 2**13


def _points(X: np.ndarray, metric: np.ndarray) -> np.ndarray:
    metric = metric.astype(np.float32)
    return np.asarray(X @ metric if metric.ndim == 2 else X * metric)


def _with_uniform(near: Sample, pool: Sample, size: int, rng: np.random.Generator) -> Neighbourhood:
    others = rng.choice(len(pool), min(size - len(near), len(pool)), replace=False)
    others = others[~np.isin(pool.rows[others], near.rows)]
    return Neighbourhood(Sample.join([near, pool[others]]), len(near))


def from_pool(
    pool: Sample, metrics: Sequence[np.ndarray], count: int, size: int, rng: np.random.Generator
) -> list[Neighbourhood]:
    """Blocks around random rows of the pool, in each of the metrics by turns."""
    if len(pool) <= size:
        return [Neighbourhood(pool, len(pool))] * count
    anchors, members = rng.integers(len(pool), size=count), np.empty(count, object)
    for c, metric in enumerate(metrics[:count]):
        points, turn = _points(pool.X, metric), range(c, count, len(metrics))
        found = nearest(points, points[anchors[turn]], int(NEAR_SHARE * size))
        for i, rows in zip(turn, found.rows, strict=True):
            members[i] = rows
    return [_with_uniform(pool[rows], pool, size, rng) for rows in members]


def _scan(
    units: Units,
    searches: Sequence[tuple[np.ndarray, np.ndarray, np.ndarray]],
    held_out: np.ndarray,
    chunks: Sequence[Chunk],
) -> list[Sample]:
    """For each metric, anchor and squared radius, these chunks' rows within it."""
    X, y, weights = read_run(chunks)
    start, X = chunks[0].X.start, to_numpy(X)
    is_usable = weights > 0
    is_usable[held_out[(held_out >= start) & (held_out < start + len(X))] - start] = False
    hits: list[list[np.ndarray]] = [[] for _ in searches]
    for first in range(0, len(X), SLAB_ROWS):
        features = units.features(X[first : first + SLAB_ROWS])
        for found, (metric, anchors, radii) in zip(hits, searches, strict=True):
            points = _points(features, metric)
            points = np.c_[points, np.einsum("ij,ij->i", points, points)]
            planes = np.c_[-2 * anchors, np.ones(len(anchors), np.float32)]
            slack = radii - np.einsum("ij,ij->i", anchors, anchors)
            places = np.flatnonzero(planes @ points.T <= slack[:, None])
            found.append(np.array(np.divmod(places, len(points))) + np.array([[0], [first]]))
    blocks = []
    for found, (_, anchors, _) in zip(hits, searches, strict=True):
        anchor, rows = np.hstack(found)
        order = anchor.argsort(kind="stable")
        for own in np.split(rows[order], anchor[order].searchsorted(range(1, len(anchors)))):
            own = own[is_usable[own]]
            own = own[:: len(own) // 2048 + 1]  # of rows that repeat, a few will do
            blocks.append(units.apply(Sample.of(start, X, y, weights, own)))
    return blocks


def from_all_rows(
    chunks: Sequence[Chunk],
    units: Units,
    held_out: np.ndarray,
    pool: Sample,
    metrics: Sequence[np.ndarray],
    count: int,
    size: int,
    rng: np.random.Generator,
) -> list[Neighbourhood]:
    """As `from_pool`, but with neighbours among all the rows, found in one read on the workers."""
    n_near, searches = int(NEAR_SHARE * size), []
    # The pool is a known share of the rows, so it tells how far each search must reach.
    rank = int(4 + 1.3 * n_near * len(pool) / chunks[-1].X.stop)
    for metric in metrics:
        points = _points(pool.X, metric)
        anchors = points[rng.integers(len(pool), size=-(-count // len(metrics)))]
        radii = nearest(points, anchors, rank).distances[:, -1]
        searches.append((metric, anchors, radii + 1e-6 * (1 + (anchors**2).sum(axis=1))))
    groups = runs(chunks, lambda chunk: chunk.X.nbytes, SCANNED_BYTES)
    scan = partial(_scan, units, searches, held_out)
    parts = iter(zip(*map_tasks(scan, groups, "learn", here=chunks[0].X.is_held), strict=True))
    blocks = []
    for metric, anchors, _ in searches:
        for anchor in anchors:
            found = Sample.join(next(parts))
            found = found[rng.permutation(len(found))]  # so that ties favour no part of the data
            order = ((_points(found.X, metric) - anchor) ** 2).sum(axis=1).argsort(kind="stable")
            if len(found):
                blocks.append(_with_uniform(found[order[:n_near]], pool, size, rng))
    return [blocks[i] for i in rng.permutation(len(blocks))]

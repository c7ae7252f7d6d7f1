"""Drawing the blocks that a kernel is learned on. Most must be as dense as the data."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from krr_dask.cluster.client import map_tasks
from krr_dask.data.chunks import Chunk, runs, to_numpy
from krr_dask.data.sample import Sample, read_run
from krr_dask.learning.gradient import Block
from krr_dask.learning.neighbourhoods import Neighbourhood, SplitBlocks, around, random_level
from krr_dask.learning.units import Units
from krr_dask.parts.neighbours.index import nearest

NEAR_SHARE = 0.8  # the uniform rest shows the kernel the large scales
SCANNED_BYTES = 2**26  # by one task
PROBES = 64  # rows, from which usual distances are measured
SLAB_ROWS = 2**13
REACH = 1.3  # times the rows that a block needs, since a radius is only an estimate
MAX_IN_BALL = 2048  # from one task: of rows that repeat, a few will do


def _points(X: np.ndarray, metric: np.ndarray) -> np.ndarray:
    metric = metric.astype(np.float32)
    return np.asarray(X @ metric if metric.ndim == 2 else X * metric)


def _with_uniform(near: Sample, pool: Sample, size: int, rng: np.random.Generator) -> Block:
    others = rng.choice(len(pool), min(size - len(near), len(pool)), replace=False)
    others = others[~np.isin(pool.rows[others], near.rows)]
    return Block(Sample.join([near, pool[others]]), len(near))


def from_pool(
    pool: Sample, metrics: Sequence[np.ndarray], count: int, size: int, rng: np.random.Generator
) -> list[Block]:
    """Blocks around random rows of the pool, in each of the metrics by turns."""
    if len(pool) <= size:
        return [Block(pool, len(pool))] * count
    anchors, members = rng.integers(len(pool), size=count), np.empty(count, object)
    for c, metric in enumerate(metrics[:count]):
        points, turn = _points(pool.X, metric), range(c, count, len(metrics))
        found = nearest(points, points[anchors[turn]], int(NEAR_SHARE * size))
        for i, rows in zip(turn, found.rows, strict=True):
            members[i] = rows
    return [_with_uniform(pool[rows], pool, size, rng) for rows in members]


def _drawn(
    pool: Sample,
    metrics: Sequence[np.ndarray],
    count: int,
    choose: Callable[[np.ndarray], Neighbourhood],
    rng: np.random.Generator,
) -> list[Block]:
    """`choose` takes the squared distances from a random row, in each of the metrics by turns."""
    blocks = []
    for c, metric in enumerate(metrics):
        points = _points(pool.X, metric)
        norms = np.einsum("ij,ij->i", points, points)
        for anchor in points[rng.integers(len(pool), size=len(range(c, count, len(metrics))))]:
            own = choose(norms - points @ (2 * anchor) + anchor @ anchor)
            blocks.append(Block(pool[own.rows], own.n_near, own.folds))
    return [blocks[k] for k in rng.permutation(count)]


def at_all_densities(
    pool: Sample, metrics: Sequence[np.ndarray], count: int, size: int, rng: np.random.Generator
) -> list[Block]:
    """As `from_pool`, but most are thinned from more rows, so that they show larger scales."""
    n_near = int(NEAR_SHARE * size)

    def choose(distances: np.ndarray) -> Neighbourhood:
        return around(distances, n_near, size, random_level(len(pool), n_near, rng), rng)

    return _drawn(pool, metrics, count, choose, rng)


def across(
    split_blocks: SplitBlocks,
    pool: Sample,
    metrics: Sequence[np.ndarray],
    count: int,
    size: int,
    rng: np.random.Generator,
) -> list[Block]:
    """As `from_pool`, but each spans several groups or periods."""
    choose = partial(split_blocks.around, n_near=int(NEAR_SHARE * size), size=size, rng=rng)
    return _drawn(pool, metrics, count, choose, rng)


def extent(pool: Sample, metric: np.ndarray, size: int) -> tuple[float, float]:
    """In this metric, the usual distance between two rows, and the usual radius of a block."""
    points = _points(pool.X, metric)
    anchors = points[:PROBES]
    radii = nearest(points, anchors, int(NEAR_SHARE * size)).distances[:, -1].clip(0) ** 0.5
    apart = np.linalg.norm(anchors - np.roll(anchors, 1, axis=0), axis=1)
    return float(np.median(apart)), float(np.median(radii))


class _Search(NamedTuple):
    """Balls in one metric."""

    metric: np.ndarray
    anchors: np.ndarray  # (balls, directions): their centres, as points
    radii: np.ndarray  # squared

    def hits(self, features: np.ndarray) -> np.ndarray:
        """Each pair of a ball and a row within it, with shape (2, pairs)."""
        points = _points(features, self.metric)
        # ‖p − a‖² ≤ r is linear in (p, ‖p‖²), so one product tests every pair.
        points = np.c_[points, np.einsum("ij,ij->i", points, points)]
        planes = np.c_[-2 * self.anchors, np.ones(len(self.anchors), np.float32)]
        slack = self.radii - np.einsum("ij,ij->i", self.anchors, self.anchors)
        return np.array(np.divmod(np.flatnonzero(planes @ points.T <= slack[:, None]), len(points)))


def _scan(
    units: Units, searches: Sequence[_Search], held_out: np.ndarray, chunks: Sequence[Chunk]
) -> list[Sample]:
    """For each ball of each search, these chunks' rows within it."""
    X, y, weights = read_run(chunks)
    start, X = chunks[0].X.start, to_numpy(X)
    is_usable = weights > 0
    is_usable[held_out[(held_out >= start) & (held_out < start + len(X))] - start] = False
    hits: list[list[np.ndarray]] = [[] for _ in searches]
    for first in range(0, len(X), SLAB_ROWS):
        features = units.features(X[first : first + SLAB_ROWS])
        for found, search in zip(hits, searches, strict=True):
            found.append(search.hits(features) + np.array([[0], [first]]))
    blocks = []
    for found, search in zip(hits, searches, strict=True):
        ball, rows = np.hstack(found)
        order = ball.argsort(kind="stable")
        for own in np.split(rows[order], ball[order].searchsorted(range(1, len(search.anchors)))):
            own = own[is_usable[own]]
            own = own[:: len(own) // MAX_IN_BALL + 1]
            blocks.append(units.apply(Sample.of(start, X, y, weights, own)))
    return blocks


@dataclass(frozen=True)
class AllRows:
    """The whole data, of which the `pool` is a sample. The rows `held_out` are never drawn."""

    chunks: Sequence[Chunk]
    units: Units
    held_out: np.ndarray
    pool: Sample

    def draw(
        self, metrics: Sequence[np.ndarray], count: int, size: int, rng: np.random.Generator
    ) -> list[Block]:
        """As `from_pool`, but with neighbours among all the rows, from one read on the workers."""
        n_near, pool, searches = int(NEAR_SHARE * size), self.pool, []
        # The pool is a known share of the rows, so it tells how far each search must reach.
        rank = int(4 + REACH * n_near * len(pool) / self.chunks[-1].X.stop)
        for metric in metrics:
            points = _points(pool.X, metric)
            anchors = points[rng.integers(len(pool), size=-(-count // len(metrics)))]
            radii = nearest(points, anchors, rank).distances[:, -1]
            rounding = 1e-6 * (1 + (anchors**2).sum(axis=1))
            searches.append(_Search(metric, anchors, radii + rounding))
        groups = runs(self.chunks, lambda chunk: chunk.X.nbytes, SCANNED_BYTES)
        scan = partial(_scan, self.units, searches, self.held_out)
        scanned = map_tasks(scan, groups, "learn", here=self.chunks[0].X.is_held)
        balls, blocks = iter(zip(*scanned, strict=True)), []
        for metric, anchors, _ in searches:
            for anchor in anchors:
                found = Sample.join(next(balls))
                found = found[
                    rng.permutation(len(found))
                ]  # so that ties favour no part of the data
                distances = ((_points(found.X, metric) - anchor) ** 2).sum(axis=1)
                if len(found):
                    near = found[distances.argsort(kind="stable")[:n_near]]
                    blocks.append(_with_uniform(near, pool, size, rng))
        return [blocks[i] for i in rng.permutation(len(blocks))]

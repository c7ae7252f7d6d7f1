"""One read of the training data: its checks, statistics, checksums and a sample of rows."""

from __future__ import annotations

import math
import time
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce

import numpy as np

from krr_dask.arrays import Eager, array_module
from krr_dask.cluster.client import map_tasks
from krr_dask.data.chunks import Chunk, as_rows, check_finite, to_numpy
from krr_dask.data.hashing import checksum, row_hashes
from krr_dask.data.row_split import RowSplit
from krr_dask.data.sample import Sample, first_of, held_out_count, offer
from krr_dask.sparse_rows import SparseRows, row_width

SAMPLE_ROWS = 1024
PACED_CHUNKS = 4
SLAB_ENTRIES = 2**18


@dataclass(frozen=True, eq=False)
class Moments:
    """Weighted column statistics, over the rows whose weight is positive."""

    weight: float
    mean: np.ndarray
    variance: np.ndarray
    low: np.ndarray
    high: np.ndarray

    @classmethod
    def of(cls, values: Eager, weights: Eager) -> Moments:
        if isinstance(values, SparseRows):
            return cls._of_sparse(values, weights)
        xp = array_module(values)
        values = values.astype(np.float64)
        low = values.min(axis=0)
        high = values.max(axis=0)
        total = float(weights.sum())
        shares = xp.asarray(weights) / total
        mean = xp.einsum("i,ij->j", shares, values).clip(low, high)
        values -= mean
        with np.errstate(over="ignore"):
            variance = xp.einsum("i,ij,ij->j", shares, values, values)
        return cls(total, *map(to_numpy, (mean, variance, low, high)))

    @classmethod
    def _of_sparse(cls, rows: SparseRows, weights: np.ndarray) -> Moments:
        low = rows.min(0)
        high = rows.max(0)
        total = float(weights.sum())
        columns = rows.csr.indices
        values = rows.csr.data
        shares = weights[rows.owners] / total
        sums = partial(np.bincount, columns, minlength=rows.shape[1])
        mean = sums(shares * values).clip(low, high)
        zeros = np.where(sums() < len(rows), 1 - sums(shares), 0).clip(0)  # their share
        with np.errstate(over="ignore", invalid="ignore"):
            variance = sums(shares * (values - mean[columns]) ** 2) + zeros * mean**2
        return cls(total, mean, variance, low, high)

    def __add__(self, other: Moments) -> Moments:
        share = other.weight / (self.weight + other.weight)
        gap = other.mean - self.mean
        with np.errstate(over="ignore", invalid="ignore"):
            variance = (1 - share) * (self.variance + share * gap**2) + share * other.variance
        low, high = np.minimum(self.low, other.low), np.maximum(self.high, other.high)
        return Moments(self.weight + other.weight, self.mean + share * gap, variance, low, high)

    @property
    def scale(self) -> np.ndarray:
        """The standard deviation, or 1 for a column that is constant but for rounding."""
        deviation = np.sqrt(self.variance)
        return np.where(deviation > 4 * np.finfo(float).eps * np.abs(self.mean), deviation, 1.0)


@dataclass(frozen=True, eq=False)
class _Summary:
    """One chunk's part of a survey."""

    checksums: list[int]
    sparse_width: int | None  # of X
    moments: list[Moments] | None  # of X, y and the weights; None if every weight is zero
    n_used: int
    offered: Sample

    def noted_in(self, chunk: Chunk) -> Chunk:
        pieces = replace(chunk.X, sparse_width=self.sparse_width), chunk.y, chunk.weight
        pairs = zip(filter(None, pieces), self.checksums, strict=True)
        return Chunk(*(replace(piece, checksum=value) for piece, value in pairs))


@dataclass(frozen=True, eq=False)
class Survey:
    """What one read of the training data found."""

    chunks: list[Chunk]  # now with checksums
    X: Moments
    y: Moments
    largest_weight: float
    n_used: int  # rows of positive weight
    seconds: float  # that the read took
    drawn: Sample  # the first rows in a random order
    fingerprints: dict[str, int]  # a hash of each array's values, whatever its chunks
    row_split: RowSplit | None = None  # of the drawn rows

    @property
    def sample(self) -> np.ndarray:
        """The rows of X that medians are taken from."""
        return self.drawn.X[:SAMPLE_ROWS].astype(np.float64)

    @property
    def n_rows(self) -> int:
        return self.chunks[-1].X.stop

    @property
    def n_held_out(self) -> int:
        """The leading rows of `drawn` that are kept from learning, to judge by."""
        return min(held_out_count(self.n_rows), len(self.drawn) // 5)


def _fingerprints(chunks: Sequence[Chunk]) -> dict[str, int]:
    totals: dict[str, int] = {}
    for chunk in chunks:
        for piece in filter(None, (chunk.X, chunk.y, chunk.weight)):
            totals[piece.name] = (totals.get(piece.name, 0) + (piece.checksum or 0)) % 2**64
    return totals


def _add(left: list[Moments], right: list[Moments]) -> list[Moments]:
    return [a + b for a, b in zip(left, right, strict=True)]


def check_weights(block: Eager, start: int) -> np.ndarray:
    """A block of sample weights as a float64 vector."""
    weights = to_numpy(as_rows(block, "sample_weight")).astype(np.float64)
    check_finite(weights, "sample_weight", start)
    if (weights < 0).any():
        row = int((weights < 0).argmax())
        raise ValueError(f"sample_weight is negative at row {start + row}: {weights[row, 0]:g}.")
    return weights[:, 0]


def _summarize(share: float, chunk: Chunk) -> _Summary:
    start = chunk.X.start
    X, y, *given = arrays = [piece.read() for piece in (chunk.X, chunk.y, chunk.weight) if piece]
    weights = check_weights(given[0], start) if given else np.ones(len(X))
    used = np.flatnonzero(weights > 0)
    step = max(1, max(SLAB_ENTRIES, X.shape[1]) // max(row_width(X), y.shape[1]))
    moments = None
    for rows in (used[i : i + step] for i in range(0, len(used), step)):
        of_slab = [Moments.of(a[rows], weights[rows]) for a in (X, y, weights[:, None])]
        moments = _add(moments, of_slab) if moments else of_slab
    offered = Sample.of(start, X, y, weights, offer(start, weights, share))
    checksums = [checksum(values, start) for values in arrays]
    return _Summary(checksums, chunk.X.measured(X).sparse_width, moments, len(used), offered)


def survey(
    chunks: Sequence[Chunk], sample_size: int = SAMPLE_ROWS, seconds: float = math.inf
) -> Survey:
    """Warns, as soon as it shows, if the read will take more than `seconds`."""
    size = max(sample_size, SAMPLE_ROWS)
    began = time.monotonic()
    here = chunks[0].X.is_held and chunks[0].y.is_held
    summarize = partial(_summarize, size / chunks[-1].X.stop)
    summaries: list[_Summary] = []
    # A first part shows the pace. It is large enough to keep every worker busy for a while.
    n_first = 0
    if seconds < math.inf and len(chunks) >= 4 * PACED_CHUNKS:
        n_first = max(PACED_CHUNKS, len(chunks) // 8)
        summaries += map_tasks(summarize, chunks[:n_first], "survey", here=here)
        if (needed := (time.monotonic() - began) * len(chunks) / n_first) > seconds:
            warnings.warn(
                f"Reading the data once will take about {needed:,.0f} s, which is more than "
                "max_time leaves. The fit will overrun, and solve few rows. Raise max_time, or "
                "add workers.",
                RuntimeWarning,
                stacklevel=6,
            )
    summaries += map_tasks(summarize, chunks[n_first:], "survey", here=here)
    moments = [summary.moments for summary in summaries if summary.moments]
    if not moments:
        raise ValueError("Sample weights must contain at least one non-zero number.")
    X, y, weights = reduce(_add, moments)
    if not np.isfinite(X.variance).all():
        column = int(np.isfinite(X.variance).argmin())
        raise ValueError(f"Column {column} of X has values too large to square. Rescale it.")
    checked = [summary.noted_in(chunk) for chunk, summary in zip(chunks, summaries, strict=True)]
    drawn = first_of([summary.offered for summary in summaries], size)
    return Survey(
        checked,
        X,
        y,
        float(weights.high[0]),
        sum(s.n_used for s in summaries),
        time.monotonic() - began,
        drawn,
        _fingerprints(checked),
    )


def median_distance(sample: np.ndarray, norm: int, units: np.ndarray | float = 1.0) -> float | None:
    """The median distance between the sample's distinct rows; None if it has only one."""
    from scipy.spatial.distance import pdist

    metric = "cityblock" if norm == 1 else "euclidean"
    if isinstance(sample, SparseRows):
        from sklearn.metrics import pairwise_distances

        distinct = sample[np.unique(row_hashes(sample), return_index=True)[1]]
        points = distinct.scaled(np.ones(sample.shape[1]) / units).csr
        points.indices, points.indptr = (
            each.astype(np.int32) for each in (points.indices, points.indptr)
        )
        distances = pairwise_distances(points, metric=metric)[np.triu_indices(len(distinct), 1)]
    else:
        distances = pdist(np.unique((sample - sample[0]) / units, axis=0), metric)
    distances = distances[distances > 0]
    return float(np.median(distances)) if len(distances) else None

"""Sorting pairs of boxes, level by level: skipped, expanded, summed point by point, or halved."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from krr_dask.engines.multipole.boxes import Boxes, Cube, Sorted
from krr_dask.engines.multipole.expansions import Separation
from krr_dask.kernels import Shape

ENTRY_COST = 16  # entries of an expansion's matrix that take as long as one of the kernel
HALVING_COST = 60  # kernel entries for each point of a pair: about what all the levels below take
MIN_HALVED = {1: 600, 2: 2_500, 3: 40_000}  # kernel entries of a pair, by the dimensions


class Near(NamedTuple):
    """For each target box, the spans of source points that are summed one by one."""

    boxes: np.ndarray  # (boxes, 2): spans of the targets
    firsts: np.ndarray  # where each one's sources begin
    sources: np.ndarray  # (pairs, 2)


class Expansions(NamedTuple):
    """For each offset between boxes, its T and its M. Offsets of the same shape share the M."""

    degrees: np.ndarray  # (T, 3), of all the offsets
    bounds: np.ndarray  # (offsets, 3): its span of `members` and `signs`, and where its M begins
    members: np.ndarray
    signs: np.ndarray
    matrices: np.ndarray  # flat


class Far(NamedTuple):
    """For each target box, the source boxes that reach it through an expansion."""

    half_width: float
    targets: np.ndarray  # (boxes, 2): spans
    target_centres: np.ndarray
    sources: np.ndarray
    source_centres: np.ndarray
    firsts: np.ndarray
    pairs: np.ndarray  # (pairs, 2): the source box, and the number of its offset
    expansions: Expansions


def _unique_rows(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of small whole numbers."""
    low = rows.min(axis=0)
    sizes = rows.max(axis=0) - low + 1
    keys = np.ravel_multi_index(tuple((rows - low).T), sizes)
    is_present = np.bincount(keys) > 0
    different = np.transpose(np.unravel_index(np.flatnonzero(is_present), sizes)) + low
    return different, (is_present.cumsum() - 1)[keys]


class _Offsets:
    """Those of one level's pairs. Turned and mirrored, they are of only a few kinds."""

    def __init__(self, shape: Shape, width: float, offsets: np.ndarray, error: float) -> None:
        self._offsets, self.numbers = _unique_rows(offsets)
        kinds, self._kinds = _unique_rows(np.sort(np.abs(self._offsets), axis=1))
        self._separations = [Separation(shape, width, kind) for kind in kinds]
        self._degrees = [separation.degrees(error) for separation in self._separations]
        sizes = np.array([np.inf if each is None else len(each) for each in self._degrees])
        self.sizes = sizes[self._kinds][self.numbers]  # of each pair's expansion

    def expansions(self, used: np.ndarray) -> Expansions:
        starts = {}
        matrices: list[np.ndarray] = []
        degrees = []
        signs = []
        bounds = [(0, 0, 0)]
        for offset, kind in zip(self._offsets[used], self._kinds[used], strict=True):
            of_kind = self._degrees[kind]
            assert of_kind is not None
            if kind not in starts:
                starts[kind] = sum(map(len, matrices))
                matrices.append(self._separations[kind].matrix(of_kind).ravel())
            degrees.append(of_kind[:, np.abs(offset).argsort().argsort()])
            signs.append((-1.0) ** (degrees[-1] @ (offset < 0)))
            bounds.append((bounds[-1][1], bounds[-1][1] + len(of_kind), starts[kind]))
        different, members = _unique_rows(np.concatenate(degrees))
        padded = np.ascontiguousarray(np.pad(different, [(0, 0), (0, 3 - different.shape[1])]))
        return Expansions(
            padded, np.array(bounds[1:]), members, np.concatenate(signs), np.concatenate(matrices)
        )


def _by_target(targets: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The order that sorts pairs by their targets, the different ones, and where each begins."""
    order = targets.argsort(kind="stable")
    firsts = np.flatnonzero(np.diff(targets[order], prepend=-1))
    return order, targets[order[firsts]], np.r_[firsts, len(order)]


class _Pairs(NamedTuple):
    """Pair k is the target box a[k] and the source box x[k]."""

    targets: Boxes
    sources: Boxes
    a: np.ndarray
    x: np.ndarray

    def where(self, is_kept: np.ndarray) -> _Pairs:
        return self._replace(a=self.a[is_kept], x=self.x[is_kept])

    def near(self) -> Near:
        order, boxes, firsts = _by_target(self.a)
        return Near(self.targets.spans[boxes], firsts, self.sources.spans[self.x[order]])

    def far(self, corner: np.ndarray, width: float, offsets: _Offsets, numbers: np.ndarray) -> Far:
        order, boxes, firsts = _by_target(self.a)
        used, numbers = _unique_rows(numbers[order, None])
        sources, x = _unique_rows(self.x[order, None])
        sides = self.targets.take(boxes), self.sources.take(sources[:, 0])
        ours, theirs = ((side.spans, corner + width * (side.places + 0.5)) for side in sides)
        pairs = np.c_[x, numbers].astype(np.int32)
        return Far(width / 2, *ours, *theirs, firsts, pairs, offsets.expansions(used[:, 0]))

    def halved(self, targets: Sorted, sources: Sorted, levels_below: int) -> _Pairs:
        ours, a = _unique_rows(self.a[:, None])
        theirs, x = _unique_rows(self.x[:, None])
        below, first_a = self.targets.take(ours[:, 0]).children(targets.codes, levels_below)
        others, first_x = self.sources.take(theirs[:, 0]).children(sources.codes, levels_below)
        n_a, n_x = np.diff(first_a)[a], np.diff(first_x)[x]
        parent = np.repeat(np.arange(len(a)), n_a * n_x)
        child = np.arange(len(parent)) - (np.cumsum(n_a * n_x) - n_a * n_x)[parent]
        i, j = np.divmod(child, n_x[parent])
        return _Pairs(below, others, first_a[a][parent] + i, first_x[x][parent] + j)


def plan(
    shape: Shape,
    cube: Cube,
    targets: Sorted,
    sources: Sorted,
    error: float,
    entry_cost: float = ENTRY_COST,
) -> Iterator[Near | Far]:
    """They cover every pair of points once, but those at which the shape is below `error`."""
    pairs = _Pairs(Boxes.root(targets), Boxes.root(sources), np.zeros(1, int), np.zeros(1, int))
    for level in range(cube.depth + 1):
        width = cube.width / 2**level
        ours, theirs, a, x = pairs
        offsets = _Offsets(shape, width, theirs.places[x] - ours.places[a], error)
        entries = ours.counts[a] * theirs.counts[x]
        points = ours.counts[a] + theirs.counts[x]
        may_halve = (entries > MIN_HALVED[len(cube.corner)]) & (level < cube.depth)
        otherwise = np.where(may_halve, np.minimum(entries, HALVING_COST * points), entries)
        is_left = offsets.sizes**2 > entry_cost * otherwise
        if (is_far := ~is_left & (offsets.sizes > 0)).any():
            yield pairs.where(is_far).far(cube.corner, width, offsets, offsets.numbers[is_far])
        if (is_near := is_left & ~may_halve).any():
            yield pairs.where(is_near).near()
        if not (is_halved := is_left & may_halve).any():
            return
        pairs = pairs.where(is_halved).halved(targets, sources, cube.depth - level - 1)

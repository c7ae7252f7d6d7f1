"""Points in the order of a tree of cubes, each of which is halved along every axis."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

CODE_BITS = 62
MAX_DEPTH = 31


class Cube(NamedTuple):
    """The root of a tree."""

    corner: np.ndarray
    width: float

    @classmethod
    def around(cls, *sets: np.ndarray) -> Cube:
        low = np.min([points.min(axis=0) for points in sets], axis=0)
        high = np.max([points.max(axis=0) for points in sets], axis=0)
        return cls(low, float((high - low).max()) or 1.0)

    @property
    def depth(self) -> int:
        return min(CODE_BITS // len(self.corner), MAX_DEPTH)

    def codes(self, points: np.ndarray) -> np.ndarray:
        """Morton codes: the bits of each point's place among the deepest boxes, interleaved."""
        d = len(self.corner)
        count = 2**self.depth
        places = ((points - self.corner) / self.width * count).astype(np.int64).clip(0, count - 1)
        spread = sum((np.arange(2**11) >> bit & 1) << d * bit for bit in range(11))
        codes = np.zeros(len(points), np.int64)
        for axis in range(d):
            for bit in range(0, self.depth, 11):
                codes |= np.take(spread, places[:, axis] >> bit & 2**11 - 1) << d * bit + axis
        return codes


def tree_order(points: np.ndarray) -> np.ndarray:
    """In which any run of the points is a group of neighbours."""
    return Cube.around(points).codes(points).argsort(kind="stable")


class Sorted(NamedTuple):
    """The different ones among some points, in the order of their codes."""

    points: np.ndarray  # (dimensions, different points)
    codes: np.ndarray
    places: np.ndarray  # of each given point among them

    @classmethod
    def of(cls, points: np.ndarray, cube: Cube) -> Sorted:
        codes = cube.codes(points)
        order = codes.argsort(kind="stable")
        points = points[order]
        places = np.empty(len(order), np.int32)
        is_new = np.r_[True, (points[1:] != points[:-1]).any(axis=1)]
        places[order] = is_new.cumsum() - 1
        return cls(np.ascontiguousarray(points[is_new].T), codes[order][is_new], places)


class Boxes(NamedTuple):
    """Some of one level's boxes that hold points."""

    keys: np.ndarray  # the leading bits of their points' codes
    places: np.ndarray  # (boxes, dimensions), in widths of a box from the cube's corner
    spans: np.ndarray  # (boxes, 2): of the sorted points

    @classmethod
    def root(cls, points: Sorted) -> Boxes:
        d, n = points.points.shape
        return cls(np.zeros(1, np.int64), np.zeros((1, d), np.int64), np.array([[0, n]]))

    @property
    def counts(self) -> np.ndarray:
        return np.asarray(self.spans[:, 1] - self.spans[:, 0])

    def take(self, which: np.ndarray) -> Boxes:
        return Boxes(self.keys[which], self.places[which], self.spans[which])

    def children(self, codes: np.ndarray, levels_below: int) -> tuple[Boxes, np.ndarray]:
        """Those that hold points, and where each parent's begin and end among them."""
        d = self.places.shape[1]
        keys = (self.keys[:, None] << d) + np.arange(2**d + 1)
        bounds = codes.searchsorted(keys << d * levels_below)
        parent, child = np.nonzero(np.diff(bounds, axis=1))
        places = 2 * self.places[parent] + (child[:, None] >> np.arange(d) & 1)
        spans = np.c_[bounds[parent, child], bounds[parent, child + 1]]
        firsts = parent.searchsorted(np.arange(len(self.keys) + 1))
        return Boxes(keys[parent, child], places, spans), firsts

"""Points for the levels of a category, so that a kernel of numbers can tell them apart.

Few levels are the corners of a simplex. Many are scattered over the corners of a cube, where most
pairs lie about equally far apart, and also get digits, by which no two are alike. An unseen level
lies as far from each of the others as they do from each other.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from krr_dask.features.gaps import UNSEEN

SIGNS = 16  # the cube's dimensions, and the most levels of a simplex
DIGIT_BITS = 7  # so that float32 resolves a digit, at any distance from the centre


def _scattered(codes: np.ndarray) -> np.ndarray:
    """Each code's bits, mixed by the finalizer of SplitMix64. Saved models rely on it."""
    bits = (codes.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return np.asarray(bits ^ (bits >> np.uint64(31)))


class LevelPoints(NamedTuple):
    """The features of a category: the corners, a mark for unseen, the digits."""

    n_levels: int

    @property
    def is_simplex(self) -> bool:
        return self.n_levels <= SIGNS

    @property
    def n_corners(self) -> int:
        return min(self.n_levels, SIGNS)

    @property
    def n_digits(self) -> int:
        return 0 if self.is_simplex else -(-self.n_levels.bit_length() // DIGIT_BITS)

    @property
    def width(self) -> int:
        return self.n_corners + 1 + self.n_digits

    def names(self, name: str) -> list[str]:
        part = "level" if self.is_simplex else "sign"
        corners = [f"{name}.{part}{k}" for k in range(self.n_corners)]
        return [*corners, f"{name}.unseen", *(f"{name}.digit{k}" for k in range(self.n_digits))]

    def corners(self, codes: np.ndarray) -> np.ndarray:
        """Each level's as the bits of a word."""
        words = 1 << codes.clip(0) if self.is_simplex else _scattered(codes) % 2**SIGNS
        return np.where(codes == UNSEEN, 0, words).astype(np.int32)

    @property
    def usual_gap(self) -> int:
        """The bits in which two levels' corners differ."""
        return 2 if self.is_simplex else SIGNS // 2

    def __call__(self, codes: np.ndarray) -> np.ndarray:
        """With shape (width, rows)."""
        is_seen = codes != UNSEEN
        axes = np.arange(self.n_corners, dtype=np.int32)[:, None]
        bits = self.corners(codes) >> axes & 1
        shifts = DIGIT_BITS * np.arange(self.n_digits, dtype=np.int32)[:, None]
        digits = (codes + 1) >> shifts & (2**DIGIT_BITS - 1)
        corners = bits if self.is_simplex else np.where(is_seen, 2 * bits - 1, 0)
        return np.vstack([corners, ~is_seen, digits], dtype=np.float32, casting="unsafe")

    def rates(self, norm: int) -> np.ndarray:
        """For each feature, the scale that puts two levels about 1 apart in this norm."""
        if self.is_simplex:
            return np.full(self.width, 0.5 ** (1 / norm))
        corner = 1 / SIGNS if norm == 1 else (2 * SIGNS) ** -0.5
        mark = 0.0 if norm == 1 else 0.5**0.5
        return np.r_[np.full(SIGNS, corner), mark, np.zeros(self.n_digits)]

    @property
    def digits(self) -> slice:
        return slice(self.width - self.n_digits, self.width)

"""Bounds for a target that was never negative in training."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from krr_dask.features.link import Link

WHOLE = 1e-9  # of the largest target: how near a whole number one must lie to count as one


class Floor(NamedTuple):
    """Each has an entry for every target, in fitted values."""

    link: Link
    heights: np.ndarray  # where the target is 0, or −∞ if it has been negative
    # A prediction below this is unlike any in training, and shows that the floor was only chance.
    trusted: np.ndarray

    @classmethod
    def of(cls, link: Link, targets: np.ndarray, predicted: np.ndarray) -> Floor:
        """From the calibration rows' fitted values, and their left-out predictions.

        Zeros, whole numbers and a logarithm all show that a target can't be negative.
        """
        rounding = WHOLE * np.abs(targets).max(axis=0)
        has_zeros = (np.abs(targets) <= rounding).any(axis=0)
        are_counts = (np.abs(targets - np.rint(targets)) <= rounding).all(axis=0)
        is_firm = link.is_log | has_zeros | are_counts
        trusted = np.where(is_firm, -np.inf, predicted.min(axis=0).clip(max=0))
        zeros = np.log(link.shifts, out=np.zeros(len(is_firm)), where=link.is_log)
        return cls(link, np.where(link.is_floored, zeros, -np.inf), trusted)

    def bounds(self, centre: np.ndarray, half_width: np.ndarray) -> list[np.ndarray]:
        """The lower and the upper target. An interval keeps at least the half above the floor."""
        lower = centre - half_width
        upper = np.maximum(centre, self.heights) + half_width
        lower = np.where(centre < self.trusted, lower, self.link.quantile(lower))
        return [lower, self.link.quantile(upper)]

"""The form of the kernel on learned features, its priors, and the steps of its training."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

FINEST_SPACINGS, MIN_SHARPNESS = 5, 4  # of a field's sharpest term, at first


class TermPlan(NamedTuple):
    """One term. Those with the same `warp` share their features."""

    shape: str
    warp: int
    reach: float  # its first distance between two random rows
    amplitude: float  # its first, as a share of the target's variance
    within: int | None = None  # a category, between whose levels the term is 0
    sharp: tuple[int, ...] = ()  # the measures whose first scales are larger
    sharpness: float = 1.0  # by this factor


class Prior(NamedTuple):
    """How strongly −2 log prior grows with the square of each parameter's move."""

    scales: float = 0.25
    common_freedom: float = 0.96  # the share of a move of all scales together that costs nothing
    amplitudes: float = 0.125
    mixing: float = 1.0  # times the number of measures
    widths: float = 0.4
    bends: float = 1.0  # differences between the moves of neighbouring widths
    own: float = 4.0  # the last two, for one warp's departure from the shared one
    tail: float = 0.6  # the squared move of a width, from which its pull weakens
    noise: float = 0.0


class MapPlan(NamedTuple):
    """A smooth term in any direction, a rough one along the axes, and a nearly additive one."""

    terms: tuple[TermPlan, ...] = (
        TermPlan("matern32", 0, 1.0, 0.7),
        TermPlan("laplacian", 1, 1.4, 0.35),
        TermPlan("laplacian", 1, 0.4, 1.0),
    )
    level_term: TermPlan = TermPlan("laplacian", 1, 0.5, 0.1)  # within each category of many levels
    smooth_shape: str = "matern52"  # tried in place of the first term's
    prior: Prior = Prior()
    first_noise: float = 0.14
    row_bins: int = 12  # with equally many rows
    value_bins: int = 16  # with equally many different values, if values repeat
    steps: int = 160
    blocks_a_step: int = 2
    block_size: int = 320
    near_share: float = 0.7  # the uniform rest shows the kernel the large scales
    first_rate: float = 0.16
    mixing_pace: float = 0.3  # of that rate, divided by √measures
    opening_share: float = 0.3  # of the steps, which follow the likelihood alone
    left_out_share: float = 0.8  # of the objective after those
    subset_size: int | None = None  # if only so many rows will be solved with the kernel
    coordinates: tuple[int, ...] = ()  # the measures in which the rows lie like a map's points
    places: tuple[tuple[int, ...], ...] = ()  # groups of those, which share their scales
    unwarped: tuple[int, ...] = ()  # the measures that keep their first warps

    @property
    def is_field(self) -> bool:
        return bool(self.coordinates)

    @classmethod
    def for_rows(cls, n_rows: int, *, subset_size: int | None, has_classes: bool) -> MapPlan:
        """Few rows make the left-out loss easy to overfit, and many pay for more steps.

        A normal likelihood describes classes badly, so they lean on it less.
        """
        share = float(np.interp(n_rows, (400, 2_000), (0.4, 0.95 if has_classes else 0.8)))
        steps = int(np.interp(n_rows, (300, 4_000, 16_000), (120, 200, 320)))
        opening = 0.1 if has_classes else 0.3
        steps = steps if subset_size is None else 120
        return cls(
            steps=steps, opening_share=opening, left_out_share=share, subset_size=subset_size
        )

    def for_field(self, coordinates: tuple[int, ...], across: float) -> MapPlan:
        """Round terms at far-apart scales, for a map that is about so many points `across`."""
        sharpest = max(across / FINEST_SPACINGS, MIN_SHARPNESS)
        terms = (
            TermPlan("matern32", 0, 1.0, 0.2, None, coordinates, sharpest**0.5),
            TermPlan("matern32", 0, 1.0, 0.1, None, coordinates, sharpest),
            TermPlan("matern32", 0, 0.5, 1.0),
        )
        level_term = self.level_term._replace(shape="matern32", warp=0)
        return self._replace(terms=terms, level_term=level_term, coordinates=coordinates)

    def with_group_term(self, marks: tuple[int, ...], sharpness: float) -> MapPlan:
        """For what the rows of one group share with no others, if these measures mark them."""
        term = TermPlan("matern32", 0, 1.0, 0.1, None, marks, sharpness)
        return self._replace(terms=(*self.terms, term)) if marks else self

    def nearly_linear(self, trust: float) -> MapPlan:
        """With a `trust` below 1, the terms start broader, and all but the first weaker.

        The prior then holds them there, and the noise too.
        """

        def subdued(term: TermPlan) -> TermPlan:
            return term._replace(amplitude=term.amplitude * trust**2)

        first = self.terms[0]._replace(reach=self.terms[0].reach * trust)
        doubt, prior = 1 - trust, self.prior
        return self._replace(
            terms=(first, *map(subdued, self.terms[1:])),
            level_term=subdued(self.level_term),
            first_noise=self.first_noise / trust,
            prior=prior._replace(
                common_freedom=prior.common_freedom * trust,
                amplitudes=prior.amplitudes + doubt**2,
                noise=doubt**2,
            ),
        )

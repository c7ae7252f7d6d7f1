"""The learner's presets: a kernel's first terms, their prior, and the steps of their training."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from krr_dask.kernels import SHAPES
from krr_dask.learning.request import Request


class TermStart(NamedTuple):
    """One term before training. Those with the same `warp` share their features."""

    shape: str
    warp: int
    reach: float  # the distance between two random rows
    amplitude: float  # as a share of the target's variance
    within: int | None = None  # a category, between whose levels the term is 0
    sharp: tuple[int, ...] = ()  # the numeric features whose scales are larger
    sharpness: float = 1.0  # by this factor


class Prior(NamedTuple):
    """How strongly −2 log prior grows with the square of each parameter's move."""

    scales: float = 0.25
    common_freedom: float = 0.96  # the share of a move of all scales together that costs nothing
    amplitudes: float = 0.125
    mixing: float = 1.0  # times the number of numeric features
    widths: float = 0.4
    bends: float = 1.0  # differences between the moves of neighbouring widths
    departure: float = 4.0  # times the last two, for one warp's departure from the shared one
    width_tail: float = 0.6  # the squared move of a width, from which its pull weakens
    noise: float = 0.0


class Preset(NamedTuple):
    """All that tells one use of the learner from another. The defaults are those of "auto"."""

    # A smooth term in any direction, a rough one along the axes, and a nearly additive one.
    terms: tuple[TermStart, ...] = (
        TermStart("matern32", warp=0, reach=1.0, amplitude=0.7),
        TermStart("laplacian", warp=1, reach=1.4, amplitude=0.35),
        TermStart("laplacian", warp=1, reach=0.4, amplitude=1.0),
    )
    # Within each category of many levels.
    level_term: TermStart = TermStart("laplacian", warp=1, reach=0.5, amplitude=0.1)
    prunes_faint_term: bool = False  # unless it earns its place, since each term slows the solve
    n_mixed_terms: int = 1  # the leading ones, whose metrics can mix the numeric features
    prior: Prior = Prior()
    first_noise: float = 0.14
    ridge_floor: float = 1.0  # times the least ridge that a solve in float32 can take
    spares_refinement: bool = False  # whether amplitudes are held low, to keep a solve in float32
    min_rows: int = 20  # different ones. With fewer, nothing is learned.
    # Whether the features are warped, and the target may be its logarithm. If not, the result is a
    # plain kernel of the rows as they are.
    learns_map: bool = True

    steps: int = 160
    blocks_a_step: int = 2
    redraw_steps: int = 6  # after which neighbours are found again in the new metric
    block_size: int = 320
    near_share: float = 0.7  # of a block. The uniform rest shows the kernel the large scales.
    first_rate: float = 0.16
    last_rate: float = 0.004
    mixing_start: float = 0.2  # of the steps. Until then, the scales find which features matter.
    mixing_pace: float = 0.3  # of the rate, divided by √features
    opening_share: float = 0.3  # of the steps, which follow the likelihood alone
    left_out_share: float = 0.8  # of the objective after those

    # These are set from the table.
    coordinates: tuple[int, ...] = ()  # the numeric features in which rows lie like a map's points
    places: tuple[tuple[int, ...], ...] = ()  # groups of those, which share their scales
    unwarped: tuple[int, ...] = ()  # the numeric features that keep their first warps
    group_terms: tuple[TermStart, ...] = ()  # for what a group's rows share with no others

    @property
    def is_field(self) -> bool:
        return bool(self.coordinates)

    @property
    def has_fast_products(self) -> bool:
        """The kinks of an L1 distance run along whole lines, which rules those out."""
        return all(SHAPES[term.shape].norm == 2 for term in self.terms)

    def for_field(self, coordinates: tuple[int, ...], points_across: float) -> Preset:
        """Round terms at far-apart scales. The sharpest reaches about five of the map's points."""
        sharpest = max(min(points_across, 1_000) / 5, 4)
        broad = TermStart("matern32", warp=0, reach=0.5, amplitude=1.0)
        sharp = broad._replace(reach=1.0, sharp=coordinates)
        terms = (
            sharp._replace(amplitude=0.2, sharpness=sharpest**0.5),
            sharp._replace(amplitude=0.1, sharpness=sharpest),
            broad,
        )
        level_term = self.level_term._replace(shape=broad.shape, warp=broad.warp)
        return self._replace(
            terms=terms,
            level_term=level_term,
            coordinates=coordinates,
            spares_refinement=False,  # a large map is solved by fast products, in float64
        )

    def nearly_linear(self, trust: float) -> Preset:
        """With a `trust` below 1, the terms start broader, and all but the first weaker.

        The prior then holds them there, and the noise too.
        """

        def subdued(term: TermStart) -> TermStart:
            return term._replace(amplitude=term.amplitude * trust**2)

        first, *others = self.terms
        doubt = 1 - trust
        return self._replace(
            terms=(first._replace(reach=first.reach * trust), *map(subdued, others)),
            level_term=subdued(self.level_term),
            group_terms=tuple(map(subdued, self.group_terms)),
            first_noise=self.first_noise / trust,
            prior=self.prior._replace(
                common_freedom=self.prior.common_freedom * trust,
                amplitudes=self.prior.amplitudes + doubt**2,
                noise=doubt**2,
            ),
        )


def auto(n_rows: int, n_features: int, request: Request) -> Preset:
    """Few rows make the left-out loss easy to overfit, and many pay for more steps.

    A normal likelihood describes classes badly, so they lean on it less. They also gain
    nothing from the finest steps.
    """
    max_share = 0.95 if request.has_classes else 0.8
    max_steps = 200 if request.has_classes else 320
    steps = int(np.interp(n_rows, (300, 4_000, 16_000), (120, 200, max_steps)))
    return Preset(
        steps=steps,
        opening_share=0.1 if request.has_classes else 0.3,
        left_out_share=float(np.interp(n_rows, (400, 2_000), (0.4, max_share))),
    )


def learned(n_rows: int, n_features: int, request: Request) -> Preset:
    """A smooth term in any direction and a rough one, on straight warps.

    A few hundred rows overfit the left-out loss, and a loose prior too. So they follow the
    likelihood alone, and each scale is held closer to the others.
    """
    few_rows = 500
    ample_rows = 2_500
    has_many = n_rows > 2**15  # so that a pass in float64 is dear, and no loss is overfitted

    def by_rows(for_few: float, for_ample: float) -> float:
        return float(np.interp(n_rows, (few_rows, ample_rows), (for_few, for_ample)))

    like_auto = auto(n_rows, n_features, request)
    for_width = float(np.interp(n_features / n_rows, (0.1, 0.5), (0, 2.5)))
    scales = by_rows(1.5, 0.25) + for_width
    return like_auto._replace(
        terms=(
            TermStart("matern32", warp=0, reach=1.4, amplitude=1.0),
            TermStart("matern12", warp=0, reach=4.0, amplitude=0.2),
        ),
        n_mixed_terms=1 if n_rows < ample_rows else 2,
        prunes_faint_term=True,
        # However close the scales are held to each other, they stay as free to move together.
        prior=Prior(scales=scales, common_freedom=1 - 0.01 / scales, mixing=by_rows(10, 1)),
        ridge_floor=by_rows(0.01, 1),  # few rows are solved at once, in float64
        spares_refinement=has_many,
        min_rows=10,
        learns_map=False,
        steps=max(like_auto.steps, 180),
        left_out_share=0.95 if has_many else by_rows(0, like_auto.left_out_share),
    )


PRESETS = {"auto": auto, "learned": learned}

# For a correction's terms, which the search proposes. They only need to predict each residual from
# the others of a small leaf, and there are rows enough to need no prior.
CORRECTION = Preset(
    terms=(),
    n_mixed_terms=0,
    prior=Prior(scales=0, amplitudes=0),
    learns_map=False,
    steps=20,
    redraw_steps=10,
    block_size=64,
    near_share=1,
    last_rate=0,
    opening_share=0,
    left_out_share=1,
)

"""One kernel on learned features while it is being trained."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from krr_dask.engines import Engine
from krr_dask.learning.adam import Adam
from krr_dask.learning.mapped.gradient import BlockFit, FoldFit
from krr_dask.learning.mapped.losses import LeftOutLoss
from krr_dask.learning.mapped.parameters import Arrays, MapParameters
from krr_dask.learning.mapped.plan import MapPlan
from krr_dask.learning.mapped.rows import Rows
from krr_dask.learning.mapped.targets import Target
from krr_dask.learning.neighbourhoods import Neighbourhood

LAST_RATE = 0.004
MIXING_START = 0.2  # of the steps. Until then, the scales find which measures matter.
TIED_NOISE = 1.0  # the least, as a share of the left-out error, if all targets were to tie
WARPING = "widths", "own_widths"
LOG_BOUNDS = (-24.0, 9.0)  # on every parameter, so that none overflows


@dataclass(eq=False)
class MapCandidate:
    """Parameters on their way from `start`, which is the centre of their prior."""

    plan: MapPlan
    pool: Rows
    loss: LeftOutLoss
    start: MapParameters
    parameters: MapParameters
    evidence: float  # the rows that the pool is worth, against the prior
    tie_chance: float  # that two rows have the same target
    optimizer: Adam = field(default_factory=Adam)
    learns_warps: bool = True

    @classmethod
    def starting_at(
        cls, first: MapParameters, plan: MapPlan, rows: Rows, target: Target
    ) -> MapCandidate:
        own = rows._replace(y=target.y), target.new_loss()
        return cls(plan, *own, first, first, target.evidence, target.tie_chance)

    def in_shape(self, name: str) -> MapCandidate:
        """A copy that goes on from here, with this shape in place of its first term's."""
        parameters, loss = self.parameters.in_shape(name), copy.deepcopy(self.loss)
        return replace(self, parameters=parameters, loss=loss, optimizer=self.optimizer.copy())

    @property
    def _may_warp(self) -> np.ndarray:
        """For each measure. A straight coordinate's one width would only repeat its scales."""
        n_bins = np.count_nonzero(self.start.first_widths, axis=1)
        measures = np.arange(len(n_bins))
        is_straight = (n_bins <= 1) & np.isin(measures, self.plan.coordinates)
        return ~(is_straight | np.isin(measures, self.plan.unwarped))[:, None]

    def _fit(self, block: Neighbourhood) -> BlockFit | None:
        known = self.parameters, self.pool.take(block.rows), block.n_near
        try:
            return BlockFit(*known) if block.folds is None else FoldFit(*known, block.folds)
        except np.linalg.LinAlgError:
            return None

    def left_out_errors(self, engine: Engine, blocks: Sequence[Neighbourhood]) -> np.ndarray:
        """Of the blocks' near rows. In a block without a factor, nothing is predicted."""

        def errors(block: Neighbourhood) -> np.ndarray:
            fit = self._fit(block)
            return self.pool.y[block.rows[: block.n_near]] if fit is None else fit.errors

        return np.concatenate(engine.map(errors, blocks))

    def _slopes(self, fit: BlockFit, share: float) -> Arrays:
        """Of `share` of the left-out loss, and the rest of the likelihood.

        Warps follow the loss alone. The likelihood would stretch them wherever the noise is large.
        """
        slopes = fit.likelihood_slopes() | {name: 0 * self.start.values[name] for name in WARPING}
        if not share:
            return slopes
        return {
            name: slope if name in WARPING else share * slope + (1 - share) * slopes[name]
            for name, slope in fit.left_out_slopes(self.loss).items()
        }

    def step(self, engine: Engine, blocks: Sequence[Neighbourhood], done: float) -> None:
        """Go down the blocks' mean gradient, with this share of the training done."""
        plan, values = self.plan, self.parameters.values
        share = plan.left_out_share * (done >= plan.opening_share and self.loss.has_observed)

        def gradient(block: Neighbourhood) -> tuple[Arrays, Neighbourhood, np.ndarray] | None:
            if (fit := self._fit(block)) is None:
                return None
            # A thinned block's errors are larger, but its likelihood counts as any other's.
            return self._slopes(fit, 0 if block.level else share), block, fit.errors

        found = [each for each in engine.map(gradient, blocks) if each is not None]
        slopes = {name: np.mean([each[0][name] for each in found], 0) for name in values if found}
        if not (found and all(np.isfinite(slope).all() for slope in slopes.values())):
            # No block had a factor, which more noise puts right.
            more = {"noise": np.log([math.e * self.parameters.noise])}
            self.parameters = replace(self.parameters, values=values | more)
            return
        dense = [(own.rows[: own.n_near], errors) for _, own, errors in found if not own.level]
        for rows, errors in dense:
            self.loss.observe(
                self.pool.y[rows], self.pool.y[rows] - errors, self.pool.weights[rows]
            )
        for own in filter(None, plan.places):  # east and north are alike, but for the mixing
            slopes["scales"][:, own] = slopes["scales"][:, own].mean(axis=1, keepdims=True)
        prior = self.parameters.prior_slopes(self.start, plan.prior)
        rate, moved = plan.first_rate * (1 - done) + LAST_RATE, {}
        mixing_pace = plan.mixing_pace / math.sqrt(self.parameters.n_measures + 1)
        paces = {
            "mixing": mixing_pace * (done >= MIXING_START),
            "noise": self.parameters.has_free_noise,
        } | dict.fromkeys(WARPING, self.learns_warps * self._may_warp)
        for name, slope in slopes.items():
            slope = slope + prior[name] * len(blocks[0].rows) / self.evidence
            uphill = self.optimizer.direction(name, slope)
            moved[name] = (values[name] - rate * paces.get(name, 1) * uphill).clip(*LOG_BOUNDS)
        if dense and self.tie_chance and self.parameters.has_free_noise:
            # Where targets tie, the likelihood rises without end as the noise falls.
            squares = np.mean([np.mean(self.pool.weights[rows, None] * e**2) for rows, e in dense])
            least = math.log(TIED_NOISE * self.tie_chance * squares + 1e-30)
            moved["noise"] = moved["noise"].clip(min(least, values["noise"][0] + rate))
        self.parameters = replace(self.parameters, values=moved)

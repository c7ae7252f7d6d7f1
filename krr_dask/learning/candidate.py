"""One kernel while it is being trained, and its step."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from krr_dask.cluster.client import local_threads
from krr_dask.engines.threads import map_each
from krr_dask.learning.adam import Adam
from krr_dask.learning.blocks import Stack
from krr_dask.learning.losses import LeftOutLoss
from krr_dask.learning.objectives import BlockFit, FoldFit
from krr_dask.learning.parameters import WARPING, Arrays, Parameters
from krr_dask.learning.pool import Pool
from krr_dask.learning.presets import Preset

LOG_BOUNDS = (-24.0, 9.0)  # on every parameter, so that none overflows
TOLERABLE_DRIFT = 3e-4  # of a solve's residual, at the default tol
MIN_BOUNDED_AMPLITUDE = 0.2  # of the target's variance


class _Lesson(NamedTuple):
    """What one stack of blocks shows. Its matrices are let go, so that their memory is reused."""

    gradient: Arrays
    left_out: tuple[np.ndarray, np.ndarray, np.ndarray]  # as `BlockFit.left_out` gives it
    mean_squared_error: float
    is_dense: bool  # whether its rows lie as close as the data's


@dataclass(eq=False)
class Candidate:
    """Parameters on their way from `start`, which is the centre of their prior."""

    preset: Preset
    pool: Pool
    loss: LeftOutLoss
    start: Parameters
    evidence: float  # the rows that the pool is worth, against the prior
    tie_chance: float = 0.0  # that two rows have the same target
    learns_warps: bool = True
    optimizer: Adam = field(default_factory=Adam)
    parameters: Parameters = field(init=False)

    def __post_init__(self) -> None:
        self.parameters = self.start

    def fork(self, parameters: Parameters) -> Candidate:
        """A copy that goes on from these parameters."""
        twin = replace(self, loss=copy.deepcopy(self.loss), optimizer=self.optimizer.copy())
        twin.parameters = parameters
        return twin

    def without_term(self, c: int) -> Candidate:
        """A copy that goes on from here. Its optimizer starts afresh."""
        twin = self.fork(self.parameters.without_term(c))
        twin.start = self.start.without_term(c)
        twin.optimizer = Adam()
        return twin

    def left_out_errors(self, stacks: Sequence[Stack]) -> np.ndarray:
        """Of the predicted rows, in one list. In a stack without a factor, nothing is predicted."""

        def errors(stack: Stack) -> np.ndarray:
            fit = self._fit(stack)
            if fit is None:
                return np.asarray(self.pool.y[stack.predicted_rows])
            return np.concatenate(fit.errors)

        return np.concatenate(map_each(errors, stacks, local_threads()))

    def step(self, stacks: Sequence[Stack], done: float) -> None:
        """Go down the stacks' mean gradient, with this share of the training done."""
        is_opening = done < self.preset.opening_share or not self.loss.has_observed
        left_out_share = 0 if is_opening else self.preset.left_out_share
        found = map_each(partial(self._lesson, left_out_share), stacks, local_threads())
        lessons = [lesson for lesson in found if lesson is not None]
        gradient = self._mean_gradient(lessons)
        if gradient is None:  # No block had a factor, which more noise puts right.
            more_noise = np.log([math.e * self.parameters.noise])
            self.parameters = self.parameters.with_values(noise=more_noise)
            return
        dense = [lesson for lesson in lessons if lesson.is_dense]
        for lesson in dense:
            self.loss.observe(*lesson.left_out)

        values = self.parameters.values
        prior = self.parameters.prior_gradient(self.start, self.preset.prior)
        block_size = stacks[0].rows.shape[1]
        rate = self.preset.first_rate * (1 - done) + self.preset.last_rate
        moved = {}
        for name, pace in self._paces(done).items():
            with_prior = gradient[name] + prior[name] * block_size / self.evidence
            uphill = self.optimizer.direction(name, with_prior)
            moved[name] = (values[name] - rate * pace * uphill).clip(*LOG_BOUNDS)
        if dense and self.tie_chance and self.parameters.has_free_noise:
            lowest = min(self._min_log_noise(dense), values["noise"][0] + rate)
            moved["noise"] = moved["noise"].clip(min=lowest)
        if self.preset.spares_refinement:
            highest = np.maximum(self._max_log_amplitude(), values["amplitudes"] - rate)
            moved["amplitudes"] = moved["amplitudes"].clip(max=highest)
        self.parameters = self.parameters.with_values(**moved)

    def _fit(self, stack: Stack) -> BlockFit | None:
        rows = self.pool.take(stack.rows)
        rows = rows._replace(y=rows.y / stack.y_unit)
        try:
            if stack.folds is None:
                return BlockFit(self.parameters, rows, stack.n_predicted)
            return FoldFit(self.parameters, rows, stack.n_predicted, stack.folds)
        except np.linalg.LinAlgError:
            return None

    def _lesson(self, left_out_share: float, stack: Stack) -> _Lesson | None:
        fit = self._fit(stack)
        if fit is None:
            return None
        is_dense = stack.level == 0
        # A thinned block's errors are larger, but its likelihood counts as any other's.
        gradient = self._gradient(fit, left_out_share if is_dense else 0)
        return _Lesson(gradient, fit.left_out(), fit.mean_squared_error(), is_dense)

    def _gradient(self, fit: BlockFit, share: float) -> Arrays:
        """Of `share` of the left-out loss, and the rest of the likelihood.

        Warps follow the loss alone. The likelihood would stretch them wherever the noise is large.
        """
        if share == 0:
            gradient = fit.chain(fit.likelihood_by_A())
            return gradient | {name: np.zeros_like(gradient[name]) for name in WARPING}
        loss_by_A = fit.left_out_by_A(self.loss.gradient)
        if share == 1:
            return fit.chain(loss_by_A)
        if not self.parameters.has_warps:  # the chain rule, which is the costly part, runs once
            return fit.chain(share * loss_by_A + (1 - share) * fit.likelihood_by_A())
        of_loss = fit.chain(loss_by_A)
        of_likelihood = fit.chain(fit.likelihood_by_A())
        mixed = {k: share * of_loss[k] + (1 - share) * of_likelihood[k] for k in of_loss}
        return mixed | {name: of_loss[name] for name in WARPING}

    def _mean_gradient(self, lessons: Sequence[_Lesson]) -> Arrays | None:
        if not lessons:
            return None
        gradient = {
            name: np.mean([lesson.gradient[name] for lesson in lessons], axis=0)
            for name in self.parameters.values
        }
        if not all(np.isfinite(values).all() for values in gradient.values()):
            return None
        by_scales = gradient["scales"]
        for place in filter(None, self.preset.places):  # east and north are alike, but for mixing
            by_scales[:, place] = by_scales[:, place].mean(axis=1, keepdims=True)
        return gradient

    def _paces(self, done: float) -> dict[str, float | np.ndarray]:
        """For each parameter, a factor on the rate."""
        paces: dict[str, float | np.ndarray] = dict.fromkeys(self.parameters.values, 0.0)
        paces["scales"] = 1.0
        paces["amplitudes"] = 1.0
        if self.parameters.has_free_noise:
            paces["noise"] = 1.0
        if done >= self.preset.mixing_start:
            paces["mixing"] = self.preset.mixing_pace / math.sqrt(self.parameters.n_numeric + 1)
        if self.learns_warps:
            paces |= dict.fromkeys(WARPING, self._warp_paces())
        return paces

    def _warp_paces(self) -> np.ndarray:
        """With shape (features, 1). A straight coordinate's one width would repeat its scales."""
        n_bins = np.count_nonzero(self.start.first_widths, axis=1)
        paces = np.ones((len(n_bins), 1))
        paces[[k for k in self.preset.coordinates if n_bins[k] <= 1]] = 0
        paces[list(self.preset.unwarped)] = 0
        return paces

    def _max_log_amplitude(self) -> float:
        """With which the solve's float32 errors need no pass in float64, unless that is too low.

        They are about least ridge · amplitude/√noise. Dense rows can't tell a Matérn term from a
        weaker and sharper one, so the scales make up for the bound.
        """
        amplitude = TOLERABLE_DRIFT * self.parameters.noise**0.5 / self.parameters.min_ridge
        return math.log(amplitude) if amplitude >= MIN_BOUNDED_AMPLITUDE else math.inf

    def _min_log_noise(self, lessons: Sequence[_Lesson]) -> float:
        """Where targets tie, the likelihood rises without end as the noise falls.

        So the noise is held to the left-out error, times the chance of a tie.
        """
        squares = np.mean([lesson.mean_squared_error for lesson in lessons])
        return math.log(self.tie_chance * squares + 1e-30)

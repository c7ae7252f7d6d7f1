"""One form of kernel while it is being learned: its parameters, their prior, and their steps."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from krr_dask.kernels import SHAPES
from krr_dask.learning.adam import Adam
from krr_dask.learning.parameters import Parameters, Slopes

MIXING_PACE = 0.6  # of the others' rate, divided by √features
DIRECTION_PACE = 0.5  # the scales of the features pull the same way
PRIOR_LOG_SCALE = 2.0  # the deviations of the priors, which matter only with few rows
PRIOR_MIXING = 1.0  # divided by √features
COMMON_FREEDOM = 0.8  # the scales may rise or fall together more freely than apart
TOLERABLE_DRIFT = 3e-4  # at the default tol
MIN_AMPLITUDE = 0.2  # of the variance of y
LOG_BOUNDS = (-24.0, 12.0)  # on every parameter, so that none overflows


@dataclass(eq=False)
class Candidate:
    """Parameters on their way from `first_scales`, with the optimizer that moves them."""

    parameters: Parameters
    first_scales: np.ndarray  # the centre of their prior
    spares_refinement: bool = False  # whether to keep the solve in float32, by `_bound_amplitude`
    optimizer: Adam = field(default_factory=Adam)

    @classmethod
    def starting_at(cls, parameters: Parameters, spares_refinement: bool = False) -> Candidate:
        return cls(parameters, parameters.log_scales, spares_refinement)

    def fork(self, **changes: Any) -> Candidate:
        """A copy that goes on from here, with these changes to its form."""
        old = self.parameters.form
        new = old._replace(**changes)
        # Another objective's slopes have another size.
        optimizer = self.optimizer.copy() if new.objective == old.objective else Adam()
        return replace(self, parameters=self.parameters.in_form(new), optimizer=optimizer)

    def step(self, gradients: Sequence[Slopes | None], rate: float, share: float) -> None:
        """Go down the blocks' mean gradient. `share` is a block's part of all the evidence."""
        free, found = self.parameters.free, [each for each in gradients if each is not None]
        slopes = {name: np.mean([each[name] for each in found], 0) for name in free if found}
        if not (found and all(np.isfinite(slope).all() for slope in slopes.values())):
            # No block had a factor, which more noise puts right.
            self.parameters = replace(self.parameters, log_noise=free["log_noise"] + 1)
            return
        n_features = self.first_scales.shape[1]
        paces = {
            "mixing": MIXING_PACE / math.sqrt(n_features),
            "log_direction_scales": DIRECTION_PACE,
        }
        moved: dict[str, Any] = {}
        for name, slope in slopes.items():
            if self.parameters.form.objective == "likelihood":
                slope = slope + share * self._prior_slope(name, free[name])
            uphill = self.optimizer.direction(name, slope)
            moved[name] = (free[name] - rate * paces.get(name, 1.0) * uphill).clip(*LOG_BOUNDS)
        self.parameters = replace(self.parameters, **moved)
        if self.spares_refinement:
            self.parameters = _bound_amplitude(self.parameters)

    def _prior_slope(self, name: str, value: np.ndarray) -> np.ndarray | float:
        """Of −2 log prior, which is Gaussian in every parameter but the noise."""
        if name == "log_scales":
            offsets = value - self.first_scales
            value = offsets - COMMON_FREEDOM * offsets.mean(axis=1, keepdims=True)
        if name == "mixing":
            return np.asarray(2 * value * value.shape[1] / PRIOR_MIXING**2)
        return 0.0 if name == "log_noise" else 2 * value / PRIOR_LOG_SCALE**2


def _bound_amplitude(parameters: Parameters) -> Parameters:
    """Keep the solve's float32 errors small enough to need no pass in float64.

    They are about least ridge · amplitude/√noise. Dense rows can't tell a Matérn term from a weaker
    and sharper one, so the largest term moves that way, unless it would go too far.
    """
    amplitudes = parameters.amplitudes
    most = TOLERABLE_DRIFT * parameters.noise**0.5 / parameters.ridge.least
    largest, excess = int(amplitudes.argmax()), amplitudes.sum() - most
    if excess <= 0 or most < MIN_AMPLITUDE:
        return parameters
    fall = -math.log(max(1 - excess / amplitudes[largest], 0.5))
    log_amplitudes, log_scales = parameters.log_amplitudes.copy(), parameters.log_scales.copy()
    log_amplitudes[largest] -= fall
    log_scales[largest] += fall / SHAPES[parameters.form.shapes[largest]].smoothness
    return replace(parameters, log_amplitudes=log_amplitudes, log_scales=log_scales)

"""One form of kernel while it is being learned: its parameters, and Adam's steps on them."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from krr_dask.engines import Engine
from krr_dask.kernels import Space
from krr_dask.kernels.kernel import Kernel, Part, of_parts, parts_of
from krr_dask.learning.objective import Gradient, Neighbourhood, gradient
from krr_dask.learning.units import Units
from krr_dask.rows.sample import Sample

FIRST_NOISE = 0.1
SHARPER = 3.0  # each term starts this much sharper than the one before, and weaker
MIXING_RATE = 0.6  # of the others' rate, divided by √features
PRIOR_LOG_SCALE = 2.0  # the deviations of the priors, which matter only with few rows
PRIOR_MIXING = 1.0  # divided by √features
TOLERABLE_DRIFT = 3e-4  # at the default tol
LEAST_AMPLITUDE = 0.2  # of the variance of y
SMOOTHNESS = {"matern12": 1, "matern32": 3, "matern52": 5}  # 2ν
LIMIT = 12.0  # on each logarithm
NEGLIGIBLE = 1e-3  # of the noise: features that together explain less are left out


class Form(NamedTuple):
    """What a candidate learns, and by which objective."""

    names: tuple[str, ...]  # of its terms
    objective: str
    metric: str  # "uniform" over the features, "diagonal" or "full"

    def __str__(self) -> str:
        return f"{' + '.join(self.names)}, {self.metric} metric, {self.objective}"


def _without_idle_features(part: Part, variances: np.ndarray, noise: float) -> Part:
    distances = part.rates * np.sqrt(2 * variances)
    effects = part.weight * (distances if part.name == "matern12" else 1.5 * distances**2)
    order = effects.argsort()
    scale = part.scale.copy()
    scale[order[:-1][effects[order[:-1]].cumsum() < NEGLIGIBLE * noise]] = 0
    return part._replace(scale=scale)


class Candidate:
    """Each metric is diag(eˢ)(I + R)diag(eᵗ): s scales the features, and t the mixed directions.

    A feature whose s falls thus leaves every direction.
    """

    def __init__(
        self,
        form: Form,
        variances: np.ndarray,
        least_ridge: float,
        ridge: float | None,
        spares_refinement: bool = False,
    ) -> None:
        """`ridge`, if given, fixes the noise as a share of the summed amplitudes."""
        self.form, self._least_ridge, self._ridge = form, least_ridge, ridge
        self._spares_refinement = spares_refinement
        count, d = len(form.names), len(variances)
        order = np.arange(count) * math.log(SHARPER)
        self._start = np.repeat(order[:, None], d, 1) - math.log(max(variances.sum(), 1e-3)) / 2
        self.values = {"s": self._start.copy(), "a": -1.4 * order, "noise": np.log([FIRST_NOISE])}
        self._moments: dict[str, tuple[int, np.ndarray, np.ndarray]] = {}

    def fork(self, **changes: str | tuple[str, ...]) -> Candidate:
        """A copy that goes on from here in another form."""
        twin, (count, d) = copy.deepcopy(self), self.values["s"].shape
        twin.form = self.form._replace(**changes)  # type: ignore[arg-type]
        if twin.form.metric == "full" and "R" not in twin.values:
            twin.values |= {"R": np.zeros((count, d, d)), "t": np.zeros((count, d))}
        if twin.form.objective != self.form.objective:  # its gradients have another size
            twin._moments = {}
        return twin

    @property
    def n_parameters(self) -> int:
        return 3 if self.form.metric == "uniform" else sum(v.size for v in self.values.values())

    @property
    def kernel(self) -> Kernel:
        terms = zip(self.form.names, self.amplitudes.tolist(), self.metrics, strict=True)
        return of_parts(Part(*term) for term in terms)

    @property
    def space(self) -> Space:
        origin = np.zeros(self.values["s"].shape[1])
        return Space.around(self.kernel, 1.0, origin, origin, origin)

    def in_units(self, units: Units, pool: Sample, factor: float) -> Kernel:
        """`factor` times the kernel, for the raw rows and without its idle features."""
        variances = pool.X.var(axis=0, dtype=np.float64)
        parts = [_without_idle_features(p, variances, self.noise) for p in parts_of(self.kernel)]
        return units.kernel([part._replace(weight=float(factor * part.weight)) for part in parts])

    @property
    def metrics(self) -> list[np.ndarray]:
        s = np.exp(self.values["s"])
        if "R" not in self.values:
            return list(s)
        mixed = np.eye(s.shape[1]) + self.values["R"]
        return list(s[:, :, None] * mixed * np.exp(self.values["t"])[:, None])

    @property
    def amplitudes(self) -> np.ndarray:
        return np.asarray(np.exp(self.values["a"]))

    @property
    def _tied_ridge(self) -> float:
        return self._least_ridge if self._ridge is None else max(self._ridge, self._least_ridge)

    @property
    def noise(self) -> float:
        free = math.exp(self.values["noise"][0]) if self._ridge is None else 0.0
        return free + self._tied_ridge * float(self.amplitudes.sum())

    def gradient(self, engine: Engine, block: Neighbourhood) -> Gradient | None:
        form = self.form
        return gradient(
            engine, form.objective, form.names, self.metrics, self.amplitudes, self.noise, block
        )

    def _chain(self, found: Gradient) -> dict[str, np.ndarray]:
        """The gradient with respect to our own parameters."""
        by_metric = np.array(found.metrics, np.float64)
        by_log, tied = by_metric * self.metrics, self._tied_ridge * self.amplitudes / self.noise
        slopes = {"s": by_log, "a": found.amplitudes + found.noise * tied}
        slopes["noise"] = np.array([found.noise * (1 - tied.sum())])
        if self.form.metric == "uniform":
            slopes["s"] = np.repeat(by_log.sum(axis=1, keepdims=True), by_log.shape[1], axis=1)
        if "R" in self.values:
            s, t = np.exp(self.values["s"]), np.exp(self.values["t"])
            off_diagonal = 1 - np.eye(s.shape[1])
            slopes |= {"s": by_log.sum(axis=2), "t": by_log.sum(axis=1)}
            slopes["R"] = by_metric * s[:, :, None] * t[:, None] * off_diagonal
        return slopes

    def step(self, gradients: Sequence[Gradient | None], rate: float, share: float) -> None:
        """One step of Adam. `share` is a block's part of all the evidence, and weighs the prior."""
        found = [self._chain(each) for each in gradients if each is not None]
        slopes = {name: np.mean([each[name] for each in found], 0) for name in self.values if found}
        if not (found and all(np.isfinite(slope).all() for slope in slopes.values())):
            self.values["noise"] += 1
            return
        d = self._start.shape[1]
        for name, slope in slopes.items():
            value = self.values[name]
            if self.form.objective == "likelihood":
                slope = slope + share * self._prior(name)
            count, first, second = self._moments.get(name, (0, 0 * slope, 0 * slope))
            count, first, second = count + 1, 0.8 * first + 0.2 * slope, 0.97 * second
            second += 0.03 * slope**2
            self._moments[name] = count, first, second
            move = first / (1 - 0.8**count) / (np.sqrt(second / (1 - 0.97**count)) + 1e-30)
            pace = {"R": MIXING_RATE / math.sqrt(d), "t": 0.5}.get(name, 1.0)
            self.values[name] = (value - rate * pace * move).clip(-2 * LIMIT, LIMIT)
        if self._spares_refinement:
            self._bound_amplitude()

    def _bound_amplitude(self) -> None:
        """Keep the solve's float32 errors small enough to need no pass in float64.

        They are about least_ridge · amplitude/√noise. Dense rows can't tell a Matérn term from a
        weaker and sharper one, so the largest term moves that way, unless it would go too far.
        """
        most, amplitudes = TOLERABLE_DRIFT * self.noise**0.5 / self._least_ridge, self.amplitudes
        c, excess = int(amplitudes.argmax()), amplitudes.sum() - most
        if excess > 0 and most >= LEAST_AMPLITUDE:
            fall = -math.log(max(1 - excess / amplitudes[c], 0.5))
            self.values["a"][c] -= fall
            self.values["s"][c] += fall / SMOOTHNESS[self.form.names[c]]

    def _prior(self, name: str) -> np.ndarray | float:
        """The gradient of −2 log prior. The scales are drawn to their own mean."""
        value = self.values[name]
        if name == "s":
            offsets = value - self._start
            return 2 * (offsets - 0.8 * offsets.mean(axis=1, keepdims=True)) / PRIOR_LOG_SCALE**2
        if name == "R":
            return np.asarray(2 * value * value.shape[1] / PRIOR_MIXING**2)
        return 2 * value / PRIOR_LOG_SCALE**2 if name in ("t", "a") else 0.0

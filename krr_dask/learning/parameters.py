"""The numbers that learning adjusts, and the kernel and noise that they stand for."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from krr_dask.kernels import PreparedKernel
from krr_dask.kernels.kernel import Kernel, TermSpec, of_terms

FIRST_NOISE = 0.1
SHARPER = 3.0  # each term starts this much sharper than the one before
WEAKER = 1.4  # and weaker, by this power of that factor

Slopes = dict[str, np.ndarray]  # of an objective, by the name of a free parameter


class Form(NamedTuple):
    """What a candidate learns, and by which objective."""

    shapes: tuple[str, ...]  # of its terms
    objective: str
    metric: str  # "uniform" over the features, "diagonal" or "full"

    def __str__(self) -> str:
        return f"{' + '.join(self.shapes)}, {self.metric} metric, {self.objective}"


class RidgeRule(NamedTuple):
    """Bounds on the noise, as shares of the summed amplitudes."""

    least: float
    fixed: float | None = None

    @property
    def tied(self) -> float:
        """The part of the noise that follows the amplitudes."""
        return self.least if self.fixed is None else max(self.fixed, self.least)


class KernelSlopes(NamedTuple):
    """Of an objective: by each term's metric and log amplitude, and by the log of the noise."""

    metrics: list[np.ndarray]
    log_amplitudes: np.ndarray
    log_noise: float


@dataclass(frozen=True, eq=False)
class Parameters:
    """Term c is amplitude_c · shape_c(‖(x − x′)M_c‖), with M = diag(eˢ)(I + R)diag(eᵗ).

    s scales the features and t the mixed directions, so a feature whose s falls leaves every
    direction. Only a full metric has R and t.
    """

    form: Form
    ridge: RidgeRule
    log_scales: np.ndarray  # s: (terms, features)
    log_amplitudes: np.ndarray  # (terms,)
    log_noise: np.ndarray  # (1,): of the part that is not tied to the amplitudes
    mixing: np.ndarray | None = None  # R: (terms, features, features), with a diagonal of 0
    log_direction_scales: np.ndarray | None = None  # t: (terms, features)

    @classmethod
    def first(cls, form: Form, ridge: RidgeRule, variances: np.ndarray) -> Parameters:
        """Under which two random rows are about one bandwidth of the first term apart."""
        sharpness = np.arange(len(form.shapes)) * math.log(SHARPER)
        log_scales = np.repeat(sharpness[:, None], len(variances), 1)
        log_scales = log_scales - math.log(max(variances.sum(), 1e-3)) / 2
        return cls(form, ridge, log_scales, -WEAKER * sharpness, np.log([FIRST_NOISE]))

    def at_scales(self, shape: str, factors: np.ndarray) -> Parameters:
        """Terms of one shape, each with the first term's metric times one of these factors."""
        count = len(factors)
        arrays: dict[str, Any] = {k: v[[0] * count] for k, v in self.free.items() if v.ndim > 1}
        arrays["log_scales"] = arrays["log_scales"] + np.log(factors)[:, None]
        amplitudes = np.log(factors.min() / factors) / 2
        form = self.form._replace(shapes=(shape,) * count, objective="likelihood")
        return replace(self, form=form, log_amplitudes=amplitudes, **arrays)

    def in_form(self, form: Form) -> Parameters:
        """The same metrics, with the freedom that `form` allows."""
        if form.metric != "full" or self.mixing is not None:
            return replace(self, form=form)
        n_terms, d = self.log_scales.shape
        mixing, directions = np.zeros((n_terms, d, d)), np.zeros((n_terms, d))
        return replace(self, form=form, mixing=mixing, log_direction_scales=directions)

    @property
    def free(self) -> dict[str, np.ndarray]:
        """What an optimizer moves, by name."""
        return {name: value for name, value in vars(self).items() if isinstance(value, np.ndarray)}

    @property
    def count(self) -> int:
        return 3 if self.form.metric == "uniform" else sum(v.size for v in self.free.values())

    @property
    def metrics(self) -> list[np.ndarray]:
        """Each term's M, or its diagonal."""
        scales = np.exp(self.log_scales)
        if self.mixing is None or self.log_direction_scales is None:
            return list(scales)
        mixed = np.eye(scales.shape[1]) + self.mixing
        return list(scales[:, :, None] * mixed * np.exp(self.log_direction_scales)[:, None])

    @property
    def amplitudes(self) -> np.ndarray:
        return np.asarray(np.exp(self.log_amplitudes))

    @property
    def noise(self) -> float:
        free = math.exp(self.log_noise[0]) if self.ridge.fixed is None else 0.0
        return free + self.ridge.tied * float(self.amplitudes.sum())

    @property
    def kernel(self) -> Kernel:
        terms = zip(self.form.shapes, self.amplitudes.tolist(), self.metrics, strict=True)
        return of_terms(TermSpec(*term) for term in terms)

    @property
    def prepared(self) -> PreparedKernel:
        return PreparedKernel.at(self.kernel, np.zeros(self.log_scales.shape[1]))

    def chain(self, by_kernel: KernelSlopes) -> Slopes:
        """The chain rule, from the kernel's own quantities to the free parameters."""
        by_metric = np.array(by_kernel.metrics, np.float64)
        by_log_entry = by_metric * self.metrics
        tied_shares = self.ridge.tied * self.amplitudes / self.noise
        slopes = {
            "log_scales": by_log_entry,
            "log_amplitudes": by_kernel.log_amplitudes + by_kernel.log_noise * tied_shares,
            "log_noise": np.array([by_kernel.log_noise * (1 - tied_shares.sum())]),
        }
        d = self.log_scales.shape[1]
        if self.form.metric == "uniform":
            slopes["log_scales"] = np.repeat(by_log_entry.sum(axis=1, keepdims=True), d, axis=1)
        if self.log_direction_scales is not None:
            rows, columns = np.exp(self.log_scales), np.exp(self.log_direction_scales)
            slopes["log_scales"] = by_log_entry.sum(axis=2)
            slopes["log_direction_scales"] = by_log_entry.sum(axis=1)
            slopes["mixing"] = by_metric * rows[:, :, None] * columns[:, None] * (1 - np.eye(d))
        return slopes

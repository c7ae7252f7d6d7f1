"""The numbers that make a kernel on learned features, and their prior."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from krr_dask.features.level_points import LevelPoints
from krr_dask.kernels import SHAPES, Shape
from krr_dask.learning.mapped.plan import MapPlan, Prior, TermPlan

Arrays = dict[str, np.ndarray]
MIN_NOISE = 1e-10
MAX_MIXED = 128  # measures
MAX_GROUPINGS = 16  # categories whose levels each get a curve of their own: those with the most
MAX_CURVE_SCALES = 256  # in all those terms. With more, each level gets only a constant.


class Points(NamedTuple):
    """Rows as one term sees them, where u is the distance in its norm."""

    scaled: np.ndarray  # (measures, rows), before the mixing
    points: np.ndarray
    gaps: np.ndarray  # what a bit of each category adds to D


@dataclass(frozen=True, eq=False)
class MapParameters:
    """All but the mixing are logarithms. `values` has these entries.

    - scales (terms, variables): of the measures, and then of the categories
    - mixing (measures, measures): added to the identity, in the first term; empty if too large
    - widths (measures, bins): factors on the first widths, in every warp
    - own_widths (warps, measures, bins): further factors, in each
    - amplitudes (terms,) and noise (1,)
    """

    terms: tuple[TermPlan, ...]
    first_widths: np.ndarray
    usual_gaps: np.ndarray  # of each category
    least_noise: float  # as a share of the diagonal
    values: Arrays
    has_free_noise: bool = True

    @classmethod
    def first(
        cls, plan: MapPlan, widths: np.ndarray, levels: Sequence[LevelPoints], least_noise: float
    ) -> MapParameters:
        d, n_variables = len(widths), len(widths) + len(levels)
        many = [k for k, own in enumerate(levels) if not own.is_simplex]
        many = sorted(many, key=lambda k: -levels[k].n_levels)[:MAX_GROUPINGS]
        within = plan.level_term._replace(amplitude=plan.level_term.amplitude / n_variables**0.5)
        terms = (*plan.terms, *(within._replace(within=k) for k in many))
        # Two random rows differ by about √2 in each measure.
        spreads = {1: n_variables, 2: math.sqrt(2 * n_variables)}
        reaches = [term.reach / spreads[SHAPES[term.shape].norm] for term in terms]
        scales = np.outer(reaches, np.ones(n_variables))
        for own, term in zip(scales, terms, strict=True):
            own[list(term.sharp)] *= term.sharpness
        values = {
            "scales": np.log(scales),
            "mixing": np.zeros((d, d) if d <= MAX_MIXED else (0, 0)),
            "widths": np.zeros(widths.shape),
            "own_widths": np.zeros((max(term.warp for term in terms) + 1, *widths.shape)),
            "amplitudes": np.log([term.amplitude for term in terms]),
            "noise": np.log([plan.first_noise]),
        }
        return cls(terms, widths, np.array([own.usual_gap for own in levels]), least_noise, values)

    def with_ridge(self, ridge: float) -> MapParameters:
        """With the noise fixed at this share of the diagonal."""
        values = self.values | {"noise": np.log([MIN_NOISE])}
        return replace(self, least_noise=ridge, values=values, has_free_noise=False)

    def in_shape(self, name: str) -> MapParameters:
        """With this shape in place of the first term's, in every term that has that."""
        old = self.terms[0].shape
        terms = (term._replace(shape=name) if term.shape == old else term for term in self.terms)
        return replace(self, terms=tuple(terms))

    @property
    def n_measures(self) -> int:
        return len(self.first_widths)

    @property
    def widths(self) -> np.ndarray:
        """With shape (warps, measures, bins)."""
        factors = np.exp(self.values["widths"] + self.values["own_widths"])
        return np.asarray(self.first_widths * factors)

    @property
    def amplitudes(self) -> np.ndarray:
        return np.exp(self.values["amplitudes"])

    @property
    def noise(self) -> float:
        return math.exp(self.values["noise"][0]) + self.least_noise * float(self.amplitudes.sum())

    def shape(self, c: int) -> Shape:
        return SHAPES[self.terms[c].shape]

    def scales(self, c: int) -> tuple[np.ndarray, np.ndarray]:
        """Term c's, of the measures and of the categories. Either is empty if it has none."""
        d, scales = self.n_measures, np.exp(self.values["scales"][c])
        if self.terms[c].within is None:
            return scales[:d], scales[d:]
        n_curves = sum(term.within is not None for term in self.terms)
        return scales[: d * (n_curves * d <= MAX_CURVE_SCALES)], scales[:0]

    def mixing(self, c: int) -> np.ndarray | None:
        return self.values["mixing"] if c == 0 and self.values["mixing"].size else None

    def points(self, c: int, warped: np.ndarray) -> Points:
        """Of rows in term c's warp."""
        shape, (of_measures, of_categories) = self.shape(c), self.scales(c)
        near_zero = (warped - warped[:, :1])[: len(of_measures)]  # close rows then lose no digits
        scaled, mixing = near_zero * shape.rate * of_measures[:, None], self.mixing(c)
        gaps = (shape.rate * of_categories) ** shape.norm / self.usual_gaps[: len(of_categories)]
        return Points(scaled, scaled if mixing is None else scaled + mixing.T @ scaled, gaps)

    def prior_slopes(self, start: MapParameters, prior: Prior) -> Arrays:
        """Of −2 log prior, which is centred on `start`."""
        moves = {name: value - start.values[name] for name, value in self.values.items()}
        scales = moves["scales"]
        scales = scales - prior.common_freedom * scales.mean(axis=1, keepdims=True)

        def of_widths(move: np.ndarray) -> np.ndarray:
            bends = np.diff(move, axis=-1) * (self.first_widths[:, 1:] > 0)
            pulls = np.diff(_softened(bends, prior.tail), axis=-1, prepend=0, append=0)
            return np.asarray(
                2 * prior.widths * _softened(move, prior.tail) - 2 * prior.bends * pulls
            )

        return {
            "scales": 2 * prior.scales * scales,
            "mixing": 2 * prior.mixing * self.n_measures * moves["mixing"],
            "widths": of_widths(moves["widths"]),
            "own_widths": prior.own * of_widths(moves["own_widths"]),
            "amplitudes": 2 * prior.amplitudes * moves["amplitudes"],
            "noise": 2 * prior.noise * moves["noise"],
        }


def _softened(moves: np.ndarray, tail: float) -> np.ndarray:
    """The pull of a Student prior, which holds small moves back and lets a threshold through."""
    return np.asarray(moves / (1 + moves**2 / tail))

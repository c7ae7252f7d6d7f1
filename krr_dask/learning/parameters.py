"""The numbers that training moves, the kernel that they stand for, and their prior."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from krr_dask.features.level_points import LevelPoints
from krr_dask.kernels import SHAPES, Shape
from krr_dask.learning.presets import Preset, Prior, TermStart

Arrays = dict[str, np.ndarray]  # one for each of `Parameters.values`
WARPING = "widths", "warp_widths"  # the names of those that shape the warps

MIN_NOISE = 1e-10
MAX_MIXED = 128  # numeric features
MAX_GROUPINGS = 16  # categories whose levels each get a curve of their own: those with the most
MAX_CURVE_SCALES = 256  # in all those terms. With more, each level gets only a constant.


class TermPoints(NamedTuple):
    """Rows as one term sees them, where u is the distance in its norm."""

    scaled: np.ndarray  # (numeric features, rows) or a stack of that, before the mixing
    mixed: np.ndarray
    gaps: np.ndarray  # what a bit of each category adds to D


def _level_terms(
    preset: Preset, levels: Sequence[LevelPoints], n_variables: int
) -> list[TermStart]:
    many = [k for k, points in enumerate(levels) if not points.is_simplex]
    many.sort(key=lambda k: -levels[k].n_levels)
    amplitude = preset.level_term.amplitude / n_variables**0.5
    return [preset.level_term._replace(amplitude=amplitude, within=k) for k in many[:MAX_GROUPINGS]]


def _first_scales(term: TermStart, n_variables: int) -> np.ndarray:
    # Two random rows differ by about √2 in each variable.
    distance = n_variables if SHAPES[term.shape].norm == 1 else math.sqrt(2 * n_variables)
    scales = np.full(n_variables, term.reach / distance)
    scales[list(term.sharp)] *= term.sharpness
    return scales


@dataclass(frozen=True, eq=False)
class Parameters:
    """Term c is amplitude · shape(‖(w(x) − w(x′))·diag(scales)·(I + mixing)‖), with warps w.

    `values` has these entries, of which all but the mixing are logarithms.

    - scales (terms, variables): of the numeric features, and then of the categories
    - mixing (mixed terms, features, features): of the leading terms
    - widths (features, bins): factors on the first widths, in every warp
    - warp_widths (warps, features, bins): further factors, in each
    - amplitudes (terms,) and noise (1,)

    Straight warps have no bins.
    """

    terms: tuple[TermStart, ...]
    first_widths: np.ndarray
    usual_gaps: np.ndarray  # of each category
    min_ridge: float  # the share of the diagonal that is added to the noise
    values: Arrays
    has_free_noise: bool = True

    @classmethod
    def first(
        cls, preset: Preset, widths: np.ndarray, levels: Sequence[LevelPoints], min_ridge: float
    ) -> Parameters:
        d = len(widths)
        n_variables = d + len(levels)
        terms = (*preset.terms, *preset.group_terms, *_level_terms(preset, levels, n_variables))
        n_mixed = preset.n_mixed_terms if 0 < d <= MAX_MIXED else 0
        n_warps = 1 + max(term.warp for term in terms)
        values = {
            "scales": np.log([_first_scales(term, n_variables) for term in terms]),
            "mixing": np.zeros((n_mixed, d, d)),
            "widths": np.zeros(widths.shape),
            "warp_widths": np.zeros((n_warps, *widths.shape)),
            "amplitudes": np.log([term.amplitude for term in terms]),
            "noise": np.log([preset.first_noise]),
        }
        usual_gaps = np.array([points.usual_gap for points in levels])
        return cls(terms, widths, usual_gaps, min_ridge, values)

    def with_values(self, **values: np.ndarray) -> Parameters:
        return replace(self, values=self.values | values)

    def with_ridge(self, ridge: float) -> Parameters:
        """With the noise fixed at this share of the diagonal."""
        quiet = self.with_values(noise=np.log([MIN_NOISE]))
        return replace(quiet, min_ridge=ridge, has_free_noise=False)

    def in_shape(self, name: str) -> Parameters:
        """With this shape in place of the first term's, in every term that has that."""
        old = self.terms[0].shape
        terms = (term._replace(shape=name) if term.shape == old else term for term in self.terms)
        return replace(self, terms=tuple(terms))

    def without_term(self, c: int) -> Parameters:
        values = {
            name: np.delete(self.values[name], np.s_[c : c + 1], axis=0)
            for name in ("scales", "mixing", "amplitudes")
        }
        return replace(self.with_values(**values), terms=self.terms[:c] + self.terms[c + 1 :])

    @property
    def n_numeric(self) -> int:
        return len(self.first_widths)

    @property
    def has_warps(self) -> bool:
        return self.first_widths.shape[1] > 0

    @property
    def widths(self) -> np.ndarray:
        """With shape (warps, features, bins)."""
        factors = np.exp(self.values["widths"] + self.values["warp_widths"])
        return np.asarray(self.first_widths * factors)

    @property
    def amplitudes(self) -> np.ndarray:
        return np.exp(self.values["amplitudes"])

    @property
    def noise(self) -> float:
        return math.exp(self.values["noise"][0]) + self.min_ridge * float(self.amplitudes.sum())

    def shape(self, c: int) -> Shape:
        return SHAPES[self.terms[c].shape]

    def scales(self, c: int) -> tuple[np.ndarray, np.ndarray]:
        """Term c's, of the numeric features and of the categories. Either may be empty."""
        d = self.n_numeric
        scales = np.exp(self.values["scales"][c])
        if self.terms[c].within is None:
            return scales[:d], scales[d:]
        none = scales[:0]
        n_curves = sum(term.within is not None for term in self.terms)
        if n_curves * d > MAX_CURVE_SCALES:
            return none, none
        return scales[:d], none

    def mixing(self, c: int) -> np.ndarray | None:
        mixings = self.values["mixing"]
        return mixings[c] if c < len(mixings) else None

    def points(self, c: int, warped: np.ndarray) -> TermPoints:
        """Of rows in term c's warp, with shape (numeric features, rows) or a stack of that."""
        shape = self.shape(c)
        of_numbers, of_categories = self.scales(c)
        used = warped[..., : len(of_numbers), :]
        near_zero = used - used[..., :1]  # close rows then lose no digits
        scaled = near_zero * shape.rate * of_numbers[:, None]
        mixing = self.mixing(c)
        mixed = scaled if mixing is None else scaled + mixing.T @ scaled
        gaps = (shape.rate * of_categories) ** shape.norm / self.usual_gaps[: len(of_categories)]
        return TermPoints(scaled, mixed, gaps)

    def prior_gradient(self, start: Parameters, prior: Prior) -> Arrays:
        """Of −2 log prior, which is centred on `start`."""
        moves = {name: value - start.values[name] for name, value in self.values.items()}
        common_move = moves["scales"].mean(axis=1, keepdims=True)
        scale_moves = moves["scales"] - prior.common_freedom * common_move

        def of_widths(move: np.ndarray) -> np.ndarray:
            bends = np.diff(move, axis=-1) * (self.first_widths[:, 1:] > 0)
            by_bends = np.diff(_softened(bends, prior.width_tail), axis=-1, prepend=0, append=0)
            by_move = _softened(move, prior.width_tail)
            return np.asarray(2 * prior.widths * by_move - 2 * prior.bends * by_bends)

        return {
            "scales": 2 * prior.scales * scale_moves,
            "mixing": 2 * prior.mixing * self.n_numeric * moves["mixing"],
            "widths": of_widths(moves["widths"]),
            "warp_widths": prior.departure * of_widths(moves["warp_widths"]),
            "amplitudes": 2 * prior.amplitudes * moves["amplitudes"],
            "noise": 2 * prior.noise * moves["noise"],
        }


def _softened(moves: np.ndarray, tail: float) -> np.ndarray:
    """The pull of a Student prior, which holds small moves back and lets a threshold through."""
    return np.asarray(moves / (1 + moves**2 / tail))

"""From a survey to the rivals that are trained on it, and from the winner to a kernel."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from krr_dask.data.hashing import row_hashes
from krr_dask.data.sample import Sample
from krr_dask.data.survey import Survey
from krr_dask.engines.multipole import MAX_DIMENSIONS
from krr_dask.features.level_points import LevelPoints
from krr_dask.features.standardizer import Standardizer
from krr_dask.features.variables import Variables
from krr_dask.learning.bins import Bins, NoBins, among_varying
from krr_dask.learning.blocks import Stack
from krr_dask.learning.candidate import Candidate
from krr_dask.learning.contest import Rival, RivalForm
from krr_dask.learning.export import export, with_even_warps, without_idle_variables
from krr_dask.learning.groups import for_groups
from krr_dask.learning.parameters import Parameters
from krr_dask.learning.pool import Pool
from krr_dask.learning.presets import PRESETS, Preset
from krr_dask.learning.request import Learned, Request
from krr_dask.learning.row_numbers import without_row_numbers
from krr_dask.learning.targets import evened, targets_to_try
from krr_dask.learning.units import Units

AMPLE_EVIDENCE = 300  # rows. A rare class that is worth fewer shows little more than a slope.
UNLEARNED_ALPHA = 0.1
FIELD_HANDICAP = 0.97  # on its loss. A field's terms give the smoother map, so they win a tie.
FAINT_SIGNAL = 0.05  # of the variance. Chance moves what blocks explain by a percent or two.
FAINT_RIDGE = 10.0  # for the start's kernel, which varies by only a part of its diagonal
WIDTH_ROWS = 4  # whose left-out error one bin's widths can take away by fitting it


class Forms:
    """The forms of kernel that suit a survey's rows. The held-out ones take no part."""

    def __init__(self, data: Survey, variables: Variables, request: Request) -> None:
        self._data = data
        self._variables = variables
        self._request = request
        rows = data.drawn[data.n_held_out :]
        self._weight_unit = float(rows.weights.mean())
        self.preset = PRESETS[request.preset](len(rows), len(variables.names), request)

        distinct = _distinct(data.drawn)
        self.is_learnable = len(distinct) >= self.preset.min_rows and np.ptp(rows.y, axis=0).any()
        self._values = variables.measures(data.drawn.X if self.is_learnable else distinct.X)
        self._bins = self._first_bins()
        if not (self._bins.features or variables.categories):
            self._bins = self._constant_bins()
            self.is_learnable = False
        if not self.is_learnable:
            rows = distinct

        self._alpha_factor = 1.0
        if request.has_classes:
            rows, self._alpha_factor = evened(rows)
        self._rows = rows
        has_link = self.preset.learns_map or request.loss.has_log_link
        self._targets = targets_to_try(rows, data, request, has_link)

        self.row_split = None
        if data.row_split is not None and self.is_learnable:
            self.row_split = data.row_split.of(rows)
            values = self._values[self._bins.features, data.n_held_out :]
            self.preset = for_groups(self.preset, self.row_split, values)

    def rivals(self) -> list[RivalForm]:
        """A field comes first, if the rows may lie like a map's points."""
        forms = []
        preset = self.preset
        field = self._field()
        if field is not None:
            straight = self._bins.straightened(self._values, self._coordinate_groups)
            forms.append(RivalForm(self._rivals(field, straight), self._field_handicap(straight)))
            if self._needs_field:  # which then meets one with warps
                preset = field
        forms.append(RivalForm(self._rivals(preset, self._bins)))
        return forms

    def unlearned(self) -> Learned:
        """The preset's first terms, for rows that can teach nothing."""
        candidate, _, target = self._rivals(self.preset, self._bins)[0]
        mapping, kernel = export(self._variables, self._bins, candidate.start, candidate.pool)
        alpha = UNLEARNED_ALPHA if self._request.alpha is None else self._request.alpha
        return Learned(kernel, alpha, mapping, target.link)

    def learned(self, winner: Rival, judging: list[Stack]) -> Learned:
        """Its errors on the `judging` stacks take the bias out of a logarithm."""
        if isinstance(winner.bins, NoBins):  # a warp would level off beyond the rows' range
            winner = without_row_numbers(winner, self._values[winner.bins.features], judging)
        candidate, bins, target = winner
        rows, errors = winner.left_out(judging)
        link = target.link and target.unbiased_link(rows, errors)
        error = float(np.sqrt(np.mean(errors**2, axis=0)).min())

        parameters = without_idle_variables(candidate.parameters, candidate.pool)
        ridge = parameters.noise / float(parameters.amplitudes.sum())
        if self._is_chance(candidate.pool, rows, errors):
            parameters = candidate.start
            ridge = FAINT_RIDGE
        mapping, kernel = export(self._variables, bins, parameters, candidate.pool)
        if mapping is not None and self._request.needs_even_warps:
            assert isinstance(self._bins, Bins)
            mapping, kernel = with_even_warps(mapping, kernel, self._bins)
        alpha = self._request.alpha
        if alpha is None:
            alpha = ridge * self._weight_unit * self._alpha_factor
        return Learned(kernel, alpha, mapping, link, error)

    def _is_chance(self, pool: Pool, rows: np.ndarray, errors: np.ndarray) -> bool:
        """Whether the blocks have shown too little to learn a map from.

        All the rows may still show a signal, and the broad kernel of the start finds more of that.
        """
        if not self.preset.learns_map or self.row_split is not None:
            return False
        left, whole = (np.sum(pool.weights[rows] @ each**2) for each in (errors, pool.y[rows]))
        return bool(left > (1 - FAINT_SIGNAL) * whole)

    def _first_bins(self) -> Bins | NoBins:
        if self.preset.learns_map:
            return Bins.of(self._values)
        return NoBins(Units.of(self._data, self._request.fit_intercept).features)

    def _constant_bins(self) -> Bins | NoBins:
        """A kernel needs a feature, even where none varies. No distance in this one counts."""
        if self.preset.learns_map:
            return Bins.constant()
        return NoBins(Standardizer(np.array([0]), np.zeros(1), np.array([np.inf])))

    @cached_property
    def _coordinate_groups(self) -> list[list[int]]:
        """The numeric features of each place. Without one, two or three plain numbers will do."""
        variables = self._variables
        features = self._bins.features
        if variables.places:
            return [list(place) for place in variables.coordinates]
        are_plain = not variables.categories and all(k < len(variables.numbers) for k in features)
        if are_plain and 1 < len(features) <= MAX_DIMENSIONS:
            return [[k] for k in features]
        return []

    @property
    def _needs_field(self) -> bool:
        return self._request.needs_fast_products and not self.preset.has_fast_products

    def _field(self) -> Preset | None:
        bins = self._bins
        groups = [among_varying(bins, group) for group in self._coordinate_groups]
        coordinates = tuple(k for group in groups for k in group)
        if not coordinates and self._needs_field:
            coordinates = tuple(range(len(bins.features)))
        if not coordinates:
            return None
        points = self._values[[bins.features[k] for k in coordinates]].T
        n_points = len(np.unique(row_hashes(points)))
        if self._variables.places:
            return self.preset.for_field(coordinates, n_points**0.5)._replace(places=tuple(groups))
        return self.preset.for_field(coordinates, n_points ** (1 / len(coordinates)))

    def _field_handicap(self, field_bins: Bins | NoBins) -> float:
        """Its rival's warps gain by chance too: on a few groups, and on a plain map of few rows."""
        handicap = FIELD_HANDICAP
        if self.row_split is not None:
            handicap -= self.row_split.n_groups**-0.5
        if field_bins.are_straight:
            n_widths = np.count_nonzero(self._bins.widths)
            handicap *= math.exp(-WIDTH_ROWS * n_widths / len(self._rows))
        return handicap

    def _rivals(self, preset: Preset, bins: Bins | NoBins) -> list[Rival]:
        rows = self._rows
        if self.is_learnable:
            trust = max(self._targets[0].evidence, 1) / min(len(rows), AMPLE_EVIDENCE)
            preset = preset.nearly_linear(min(trust, 1))
        pool = Pool.of(self._variables, bins, rows.X, rows.y, rows.weights / rows.weights.mean())
        levels = [LevelPoints(category.n_levels) for category in self._variables.categories]
        min_ridge = preset.ridge_floor * _float32_ridge(self._data, self._weight_unit)
        start = Parameters.first(preset, bins.widths, levels, min_ridge)
        if self._request.alpha is not None:
            start = start.with_ridge(self._request.alpha / self._weight_unit / self._alpha_factor)
        rivals = []
        for target in self._targets:
            candidate = Candidate(
                preset,
                pool._replace(y=target.y),
                target.new_loss(),
                start,
                target.evidence,
                target.tie_chance,
            )
            rivals.append(Rival(candidate, bins, target))
        return rivals


def _distinct(rows: Sample) -> Sample:
    hashes = row_hashes(rows.X) + 3 * row_hashes(rows.y)
    _, firsts = np.unique(hashes, return_index=True)
    return rows[firsts]


FLOAT32_RIDGE = 1.25e-7  # times √n: with less, the solve must run in float64
MAX_WEIGHT_RATIO = 100  # of the heaviest row to the mean, that the least ridge allows for


def _float32_ridge(data: Survey, weight_unit: float) -> float:
    """The least that a solve in float32 can take, as a share of the kernel's diagonal."""
    # The solver divides λ by the largest weight.
    heaviest = min(data.largest_weight / weight_unit, MAX_WEIGHT_RATIO)
    return FLOAT32_RIDGE * math.sqrt(data.n_rows) * heaviest

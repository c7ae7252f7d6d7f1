"""Choosing the features, the kernel, alpha and the effort, all from the data."""

from __future__ import annotations

import math

import numpy as np

from krr_dask.data.survey import Survey
from krr_dask.features.feature_map import FeatureMap
from krr_dask.features.level_points import LevelPoints
from krr_dask.features.link import Link
from krr_dask.features.variables import Variables
from krr_dask.fitting.choosing.base import Chosen, KernelChooser, Occasion
from krr_dask.fitting.choosing.carrying import carried
from krr_dask.fitting.choosing.choice import Notes
from krr_dask.fitting.choosing.learned import (
    build_learned_problem,
    effort_for,
    learning_identity,
    request_for,
)
from krr_dask.fitting.controls import Controls
from krr_dask.fitting.mapping import mapped_survey
from krr_dask.kernels.kernel import Kernel, of_terms, terms_of, to_plain
from krr_dask.learning.learner import learn
from krr_dask.learning.units import Units
from krr_dask.solver import fast_costs

# The whole solve is cheap up to here: in pairs of rows, times the variables and so many more.
EXACT_WORK, FEATURES_BESIDE = 4.5e10, 32
ERROR_SHARE, MIN_TOL = 0.05, 2e-5  # of the left-out error: the residual that does not add to it
MIN_EXACT = 12_000  # rows, whatever their width
ENTRIES_A_ROW, ENTRIES_BESIDE = 24_000, 2e9  # the work on more rows than that


def _leaf_columns(mapping: FeatureMap, is_forecast: bool) -> np.ndarray:
    """One feature for each variable, or as few as tell its levels apart.

    What a correction explains by the day would be lost to a forecast.
    """
    last = {warp.measure: k for k, warp in enumerate(mapping.warps or ())}
    lasting = [k for measure, k in last.items() if measure not in mapping.variables.trends]
    columns = [np.array(sorted(lasting if is_forecast and lasting else last.values()), int)]
    for category, span in zip(mapping.variables.categories, mapping.category_spans, strict=True):
        points, own = LevelPoints(category.n_levels), np.arange(span.start, span.stop)
        columns.append(own if points.is_simplex else own[points.digits])
    return np.concatenate(columns)


def _guide(mapping: FeatureMap, kernel: Kernel, deviations: np.ndarray) -> Kernel:
    """The kernel's terms, roughly, on the last warp of each measure."""
    warps, terms = mapping.warps or [], []
    last = {warp.measure: k for k, warp in enumerate(warps)}
    homes = np.r_[[last[warp.measure] for warp in warps], len(warps) : len(deviations)].astype(int)
    ratios = deviations / deviations[homes]
    for term in terms_of(kernel):
        terms.append(term._replace(scale=np.bincount(homes, term.rates * ratios, len(homes))))
    return of_terms(terms)


def _fast_passes(data: Survey, variables: Variables) -> float:
    """The time of a whole solve with fast products, in plain passes, if a field can have them."""
    n_measures = len(np.flatnonzero(np.ptp(variables.measures(data.drawn.X), axis=1)))
    return math.inf if variables.categories else fast_costs.solve_passes(data.n_rows, n_measures)


class AutoKernel(KernelChooser):
    """`kernel="auto"`."""

    stand_in = "rbf"

    def needs_pool(self, controls: Controls) -> bool:
        return True

    def own_passes(self, n_rows: int, n_features: int) -> float | None:
        known = self.spec.variables
        n_variables = len(known.names) + len(known.categories) if known else n_features
        if n_rows <= MIN_EXACT or n_rows**2 * (n_variables + FEATURES_BESIDE) <= EXACT_WORK:
            return None
        return (ENTRIES_BESIDE + ENTRIES_A_ROW * n_rows) / n_rows**2

    def choose(self, data: Survey, occasion: Occasion) -> Chosen:
        spec, size = self.spec, occasion.subset_size
        variables = spec.variables or Variables.of_numbers(
            len(data.X.mean), data.chunks[0].X.columns
        )
        variables = variables.suited_to(data.drawn.X, np.maximum(data.X.high, -data.X.low))
        passes = _fast_passes(data, variables)
        if occasion.controls.own_passes is not None and fast_costs.is_cheap(data.n_rows, passes):
            size = None

        def learn_anew() -> tuple[Notes, bool]:
            if kept := carried(data, spec, occasion, variables):
                return kept, size is not None
            request = request_for(spec, occasion)._replace(
                subset_size=size, needs_fast_products=size is None and passes < math.inf
            )
            learned = learn(data, variables, request, effort_for(occasion))
            assert learned.mapping is not None and learned.error is not None
            notes = {
                "kernel": to_plain(learned.kernel),
                "alpha": learned.alpha,
                "mapping": learned.mapping.to_plain(),
                "link": learned.link and learned.link.to_plain(),
                "tol": max(ERROR_SHARE * learned.error, MIN_TOL),
                "rows": data.n_rows,
            }
            return notes, learned.timed_out or size is not None

        identity = learning_identity(data, spec)
        choice = occasion.choose_once(learn_anew, identity)
        mapping = FeatureMap.from_plain(choice.notes["mapping"])
        link = choice.notes["link"] and Link.from_plain(choice.notes["link"])
        seen = mapped_survey(data, mapping, link)
        is_forecast = data.row_split is not None and data.row_split.times is not None
        units = Units.of(seen, spec.fit_intercept).narrowed(_leaf_columns(mapping, is_forecast))
        problem = build_learned_problem(seen, spec, choice, identity)
        guide = _guide(mapping, problem.kernel, seen.X.scale)
        return Chosen(
            problem,
            seen,
            choice,
            units=units,
            guide=guide,
            mapping=mapping,
            link=link,
            tol=choice.notes["tol"],
        )

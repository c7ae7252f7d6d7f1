"""A fitted kernel's length scales, in the units and under the names of the user's own columns."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from krr_dask.estimators.base import KernelModel
from krr_dask.estimators.feature_view import FittedFeatures
from krr_dask.estimators.fitted import model_of
from krr_dask.features.feature_map import FeatureMap, Warp
from krr_dask.features.level_points import LevelPoints
from krr_dask.jobs.model_access import Submodel
from krr_dask.kernels import ALL_SHAPES
from krr_dask.kernels.kernel import TermSpec


class Scales(NamedTuple):
    """Of one measure or category."""

    name: str
    feature: int  # an encoded one of its column
    rates: list[float]  # in each term: 1 over the length scale


def _slope(warp: Warp) -> float:
    """On average, without the outermost bins, which hold the outliers."""
    ends = [1, -2] if len(warp.knots) > 4 else [0, -1]
    return float(np.ptp(warp.heights[ends]) / np.ptp(warp.knots[ends]))


def _through(mapping: FeatureMap, terms: tuple[TermSpec, ...]) -> list[Scales]:
    variables, rates = mapping.variables, np.array([term.rates for term in terms]).T
    own = rates[: len(variables.names)]
    if mapping.warps is not None:
        own = np.zeros((len(variables.names), len(terms)))
        for warp, warped in zip(mapping.warps, rates, strict=False):
            own[warp.measure] += _slope(warp) * warped
    measures = variables.names, variables.sources, own.tolist()
    found = list(map(Scales, *measures))
    for category, span in zip(variables.categories, mapping.category_spans, strict=True):
        points = LevelPoints(category.n_levels)
        apart = rates[span][0] / [points.rates(ALL_SHAPES[term.name].norm)[0] for term in terms]
        apart += rates[span][points.digits].max(axis=0, initial=0)
        found.append(Scales(category.name, category.start, apart.tolist()))
    return found


def scales_by_column(model: KernelModel, part: Submodel, columns: list[int]) -> list[Scales]:
    """Of what these of the estimator's columns give in this part of it, in their order."""
    features, terms = model_of(model).features, part.terms
    if part.mapping is not None:
        found = _through(part.mapping, terms)
    else:
        rates = np.array([term.rates for term in terms]).T.tolist()
        names = FittedFeatures(model, features).get_feature_names_out()
        found = list(map(Scales, names, range(len(rates)), rates))
    owners = np.arange(model.n_features_in_)
    if features.is_by_column and features.encoding:
        owners = features.encoding.owners_among(model.feature_headers_)
    return [each for column in columns for each in found if owners[each.feature] == column]

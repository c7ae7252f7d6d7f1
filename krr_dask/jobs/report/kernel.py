"""The panels of a fitted kernel: importances, and length scales in the user's columns and units."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from krr_dask.estimators.base import KernelModel
from krr_dask.estimators.fitted import kernel_of, model_of
from krr_dask.features.feature_map import FeatureMap, Warp
from krr_dask.features.level_points import LevelPoints
from krr_dask.fitting.spec import AUTO, LEARNED
from krr_dask.jobs.model_access import SubmodelView, submodels
from krr_dask.jobs.report.naming import ShownNames
from krr_dask.jobs.report.panels import BarChart, Panel, TextTable
from krr_dask.kernels import ALL_SHAPES
from krr_dask.kernels.kernel import TermSpec

RANKED_FEATURES = 15
SHOWN_SCALES = 2 * RANKED_FEATURES  # a column may give several
BEYOND_THE_KERNEL = (
    "The model has other parts beside this kernel's. They may use columns that the "
    "kernel does not, so no length scale describes the whole model."
)


class _Rates(NamedTuple):
    """Of one numeric feature or category."""

    name: str
    feature: int  # an encoded one of its column
    rates: list[float]  # in each term: 1 over the length scale


def kernel_panels(model: KernelModel, names: ShownNames) -> Iterator[Panel]:
    """Of the leading columns."""
    n_columns = model.n_features_in_
    importances = getattr(model, "feature_importances_", None)
    order = np.arange(n_columns) if importances is None else np.argsort(-importances, kind="stable")
    shown = order[:RANKED_FEATURES].tolist()
    more = ""
    if len(shown) < n_columns:
        more = f" {len(shown)} of the {n_columns:,} features are shown."

    if importances is not None:
        given = getattr(model, "feature_names_in_", None)
        labels = [f"x{k}" if given is None else names.of_feature(str(given[k])) for k in shown]
        chart = BarChart.of(labels, importances[shown].tolist(), ".1%")
        yield Panel("Feature importances", chart, _about_importances(model) + more)

    models = submodels(model)
    for target, submodel in enumerate(models):
        title = "Kernel" if len(models) == 1 else f"Kernel of target {target}"
        terms = [f"{term.weight:.3g} × {term.name}" for term in submodel.terms]
        if submodel.goes_beyond_its_kernel:
            yield Panel(title, note=f"It is {' + '.join(terms)}. {BEYOND_THE_KERNEL}")
            continue
        rows = [
            (names.of_feature(name), *(f"{1 / rate:.3g}" if rate else "unused" for rate in rates))
            for name, _, rates in _rates_by_column(model, submodel, shown)[:SHOWN_SCALES]
        ]
        table = TextTable(rows, ["Length scale in", *terms])
        yield Panel(title, table, _about_scales(model, submodel) + more, is_wide=True)


def _about_importances(model: KernelModel) -> str:
    if kernel_of(model) in (AUTO, LEARNED):
        return "How much the predictions change when one column is shuffled."
    return (
        "How much less alike two rows become when one feature changes. This fit did not "
        "learn its kernel, so it did not find these from the target."
    )


def _about_scales(model: KernelModel, submodel: SubmodelView) -> str:
    note = (
        "Rows count as alike if they differ by much less than a feature's length scale, which is "
        "in its own units."
    )
    if any(term.scale.ndim == 2 for term in submodel.terms):
        note += " This kernel also mixes features, and each scale is for one that changes alone."
    if kernel_of(model) == AUTO:
        note += (
            " A number's scale is an average over its range, and a category's levels are 1 apart."
        )
    return note


def _rates_by_column(
    model: KernelModel, submodel: SubmodelView, columns: list[int]
) -> list[_Rates]:
    """Of what these of the estimator's columns give, in their order."""
    features = model_of(model).features
    if submodel.mapping is not None:
        found = _through(submodel.mapping, submodel.terms)
    else:
        rates = np.array([term.rates for term in submodel.terms]).T.tolist()
        names = submodel.column_names or [f"x{k}" for k in range(len(rates))]
        found = list(map(_Rates, names, range(len(rates)), rates))
    owners = np.arange(model.n_features_in_)
    if features.is_by_column and features.encoding:
        owners = features.encoding.owners_among(model.feature_headers_)
    return [each for column in columns for each in found if owners[each.feature] == column]


def _through(mapping: FeatureMap, terms: tuple[TermSpec, ...]) -> list[_Rates]:
    """The terms' rates are in mapped features. These are in what the map starts from."""
    variables = mapping.variables
    rates = np.array([term.rates for term in terms]).T
    numeric_rates = rates[: len(variables.names)]
    if mapping.warps is not None:
        numeric_rates = np.zeros((len(variables.names), len(terms)))
        for warp, warped_rates in zip(mapping.warps, rates, strict=False):
            numeric_rates[warp.measure] += _mean_slope(warp) * warped_rates
    found = list(map(_Rates, variables.names, variables.sources, numeric_rates.tolist()))
    for category, span in zip(variables.categories, mapping.category_spans, strict=True):
        points = LevelPoints(category.n_levels)
        apart = rates[span][0] / [points.rates(ALL_SHAPES[term.name].norm)[0] for term in terms]
        apart += rates[span][points.digits].max(axis=0, initial=0)
        found.append(_Rates(category.name, category.start, apart.tolist()))
    return found


def _mean_slope(warp: Warp) -> float:
    """Without the outermost bins, which hold the outliers."""
    ends = [1, -2] if len(warp.knots) > 4 else [0, -1]
    return float(np.ptp(warp.heights[ends]) / np.ptp(warp.knots[ends]))

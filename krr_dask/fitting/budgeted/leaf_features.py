"""The features of the terms of a few columns, and the kernel from which their search starts."""

import numpy as np

from krr_dask.features.feature_map import FeatureMap
from krr_dask.features.level_points import LevelPoints
from krr_dask.fitting.choosing.choose import Chosen
from krr_dask.kernels.kernel import Kernel, of_terms, terms_of
from krr_dask.learning.units import Units


def _learned_map(chosen: Chosen) -> FeatureMap | None:
    return None if chosen.learned is None else chosen.learned.mapping


def leaf_units(chosen: Chosen) -> Units:
    """After a learned map, they take one feature for each variable, or as few as tell its levels.

    What a term explains by the day would be lost to a forecast.
    """
    data = chosen.data
    mapping = _learned_map(chosen)
    units = Units.of(data, fit_intercept=True)
    if mapping is None or mapping.warps is None:
        return units
    last = {warp.measure: k for k, warp in enumerate(mapping.warps)}
    lasting = [k for measure, k in last.items() if measure not in mapping.variables.trends]
    is_forecast = data.row_split is not None and data.row_split.times is not None
    columns = [np.array(sorted(lasting if is_forecast and lasting else last.values()), int)]
    for category, span in zip(mapping.variables.categories, mapping.category_spans, strict=True):
        points = LevelPoints(category.n_levels)
        features = np.arange(span.start, span.stop)
        columns.append(features if points.is_simplex else features[points.digits])
    return units.narrowed(np.concatenate(columns))


def guide(chosen: Chosen) -> Kernel:
    """The kernel or, after a learned map, roughly its terms on the last warp of each number."""
    kernel = chosen.problem.kernel
    mapping = _learned_map(chosen)
    if mapping is None:
        return kernel
    warps = mapping.warps or []
    deviations = chosen.data.X.scale
    last = {warp.measure: k for k, warp in enumerate(warps)}
    homes = np.r_[[last[warp.measure] for warp in warps], len(warps) : len(deviations)].astype(int)
    ratios = deviations / deviations[homes]
    return of_terms(
        term._replace(scale=np.bincount(homes, term.rates * ratios, len(homes)))
        for term in terms_of(kernel)
    )

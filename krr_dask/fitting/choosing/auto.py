"""Choosing the features, the kernel, alpha and the effort, all from the data."""

from __future__ import annotations

import numpy as np

from krr_dask.cluster.client import local_threads
from krr_dask.engines import dense_engine
from krr_dask.features.feature_map import FeatureMap
from krr_dask.features.level_points import LevelPoints
from krr_dask.features.link import Link
from krr_dask.features.variables import Variables
from krr_dask.fitting.choosing.base import Chosen, KernelChooser, Occasion
from krr_dask.fitting.choosing.choice import Notes
from krr_dask.fitting.choosing.learned import (
    as_sparse_as,
    learning_identity,
    learning_seconds,
    pose_learned,
)
from krr_dask.fitting.choosing.screening import screened
from krr_dask.fitting.controls import Controls
from krr_dask.fitting.mapping import mapped_survey
from krr_dask.kernels.kernel import to_plain
from krr_dask.learning.mapped.targets import Goal
from krr_dask.learning.mapped.training import learn_map
from krr_dask.learning.selection import Effort
from krr_dask.learning.units import Units
from krr_dask.rows.survey import Survey

EXACT_ROWS = 2**15  # up to here, the whole solve is cheap
ENTRIES_A_ROW, ENTRIES_BESIDE = 24_000, 2e9  # the work on more rows than that


def _leaf_columns(mapping: FeatureMap) -> np.ndarray:
    """One feature for each variable, or as few as tell its levels apart."""

    last = {warp.measure: k for k, warp in enumerate(mapping.warps or ())}
    columns = [np.array(sorted(last.values()), int)]
    for category, span in zip(mapping.variables.categories, mapping.category_spans, strict=True):
        points, own = LevelPoints(category.n_levels), np.arange(span.start, span.stop)
        columns.append(own if points.is_simplex else own[points.digits])
    return np.concatenate(columns)


class AutoKernel(KernelChooser):
    """`kernel="auto"`."""

    stand_in = "rbf"

    def needs_pool(self, controls: Controls) -> bool:
        return True

    def own_passes(self, n_rows: int) -> float | None:
        if n_rows <= EXACT_ROWS:
            return None
        return (ENTRIES_BESIDE + ENTRIES_A_ROW * n_rows) / n_rows**2

    def screened(self, data: Survey, sample_size: int) -> Survey:
        return screened(data, sample_size, resists_wild=True)

    def choose(self, data: Survey, occasion: Occasion) -> Chosen:
        spec, size = self.spec, occasion.subset_size
        variables = spec.variables or Variables.of_numbers(
            len(data.X.mean), data.chunks[0].X.columns
        )

        def learn_anew() -> tuple[Notes, bool]:
            alpha = None if isinstance(spec.alpha, str) else float(spec.alpha)
            engine, seconds = dense_engine("numba", local_threads()), learning_seconds(occasion)
            effort = Effort(engine, occasion.seed, seconds, occasion.controls.verbose)
            goal = Goal(spec.has_classes, spec.fit_intercept, size is not None)
            seen = data if size is None else as_sparse_as(data, size)
            mapping, kernel, ridge, link, is_hurried = learn_map(
                seen, variables, goal, alpha, effort
            )
            notes = {"kernel": to_plain(kernel), "alpha": ridge, "mapping": mapping.to_plain()}
            return notes | {"link": link and link.to_plain()}, is_hurried or size is not None

        identity = learning_identity(data, spec)
        choice = occasion.choose_once(learn_anew, identity)
        mapping = FeatureMap.from_plain(choice.notes["mapping"])
        link = choice.notes["link"] and Link.from_plain(choice.notes["link"])
        seen = mapped_survey(data, mapping, link)
        units = Units.of(seen, spec.fit_intercept).narrowed(_leaf_columns(mapping))
        problem = pose_learned(seen, spec, choice, identity)
        return Chosen(problem, seen, choice, units=units, mapping=mapping, link=link)

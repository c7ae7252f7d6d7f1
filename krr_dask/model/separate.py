"""A model of several targets, of which each has its own features, kernel and alpha."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np

from krr_dask.arrays import AnyArray
from krr_dask.data.alignment import concatenated
from krr_dask.features.link import Link
from krr_dask.features.schema import Features
from krr_dask.model.fitted import FittedModel
from krr_dask.model.prediction import Prediction, rowwise
from krr_dask.uncertainty.calibration import ErrorModel


def side_by_side(arrays: Sequence[AnyArray]) -> AnyArray:
    """Joined along their last axis, that of the targets. Lazy if they are."""
    if len(arrays) == 1:
        return arrays[0]
    return concatenated(arrays, axis=-1)


@dataclass(frozen=True, eq=False)
class SeparateModels:
    """One whole solution for each target, all on the same rows."""

    is_subset: ClassVar[bool] = False

    models: Sequence[FittedModel]  # each with its own `mapping` and `link`
    intercept: float | np.ndarray  # it takes the place of theirs
    features: Features  # what they have in common, which is no mapping, and all their links

    @classmethod
    def of(cls, models: Sequence[FittedModel], features: Features | None = None) -> SeparateModels:
        """Of `features`, it keeps what describes the columns."""
        links = [model.features.link for model in models if model.features.link]
        link = Link(*map(np.concatenate, zip(*links, strict=True))) if links else None
        common = replace(features or Features(), mapping=None, link=link)
        return cls(models, np.hstack([model.intercept for model in models]), common)

    @property
    def n_rows(self) -> int:
        return self.models[0].n_rows

    @property
    def n_targets(self) -> int:
        return len(self.models)

    def feature_means(self) -> np.ndarray:
        """Of the encoded training rows."""
        return np.array(self.features.means)

    def expected_targets(self, prediction: Prediction) -> AnyArray:
        assert self.features.link is not None
        return rowwise(self.features.link.mean, self.n_targets, prediction.mean)


Model = FittedModel | SeparateModels


def parts_of(model: Model) -> list[FittedModel]:
    """The models whose targets, side by side, are this one's: itself, or one for each target."""
    if isinstance(model, FittedModel):
        return [model]
    pairs = zip(model.models, np.broadcast_to(model.intercept, model.n_targets), strict=True)
    return [replace(part, intercept=np.array([intercept])) for part, intercept in pairs]


class SeparateErrors(NamedTuple):
    """An `ErrorModel` for each target, which together answer as one."""

    models: Sequence[ErrorModel]

    @property
    def most_coverage(self) -> float:
        return min(model.most_coverage for model in self.models)

    def quantiles(self, coverage: float) -> np.ndarray:
        return np.hstack([model.quantiles(coverage) for model in self.models])

    def deviation(self, prediction: Prediction) -> AnyArray:
        return side_by_side([model.deviation(own) for model, own in self._with_own(prediction)])

    def bounds(self, prediction: Prediction, coverage: float) -> AnyArray:
        pairs = self._with_own(prediction)
        return side_by_side([model.bounds(own, coverage) for model, own in pairs])

    def _with_own(self, prediction: Prediction) -> list[tuple[ErrorModel, Prediction]]:
        def of_target(k: int) -> Prediction:
            return Prediction(*(part[:, k : k + 1] for part in prediction.parts().values()))

        return [(model, of_target(k)) for k, model in enumerate(self.models)]

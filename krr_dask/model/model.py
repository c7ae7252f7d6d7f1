"""A fitted model: what it knows of the columns, and a submodel for each kernel."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from krr_dask.arrays import AnyArray
from krr_dask.features.link import Link
from krr_dask.features.schema import Features
from krr_dask.losses import Loss
from krr_dask.model.prediction import Prediction, rowwise
from krr_dask.model.submodel import Submodel


@dataclass(frozen=True, eq=False)
class Model:
    """One submodel for all the targets, or else one for each. All were fitted on the same rows."""

    submodels: Sequence[Submodel]
    features: Features = field(default_factory=Features)

    @property
    def n_rows(self) -> int:
        return self.submodels[0].n_rows

    @property
    def n_solved(self) -> int:
        """The rows that have coefficients."""
        return self.submodels[0].n_solved

    @property
    def n_targets(self) -> int:
        return sum(submodel.n_targets for submodel in self.submodels)

    @property
    def is_subset(self) -> bool:
        return self.submodels[0].is_subset

    @property
    def intercept(self) -> np.ndarray:
        return np.hstack([submodel.intercept for submodel in self.submodels])

    @property
    def loss(self) -> Loss:
        """Targets that have a submodel each all have the squared error."""
        return self.submodels[0].loss

    @property
    def link(self) -> Link | None:
        """Of all the targets."""
        links = [submodel.link for submodel in self.submodels if submodel.link]
        return Link(*map(np.concatenate, zip(*links, strict=True))) if links else None

    def with_intercept(self, intercept: float | np.ndarray) -> Model:
        shares = np.split(np.broadcast_to(intercept, self.n_targets), len(self.submodels))
        pairs = zip(self.submodels, shares, strict=True)
        return replace(self, submodels=[replace(each, intercept=share) for each, share in pairs])

    def kernel_names(self, submodel: Submodel) -> tuple[str, ...] | None:
        """Of the numbers that this one's kernel applies to."""
        return self.features.names if submodel.mapping is None else tuple(submodel.mapping.names)

    def expected_targets(self, prediction: Prediction) -> AnyArray:
        link = self.link
        if link is None:
            return prediction.mean
        return rowwise(link.mean, self.n_targets, prediction.mean)

    def feature_means(self) -> np.ndarray:
        """Of the encoded training rows."""
        if self.features.means is None:
            return self.submodels[0].expansion.feature_means()
        return np.array(self.features.means)

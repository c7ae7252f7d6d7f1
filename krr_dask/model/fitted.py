"""A fitted model, as its named parts."""

from __future__ import annotations

import uuid
from dataclasses import dataclass, field

import numpy as np

from krr_dask.arrays import AnyArray, Eager, array_module
from krr_dask.data.chunks import to_numpy
from krr_dask.features.schema import Features
from krr_dask.model.prediction import Prediction, Query, rowwise
from krr_dask.parts import Correction
from krr_dask.parts.expansion import Expansion
from krr_dask.uncertainty.calibration import Calibration, ScaleRule


@dataclass(frozen=True, eq=False)
class FittedModel:
    """ŷ(x) = intercept + expansion(x) + correction(x), where x is a row as `features` maps it.

    A bare kernel product, and the first release's models, have no correction or calibration.
    """

    expansion: Expansion
    intercept: float | np.ndarray = 0.0  # one, or one for each target
    correction: Correction | None = None
    calibration: Calibration | None = None
    features: Features = field(default_factory=Features)
    _token: str = field(default_factory=lambda: uuid.uuid4().hex, init=False, repr=False)

    def predict(self, rows: Eager, query: Query, rule: ScaleRule | None = None) -> Prediction:
        """At rows of shape (rows, features), in this process. A `rule` adds the errors' scale.

        `model.predicting` brings lazy rows here, a batch at a time.
        """
        xp = array_module(rows)
        if not len(rows):
            nothing = xp.zeros((0, self.n_targets))
            return Prediction(nothing, None if rule is None else nothing)
        mean, scale = self.expansion.at(rows, query), None
        if self.correction and rule:
            # One solve at each row gives both the correction and the variance.
            local = self.correction.local_fit(to_numpy(rows), query.engine)
            mean, scale = mean + xp.asarray(local.correction), xp.asarray(rule(local))
        elif self.correction and not self.correction.is_zero:
            mean += xp.asarray(self.correction.predict(to_numpy(rows), query.engine))
        return Prediction(mean + xp.asarray(self.intercept), scale)

    def mapped(self, rows: Eager) -> Eager:
        """Encoded rows as `predict` takes them."""
        mapping = self.features.mapping
        return rows if mapping is None else array_module(rows).asarray(mapping(to_numpy(rows)))

    def expected_targets(self, prediction: Prediction) -> AnyArray:
        link = self.features.link
        return (
            prediction.mean if link is None else rowwise(link.mean, self.n_targets, prediction.mean)
        )

    def feature_means(self) -> np.ndarray:
        """Of the encoded training rows."""
        means = self.features.means
        return self.expansion.feature_means() if means is None else np.array(means)

    @property
    def n_rows(self) -> int:
        return self.expansion.n_rows

    @property
    def n_targets(self) -> int:
        return self.expansion.n_targets

    @property
    def is_subset(self) -> bool:
        """Whether a budget paid for solving only some of the rows."""
        return self.expansion.n_solved < self.n_rows

    @property
    def is_corrected(self) -> bool:
        return self.correction is not None and not self.correction.is_zero

    def split(self, count: int) -> list[FittedModel]:
        """Up to `count` models whose means add up to this one's, for workers to share."""
        if self.is_corrected:
            return [self]
        parts = enumerate(self.expansion.split(count))
        return [
            FittedModel(part, 0.0 if number else self.intercept, features=self.features)
            for number, part in parts
        ]

    def __dask_tokenize__(self) -> str:
        """Dask frames hash the graphs that they take in, and would hash every row here."""
        return self._token

"""Classification, by the log loss or by least squares on ±1 targets."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import ClassVar

import numpy as np
from sklearn.base import ClassifierMixin

from krr_dask.arrays import UserArray
from krr_dask.data import inputs, labels
from krr_dask.data.alignment import map_rows
from krr_dask.estimators.base import KernelModel
from krr_dask.estimators.fitted import model_of, prediction_at
from krr_dask.estimators.queries import like_input, scored_rows
from krr_dask.estimators.training_set import Targets
from krr_dask.fitting.spec import AUTO, Spec
from krr_dask.internals.sklearn import Constraints, StrOptions
from krr_dask.model.scoring import accuracy
from krr_dask.uncertainty.calibrating import class_probabilities


@dataclass(repr=False, eq=False)
class KRRClassifier(ClassifierMixin, KernelModel):
    """A kernel classifier. All classes share each kernel product.

    Each class has a score; two classes need only one. Every parameter and attribute of `KRR`
    applies.

    Parameters
    ----------
    loss : {"auto", "squared_error", "log_loss"}, default="auto"
        With "log_loss" the scores are log odds. With "squared_error" a class's score is fitted to
        +1 at its rows and −1 at the rest. "auto" is that, unless the kernel is "auto" too: held-out
        rows then decide.
    class_weight : dict or "balanced", optional
        A weight for each label, 1 by default, which multiplies `sample_weight`. "balanced"
        gives every class the same total weight.

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,)
        The labels, sorted.
    """

    _saved_as = "KRRClassifier"
    _parameter_constraints: ClassVar[Constraints] = {
        **KernelModel._parameter_constraints,
        "class_weight": [dict, StrOptions({"balanced"}), None],
        "loss": [StrOptions({AUTO, "squared_error", "log_loss"})],
    }
    bandwidth: UserArray = "median"
    alpha: float | str = "auto"
    class_weight: dict[Hashable, float] | str | None = field(default=None, kw_only=True)
    loss: str = field(default=AUTO, kw_only=True)

    def _spec(self) -> Spec:
        return replace(super()._spec(), loss=self.loss)

    def _encode(self, y: UserArray, weights: UserArray, n_rows: int) -> Targets:
        y = labels.as_labels(y, n_rows)
        classes, totals = labels.find_classes(
            y, weights if self.class_weight == "balanced" else None
        )
        if self.class_weight is not None:
            table = self._class_weights(classes, totals)
            by_class = map_rows(partial(labels.look_up, classes, table), y, table[:0])
            weights = by_class if weights is None else by_class * weights
        signs = 2 * np.eye(len(classes), dtype=np.int8) - 1
        signs = signs[:, 1] if len(classes) == 2 else signs
        targets = map_rows(partial(labels.look_up, classes, signs), y, signs[:0])
        return Targets(targets, weights, classes)

    def _class_weights(self, classes: np.ndarray, totals: np.ndarray) -> np.ndarray:
        if not isinstance(self.class_weight, dict):
            present = totals > 0
            return np.asarray(totals.sum() / present.sum() / np.where(present, totals, np.inf))
        names = classes.tolist()
        unknown = [label for label in self.class_weight if label not in names]
        if unknown and any(label not in self.class_weight for label in names):
            raise ValueError(
                f"class_weight names {unknown}, which are not among the classes {names}."
            )
        table = np.array([self.class_weight.get(label, 1.0) for label in names], np.float64)
        if not (np.isfinite(table) & (table >= 0)).all():
            raise ValueError(
                f"class_weight must be finite and not negative; got {self.class_weight}."
            )
        return table

    def decision_function(self, X: UserArray) -> UserArray:
        """Each class's score, shape (n_samples, n_classes); for two, the second's alone.

        Lazy if X is lazy.
        """
        values = self._one_or_all(prediction_at(self, X).mean)
        return like_input(self, X, values, "decision", "class", self.classes_)

    def _labels(self, X: UserArray) -> UserArray:
        values = prediction_at(self, X).mean
        return map_rows(partial(labels.best_class, self.classes_), values, self.classes_[:0])

    def predict(self, X: UserArray) -> UserArray:
        """The class with the highest score, shape (n_samples,). Lazy if X is lazy."""
        return like_input(self, X, self._labels(X), "prediction", "class")

    def predict_proba(self, X: UserArray) -> UserArray:
        """Each class's probability, shape (n_samples, n_classes). Lazy if X is lazy.

        The largest is that of the class that `predict` gives. With the squared error, the
        first call calibrates the model, which takes some seconds. With weights, the probabilities
        are the weighted data's.
        """
        (submodel,) = model_of(self).submodels
        values = class_probabilities(submodel, self.engine, prediction_at(self, X, with_gaps=True))
        return like_input(self, X, values, "probability", "class", self.classes_)

    def score(self, X: UserArray, y: UserArray, sample_weight: UserArray = None) -> float:
        """Accuracy. Lazy input is scored chunk by chunk."""
        X, y, sample_weight = scored_rows(self, X, y, sample_weight)
        predicted = self._labels(X)
        weights = inputs.as_weights(sample_weight, len(predicted))
        return accuracy(labels.as_labels(y, len(predicted)), predicted, weights)

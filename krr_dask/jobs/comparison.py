"""A job's new model against the published one, on test rows that neither was fitted on."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np
from sklearn.base import is_classifier

from krr_dask.data.hashing import row_hashes
from krr_dask.data.names import name_key
from krr_dask.estimators.base import KernelModel
from krr_dask.estimators.fitted import model_of
from krr_dask.features.decoding import Recoder
from krr_dask.features.encoding import Encoding
from krr_dask.jobs.arrays import feature_names, in_batches, targets
from krr_dask.jobs.evaluation import Evaluation, class_totals, score
from krr_dask.jobs.examples import Reservoir
from krr_dask.jobs.model_access import submodels
from krr_dask.jobs.predicting import eager_predictions
from krr_dask.jobs.trained_rows import example_hashes, is_among
from krr_dask.tables import Dataset

MIN_ROWS = 10
MAX_ROWS = 20_000
MAX_ENTRIES = 2**24  # of the test rows, among which those are sought
STANDARD_ERRORS = 2  # within which a difference is put down to chance
DEFAULT_MAX_REGRESSION = 0.02
MIN_SKILL = 0.1  # the share of a constant's error that a model must save for that to count
KEPT_SKILL = 0.5  # of the published model's recorded skill, which the candidate must have
TINY = 1e-100  # in place of a loss of 0, to divide by


@dataclass(frozen=True)
class Comparison:
    """JSON values. `obstacle` says why the two were not scored on the same rows, if they weren't.

    Any scores are then those that each model got on its own test rows.
    """

    version: int | None = None  # of the published model
    obstacle: str | None = None
    metric: str = "rmse"
    rows: int = 0
    rows_left_out: int = 0  # because the published model was fitted on them
    published: float | None = None
    candidate: float | None = None
    regression: float = 0.0  # the share by which the candidate is worse
    is_chance: bool = True
    # The shares of a constant's error that the published model saved when it was tested, and that
    # the candidate saves now.
    skills: list[float] = field(default_factory=list)
    # How much more of that error the candidate leaves, as a share like `regression`. 0 if chance.
    lost_skill: float = 0.0

    @property
    def rival(self) -> str:
        return "the published model" + (f" (version {self.version})" if self.version else "")

    @property
    def _has_halved_its_skill(self) -> bool:
        if not self.skills:
            return False
        before, now = self.skills
        return before > MIN_SKILL and now < KEPT_SKILL * before

    def shortfall(self, max_regression: float | None = None) -> str | None:
        """How the candidate is too much worse, if it is. Only the default allows for chance."""
        limit = DEFAULT_MAX_REGRESSION if max_regression is None else max_regression
        if self._has_halved_its_skill and self.lost_skill > limit:
            # Spoiled targets spoil the test rows too, and on those the good model looks worse.
            return (
                f"it saves {max(self.skills[1], 0):.0%} of a constant's error, where {self.rival} "
                f"saved {self.skills[0]:.0%} on its own test rows, so the new data may be spoiled"
            )
        if self.regression <= limit or (max_regression is None and self.is_chance):
            return None
        where = " on its own test rows" if self.obstacle else ""
        return (
            f"its {self.metric} is {self.candidate:.6g}, which is {self.regression:.1%} worse than "
            f"the {self.published:.6g} of {self.rival}{where}"
        )

    @property
    def warning(self) -> str | None:
        sentences = []
        if self.obstacle:
            outcome = "Their recorded scores decide."
            if self.published is None:
                outcome = "Only the other thresholds apply."
            sentences += [f"The new model can't be compared with {self.rival}: {self.obstacle}."]
            sentences += [outcome]
        if found := self.shortfall():
            sentences += [f"The new model is worse: {found}."]
        return " ".join(sentences) or None


def _skills(recorded: dict[str, float], evaluation: Evaluation) -> list[float]:
    """For a classifier, both are against the commonest class of the new test rows."""
    if evaluation.confusion is None:
        return [recorded["r2"], evaluation.metrics["r2"]]
    base = max(class_totals(evaluation.confusion).values()) / evaluation.rows
    if base == 1:
        return []
    return [(scores["accuracy"] - base) / (1 - base) for scores in (recorded, evaluation.metrics)]


def _regression(metric: str, old: float, new: float) -> float:
    loss = old - new if metric == "accuracy" else new - old
    return loss / max(old, TINY)


def _squared_errors(y: np.ndarray, predicted: np.ndarray) -> np.ndarray:
    errors = np.subtract(predicted.reshape(len(y), -1), y.reshape(len(y), -1), dtype=float)
    return np.asarray(np.mean(errors**2, axis=1))


def _is_within_chance(change: float, variance: float, n_rows: int) -> bool:
    """`change` is a mean over rows, each with this variance."""
    return bool(abs(change) <= STANDARD_ERRORS * np.sqrt(variance / n_rows))


def _log_ratio(old: float, new: float) -> float:
    """Squared errors are compared by their ratio, so a few huge ones don't pass for chance."""
    return float(np.log(max(new, TINY) / max(old, TINY)))


def _relative(losses: np.ndarray) -> np.ndarray:
    return np.asarray(losses / max(losses.mean(), TINY))


def _lost_r2(r2s: list[float], y: np.ndarray, losses: np.ndarray, n_rows: int) -> float:
    """How much the RMSE has grown against the targets' spread, or 0 if that may be chance."""
    change = _log_ratio(1 - r2s[0], 1 - r2s[1])
    constants_losses = _relative(_squared_errors(y, np.broadcast_to(y.mean(axis=0), y.shape)))
    recorded_variance = 4 * max(r2s[0], 0)  # of log(1 - R²), if the errors are normal
    if _is_within_chance(change, recorded_variance + np.var(losses - constants_losses), n_rows):
        return 0.0
    return float(np.expm1(change / 2))


def compare_records(recorded: dict[str, float], evaluation: Evaluation) -> Comparison:
    """By each model's scores on its own test rows, of which it takes both to have as many."""
    metric = "rmse" if evaluation.confusion is None else "accuracy"
    if metric not in recorded:
        return Comparison()
    old = recorded[metric]
    new = evaluation.metrics[metric]
    skills = _skills(recorded, evaluation)
    if metric == "accuracy":
        variance = old * (1 - old) + new * (1 - new)
        is_chance = _is_within_chance(new - old, variance, evaluation.rows)
        lost_skill = 0.0 if is_chance else _regression(metric, old, new)
    else:
        y = evaluation.examples().y
        losses = _relative(_squared_errors(y, evaluation.predicted))
        is_chance = _is_within_chance(_log_ratio(old**2, new**2), 2 * losses.var(), evaluation.rows)
        lost_skill = _lost_r2(skills, y, losses, evaluation.rows)
    return Comparison(
        metric=metric,
        published=old,
        candidate=new,
        regression=_regression(metric, old, new),
        is_chance=is_chance,
        skills=skills,
        lost_skill=lost_skill,
    )


def check_same_task(published: KernelModel, candidate: KernelModel) -> None:
    """Raises `ValueError` if no score of the one says anything of the other."""
    theirs = model_of(published)
    ours = model_of(candidate)
    names = {name_key(model.features.target or "y") for model in (theirs, ours)}
    if len(names - {"y"}) > 1:
        raise ValueError(f"it predicts {theirs.features.target!r}")
    is_alike = is_classifier(published) or theirs.n_targets == ours.n_targets
    if is_classifier(published) != is_classifier(candidate) or not is_alike:
        raise ValueError("it predicts another kind of target")


def _recoder(published: KernelModel, test: Dataset) -> Recoder:
    """Raises `ValueError` if the published model needs other columns."""
    theirs = model_of(published)
    given = feature_names(test)
    if theirs.features.names is None and published.n_features_in_ != len(given):
        raise ValueError(f"it needs {published.n_features_in_} columns")
    if theirs.features.encoding is None:
        return Recoder(
            Encoding.of_numbers(given), Encoding.of_numbers(theirs.features.names or given)
        )
    return Recoder(test.encoding or Encoding.of_numbers(given), theirs.features.encoding)


def _are_training_rows(model: KernelModel, X: np.ndarray) -> np.ndarray:
    """For a model that the job has no record of: whether it holds these rows."""
    submodel = submodels(model)[0]
    if not submodel.holds_all_rows:
        raise ValueError("the job does not know which rows it was fitted on")
    hashes = row_hashes(submodel.as_stored(X) + 0.0)
    return is_among(hashes, (row_hashes(rows + 0.0) for rows in submodel.rows()))


def _candidates_predictions(
    candidate: KernelModel, X: np.ndarray, rows: np.ndarray, evaluation: Evaluation
) -> np.ndarray:
    """At these ascending rows of X. The evaluation's sample is the start of the same order."""
    is_known = rows < len(evaluation.predicted)
    known = evaluation.predicted[rows[is_known]]
    if is_known.all():
        return np.asarray(known)
    return np.concatenate([known, eager_predictions(candidate, X[rows[~is_known]])])


def _differ_by_chance(y: np.ndarray, old: np.ndarray, new: np.ndarray, has_classes: bool) -> bool:
    """A paired test of two models' predictions at the same rows."""
    if has_classes:
        changes = np.subtract(new == y.ravel(), old == y.ravel(), dtype=float)
        change = float(changes.mean())
    else:
        old_losses = _squared_errors(y, old)
        new_losses = _squared_errors(y, new)
        changes = _relative(new_losses) - _relative(old_losses)
        change = _log_ratio(old_losses.mean(), new_losses.mean())
    return _is_within_chance(change, float(changes.var()), len(y))


def compare_on_rows(
    published: KernelModel,
    its_rows: Iterable[np.ndarray] | None,
    candidate: KernelModel,
    test: Dataset,
    evaluation: Evaluation,
) -> Comparison:
    """`its_rows` are the hashes of its training rows. Raises `ValueError` with any obstacle."""
    recode = _recoder(published, test)
    sample = Reservoir(MAX_ENTRIES // test.X.shape[1])
    for batch in in_batches(test.X, targets(test)):
        sample.add(*batch)
    X, y = sample.arrays
    X_published = recode(X)

    if its_rows is None:
        is_trained_on = _are_training_rows(published, X_published)
    else:
        is_trained_on = is_among(example_hashes(X_published, y), its_rows)
    n_left_out = int(is_trained_on.sum())
    if len(y) - n_left_out < min(MIN_ROWS, len(y)):
        raise ValueError(f"it was fitted on {n_left_out:,} of the {len(y):,} test rows")
    rows = np.flatnonzero(~is_trained_on)[:MAX_ROWS]

    actual = y[rows]
    new_predictions = _candidates_predictions(candidate, X, rows, evaluation)
    old_predictions = eager_predictions(published, X_published[rows])
    old = score(candidate, actual, old_predictions)
    new = score(candidate, actual, new_predictions)
    has_classes = is_classifier(candidate)
    metric = "accuracy" if has_classes else "rmse"
    return Comparison(
        metric=metric,
        rows=len(rows),
        rows_left_out=n_left_out,
        published=old,
        candidate=new,
        regression=_regression(metric, old, new),
        is_chance=_differ_by_chance(actual, old_predictions, new_predictions, has_classes),
    )

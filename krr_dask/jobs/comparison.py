"""A job's new model against the published one, on test rows that neither was fitted on."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from sklearn.base import is_classifier

from krr_dask.data.hashing import row_hashes
from krr_dask.data.names import name_key
from krr_dask.estimators.base import KernelModel
from krr_dask.estimators.fitted import model_of
from krr_dask.features.decoding import Recoder
from krr_dask.features.encoding import Encoding
from krr_dask.jobs.arrays import feature_names, in_batches, row_weights, targets
from krr_dask.jobs.evaluation import Evaluation
from krr_dask.jobs.examples import Reservoir
from krr_dask.jobs.measures import ACCURACY, LOG_LOSS, RMSE, as_y, measures_of, row_losses, score
from krr_dask.jobs.model_access import has_probabilities, submodels
from krr_dask.jobs.predicting import eager_outputs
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
    metric: str = RMSE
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


def _skills(measure: str, recorded: dict[str, float], metrics: dict[str, float]) -> list[float]:
    """The share of a constant's loss that each saves. Empty unless both are known."""
    both = recorded, metrics
    if measure == ACCURACY:  # an earlier release recorded no baseline
        base = metrics["baseline_accuracy"]
        return [(scores[ACCURACY] - base) / (1 - base) for scores in both] if base < 1 else []
    key = {RMSE: "r2", LOG_LOSS: "baseline_log_loss"}.get(measure, "deviance_explained")
    if not all(key in scores for scores in both):
        return []
    if measure == LOG_LOSS:
        return [1 - scores[LOG_LOSS] / max(scores[key], TINY) for scores in both]
    return [scores[key] for scores in both]


def _regression(measure: str, old: float, new: float) -> float:
    loss = old - new if measure == ACCURACY else new - old
    return loss / max(old, TINY)


def _variance(values: np.ndarray, weights: np.ndarray) -> float:
    """That of their weighted mean, times their number."""
    deviations = values - np.average(values, weights=weights)
    return float(np.mean((weights / weights.mean() * deviations) ** 2))


def _is_within_chance(change: float, variance: float, n_rows: int) -> bool:
    """`change` is a mean over rows, each with this variance."""
    return bool(abs(change) <= STANDARD_ERRORS * np.sqrt(variance / n_rows))


def _log_ratio(old: float, new: float) -> float:
    """Losses are compared by their ratio, so a few huge ones don't pass for chance."""
    return float(np.log(max(new, TINY) / max(old, TINY)))


def _relative(losses: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return np.asarray(losses / max(np.average(losses, weights=weights), TINY))


def _exponent(measure: str) -> float:
    """The score is the mean loss to this power."""
    return 0.5 if measure == RMSE else 1.0


def _has_known_class(model: KernelModel, actual: np.ndarray) -> np.ndarray:
    """Of each row. The others have no part in the model's log loss, nor in a comparison."""
    if not is_classifier(model):
        return np.ones(len(actual), bool)
    return np.asarray(as_y(model, actual).any(axis=1))


def compare_records(
    recorded: dict[str, float], model: KernelModel, evaluation: Evaluation
) -> Comparison:
    """By each model's scores on its own test rows, of which it takes both to have as many."""
    shared = recorded.keys() & evaluation.metrics.keys()
    measure = next((measure for measure in measures_of(model) if measure in shared), None)
    if measure is None:
        return Comparison()
    old = recorded[measure]
    new = evaluation.metrics[measure]
    found = Comparison(
        metric=measure,
        published=old,
        candidate=new,
        regression=_regression(measure, old, new),
        skills=_skills(measure, recorded, evaluation.metrics),
    )
    sample = evaluation.examples()
    if measure == ACCURACY:
        unevenness = float(np.mean((sample.weights / sample.weights.mean()) ** 2))
        variance = unevenness * (old * (1 - old) + new * (1 - new))
        is_chance = _is_within_chance(new - old, variance, evaluation.rows)
        return replace(
            found, is_chance=is_chance, lost_skill=0.0 if is_chance else found.regression
        )

    rows = _has_known_class(model, sample.y)
    if not rows.any():
        return found
    y = as_y(model, sample.y[rows])
    weights = sample.weights[rows]
    losses = _relative(row_losses(measure, y, evaluation.outputs[rows]), weights)
    change = _log_ratio(old, new) / _exponent(measure)
    return replace(
        found,
        is_chance=_is_within_chance(change, 2 * _variance(losses, weights), evaluation.rows),
        lost_skill=_lost_skill(found, y, losses, weights, evaluation.rows),
    )


def _lost_skill(
    found: Comparison, y: np.ndarray, losses: np.ndarray, weights: np.ndarray, n_rows: int
) -> float:
    """How much the score has grown against a constant's, or 0 if that may be chance."""
    constant = np.broadcast_to(np.average(y, axis=0, weights=weights), y.shape)
    constants_losses = row_losses(found.metric, y, constant)
    if not (found.skills and np.isfinite(constants_losses).all()):
        return 0.0
    before, now = found.skills
    change = _log_ratio(1 - before, 1 - now)
    recorded_variance = 4 * max(before, 0)  # of log(1 - R²), if the errors are normal
    variance = _variance(losses - _relative(constants_losses, weights), weights)
    if _is_within_chance(change, recorded_variance + variance, n_rows):
        return 0.0
    return float(np.expm1(change * _exponent(found.metric)))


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


def _candidates_outputs(
    candidate: KernelModel, X: np.ndarray, rows: np.ndarray, evaluation: Evaluation
) -> np.ndarray:
    """At these ascending rows of X. The evaluation's sample is the start of the same order."""
    is_known = rows < len(evaluation.outputs)
    known = evaluation.outputs[rows[is_known]]
    if is_known.all():
        return np.asarray(known)
    return np.concatenate([known, eager_outputs(candidate, X[rows[~is_known]])])


def _differ_by_chance(measure: str, old: np.ndarray, new: np.ndarray, weights: np.ndarray) -> bool:
    """A paired test of two models' losses at the same rows."""
    old_mean, new_mean = np.average([old, new], axis=1, weights=weights)
    if measure == ACCURACY:
        changes = new - old
        change = new_mean - old_mean
    else:
        changes = _relative(new, weights) - _relative(old, weights)
        change = _log_ratio(old_mean, new_mean)
    return _is_within_chance(change, _variance(changes, weights), len(weights))


def _shared_losses(
    models: Sequence[KernelModel], outputs: Sequence[np.ndarray], actual: np.ndarray
) -> tuple[str, list[np.ndarray]]:
    """Of the published model and the candidate, by the latter's first measure that both have."""
    published, candidate = models
    measures = measures_of(candidate)
    if LOG_LOSS in measures and not has_probabilities(published):
        measures.remove(LOG_LOSS)
    for measure in measures:
        pairs = zip(models, outputs, strict=True)
        losses = [row_losses(measure, as_y(model, actual), found) for model, found in pairs]
        if np.isfinite(losses).all():
            return measure, losses
    raise ValueError("their errors are not finite")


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
    for batch in in_batches(test.X, targets(test), row_weights(test)):
        counts = batch[-1] > 0
        sample.add(*(array[counts] for array in batch))
    X, y, weights = sample.arrays
    X_published = recode(X)

    if its_rows is None:
        is_trained_on = _are_training_rows(published, X_published)
    else:
        is_trained_on = is_among(example_hashes(X_published, y), its_rows)
    n_left_out = int(is_trained_on.sum())
    if len(y) - n_left_out < min(MIN_ROWS, len(y)):
        raise ValueError(f"it was fitted on {n_left_out:,} of the {len(y):,} test rows")
    rows = np.flatnonzero(~is_trained_on & _has_known_class(candidate, y))[:MAX_ROWS]
    if not _has_known_class(published, y[rows]).any():
        raise ValueError("they share none of the test rows' classes")

    outputs = [
        eager_outputs(published, X_published[rows]),
        _candidates_outputs(candidate, X, rows, evaluation),
    ]
    measure, (old_losses, new_losses) = _shared_losses([published, candidate], outputs, y[rows])
    old = score(measure, old_losses, weights[rows])
    new = score(measure, new_losses, weights[rows])
    return Comparison(
        metric=measure,
        rows=len(rows),
        rows_left_out=n_left_out,
        published=old,
        candidate=new,
        regression=_regression(measure, old, new),
        is_chance=_differ_by_chance(measure, old_losses, new_losses, weights[rows]),
    )

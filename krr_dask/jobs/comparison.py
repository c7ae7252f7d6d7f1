"""A job's new model against the published one, on test rows that neither was fitted on."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np
from sklearn.base import is_classifier

from krr_dask.estimators.base import KernelModel
from krr_dask.estimators.fitted import model_of
from krr_dask.features.decoding import Recoder
from krr_dask.features.encoding import Encoding
from krr_dask.features.names import name_key
from krr_dask.jobs import diagnostics
from krr_dask.jobs.arrays import in_batches, targets
from krr_dask.jobs.evaluation import Evaluation
from krr_dask.jobs.examples import Reservoir
from krr_dask.jobs.predicting import eager_predictions
from krr_dask.jobs.trained_rows import example_hashes, is_among
from krr_dask.model.kernel_expansion import SubsetExpansion
from krr_dask.model.separate import parts_of
from krr_dask.rows.hashing import row_hashes
from krr_dask.tables import Dataset

LEAST_ROWS, MOST_ROWS = 10, 20_000
MOST_ENTRIES = 2**24  # of the test rows, among which those are sought
STANDARD_ERRORS = 2  # within which a difference is put down to chance
LEAST_REGRESSION = 0.005  # that draws a warning
KEPT_SKILL, LEAST_SKILL = 0.5, 0.1  # of the published model's recorded gain over a constant


@dataclass(frozen=True)
class Comparison:
    """JSON values. `obstacle` says why there are no scores, if there are none."""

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

    @property
    def rival(self) -> str:
        return "the published model" + (f" (version {self.version})" if self.version else "")

    def shortfall(self, most: float) -> str | None:
        """How the candidate is worse by more than this share, if it is."""
        if (
            self.skills
            and self.skills[0] > LEAST_SKILL
            and self.skills[1] < KEPT_SKILL * self.skills[0]
        ):
            # Spoiled targets spoil the test rows too, and on those the good model looks worse.
            return (
                f"it saves {max(self.skills[1], 0):.0%} of a constant's error, where {self.rival} "
                f"saved {self.skills[0]:.0%} on its own test rows, so the new data may be spoiled"
            )
        if self.regression <= most:
            return None
        return (
            f"its {self.metric} is {self.candidate:.6g}, which is {self.regression:.1%} worse than "
            f"the {self.published:.6g} of {self.rival}"
        )

    @property
    def warning(self) -> str | None:
        if found := self.shortfall(np.inf if self.is_chance else LEAST_REGRESSION):
            return f"The new model is worse: {found}."
        if self.obstacle:
            return (
                f"The new model can't be compared with {self.rival}: {self.obstacle}. Only the "
                "other thresholds apply."
            )
        return None


def skills(recorded: dict[str, float], evaluation: Evaluation) -> list[float]:
    """For a classifier, both are against the commonest class of the new test rows."""
    now = evaluation.metrics
    if evaluation.confusion is None:
        return [recorded["r2"], now["r2"]] if "r2" in recorded else []
    totals = Counter[object]()
    for (actual, _), count in evaluation.confusion.items():
        totals[actual] += count
    base = max(totals.values()) / evaluation.rows
    if "accuracy" not in recorded or base == 1:
        return []
    return [(own["accuracy"] - base) / (1 - base) for own in (recorded, now)]


def recoder(published: KernelModel, candidate: KernelModel, test: Dataset) -> Recoder:
    """Raises `ValueError` if the published model is for other data."""
    theirs, ours = model_of(published), model_of(candidate)
    names = [name_key(own.features.target or "y") for own in (theirs, ours)]
    if len(set(names) - {"y"}) > 1:
        raise ValueError(f"it predicts {theirs.features.target!r}")
    is_alike = is_classifier(published) or theirs.n_targets == ours.n_targets
    if is_classifier(published) != is_classifier(candidate) or not is_alike:
        raise ValueError("it predicts another kind of target")
    given = test.feature_names or [f"x{k}" for k in range(test.X.shape[1])]
    if theirs.features.names is None and published.n_features_in_ != len(given):
        raise ValueError(f"it needs {published.n_features_in_} columns")
    if theirs.features.encoding is None:
        return Recoder(
            Encoding.of_numbers(given), Encoding.of_numbers(theirs.features.names or given)
        )
    return Recoder(test.encoding or Encoding.of_numbers(given), theirs.features.encoding)


def _are_its_own(model: KernelModel, X: np.ndarray) -> np.ndarray:
    """For a model that the job has no record of: whether it holds these rows."""
    part = parts_of(model_of(model))[0]
    if isinstance(part.expansion, SubsetExpansion):
        raise ValueError("the job does not know which rows it was fitted on")
    pieces = [chunk.X for chunk in part.expansion.chunks]
    hashes = row_hashes(part.mapped(X).astype(pieces[0].dtype) + 0.0)
    return is_among(hashes, (row_hashes(piece.read() + 0.0) for piece in pieces))


def compare(
    published: KernelModel,
    its_rows: Iterable[np.ndarray] | None,
    recode: Recoder,
    candidate: KernelModel,
    test: Dataset,
    evaluation: Evaluation,
) -> Comparison:
    """`its_rows` are the hashes of its training rows. Raises `ValueError` with any obstacle."""
    kept = Reservoir(MOST_ENTRIES // test.X.shape[1])
    for batch in in_batches(test.X, targets(test)):
        kept.add(*batch)
    (X, y), theirs = kept.arrays, recode(kept.arrays[0])
    if its_rows is None:
        is_new = ~_are_its_own(published, theirs)
    else:
        is_new = ~is_among(example_hashes(theirs, y), its_rows)
    if (count := int(is_new.sum())) < min(LEAST_ROWS, len(y)):
        raise ValueError(f"it was fitted on {len(y) - count:,} of the {len(y):,} test rows")
    rows, has_classes = np.flatnonzero(is_new)[:MOST_ROWS], is_classifier(candidate)
    y, count = y[rows], len(rows)
    # The evaluation's sample is the start of the same random order.
    is_known = rows < len(evaluation.predicted)
    ours = [evaluation.predicted[rows[is_known]]]
    ours += [] if is_known.all() else [eager_predictions(candidate, X[rows[~is_known]])]
    found = eager_predictions(published, theirs[rows]), np.concatenate(ours)
    old, new = (diagnostics.score(candidate, y, own) for own in found)
    losses = [
        own != y.ravel() if has_classes else (own - y.reshape(own.shape)) ** 2 for own in found
    ]
    changes = np.subtract(losses[1], losses[0], dtype=float).reshape(count, -1).mean(axis=1)
    return Comparison(
        metric="accuracy" if has_classes else "rmse",
        rows=count,
        rows_left_out=int((~is_new).sum()),
        published=old,
        candidate=new,
        regression=(old - new if has_classes else new - old) / max(old, 1e-100),
        is_chance=bool(abs(changes.mean()) <= STANDARD_ERRORS * changes.std() / count**0.5),
    )

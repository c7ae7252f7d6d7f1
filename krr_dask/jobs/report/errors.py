"""The panels of a model's errors, and of how well its uncertainty foresaw them."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from sklearn.base import is_classifier

from krr_dask.data.containers import named
from krr_dask.estimators.base import KernelModel
from krr_dask.estimators.fitted import error_model_of, model_of, prediction_at
from krr_dask.jobs.evaluation import Confusion
from krr_dask.jobs.examples import Examples
from krr_dask.jobs.model_access import is_calibrated
from krr_dask.jobs.report.naming import ShownNames
from krr_dask.jobs.report.panels import BarChart, ConfusionMatrix, Panel, Plot

if TYPE_CHECKING:
    from matplotlib.axes import Axes

PLOTTED_VALUES = 20_000
SHOWN_CLASSES = 20
MAX_NARROW_CLASSES = 4  # more get a wide panel, with their names upright
CHECKED_ROWS = 2_000  # each costs a solve on its neighbours, or a second prediction
LEVELS = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99)
BINS = 10
NO_TARGETS = "This model was saved without any of its targets. Fit it again to see {}."


def regression_panels(actual: np.ndarray, predicted: np.ndarray) -> list[Panel]:
    actual = actual.ravel()[:PLOTTED_VALUES].astype(float)
    predicted = predicted.ravel()[:PLOTTED_VALUES].astype(float)

    def scatter(ax: Axes) -> None:
        opacity = float(np.clip(500 / max(len(actual), 1), 0.1, 0.8))
        ax.scatter(actual, predicted, s=7, alpha=opacity, linewidths=0, rasterized=True)
        ax.axline((actual.mean(), actual.mean()), slope=1, color="gray", linewidth=1)
        ax.set(xlabel="Actual", ylabel="Predicted")

    def histogram(ax: Axes) -> None:
        errors = predicted - actual
        ax.hist(errors.clip(*np.percentile(errors, [0.2, 99.8])), bins=50)
        ax.set(
            xlabel="Predicted − actual (the end bars include outliers)",
            ylabel="Values in the sample",
        )

    return [
        Panel("Predicted against actual", Plot.of(scatter)),
        Panel("Distribution of errors", Plot.of(histogram)),
    ]


def classification_panels(confusion: Confusion, name_of: Callable[[Any], str] = str) -> list[Panel]:
    totals: Counter[Any] = Counter()
    for (actual, predicted), count in confusion.items():
        totals[actual] += count
        totals.setdefault(predicted, 0)
    labels = sorted(label for label, _ in totals.most_common(SHOWN_CLASSES))
    names = [name_of(label) for label in labels]
    more = ""
    if len(totals) > len(labels):
        more = f" The {SHOWN_CLASSES} commonest classes are shown."

    counts = [[confusion[actual, predicted] for predicted in labels] for actual in labels]
    max_count = max(1, *map(max, counts))
    missed = [(totals[label] - confusion[label, label]) / max(totals[label], 1) for label in labels]
    return [
        Panel(
            "Predicted against actual",
            ConfusionMatrix(names, counts, max_count),
            f"Each row is an actual class, and each column a predicted one.{more}",
            is_wide=len(labels) > MAX_NARROW_CLASSES,
        ),
        Panel(
            "Errors by class",
            BarChart.of(names, missed, ".1%"),
            f"The share of each class's rows that were misclassified.{more}",
        ),
    ]


def uncertainty_panel(model: KernelModel, test: Examples, names: ShownNames) -> Panel:
    if not is_calibrated(model):
        return Panel("Uncertainty", note=NO_TARGETS.format("how sure it is"))
    checked = Examples(test.X[:CHECKED_ROWS], test.y[:CHECKED_ROWS])
    if is_classifier(model):
        reliability = _reliability(model, checked)
        if reliability is None:
            return Panel("Uncertainty", note="The model knows none of these rows' classes.")
        classes = [names.of_class(label) for label in model.classes_.tolist()]
        return _reliability_panel(reliability, classes)
    shares = _coverage(model, checked)
    if not shares:
        return Panel("Uncertainty", note="There are too few training rows for intervals.")
    return coverage_panel(shares, len(checked.X))


def _coverage(model: KernelModel, test: Examples) -> dict[float, float]:
    """The share of targets in their intervals, at each level that the model's rows allow."""
    errors = error_model_of(model)
    X = named(test.X, model_of(model).features.names)
    prediction = prediction_at(model, X, with_scale=True)
    actual = test.y.reshape(prediction.mean.shape)
    shares = {}
    for level in LEVELS:
        if level <= errors.max_coverage:
            ends = errors.bounds(prediction, level)
            shares[level] = float(np.mean((ends[:, 0] <= actual) & (actual <= ends[:, 1])))
    return shares


def coverage_panel(shares: dict[float, float], n_rows: int) -> Panel:
    def draw(ax: Axes) -> None:
        ax.plot(100 * np.array(list(shares)), 100 * np.array(list(shares.values())), "o-")
        _against_the_diagonal(ax, "Nominal level (%)", "Targets inside their interval (%)")

    level = max(level for level in shares if level <= 0.9)
    note = (
        f"The {level:.0%} intervals held {shares[level]:.1%} of the targets of {n_rows:,} "
        "evaluated rows. Below the line, the intervals are too narrow."
    )
    return Panel("Coverage of the intervals", Plot.of(draw), note)


class _Reliability(NamedTuple):
    """For each bin of probabilities: their mean, the share that came true, and their number."""

    stated: np.ndarray
    observed: np.ndarray
    counts: np.ndarray
    log_loss: float
    n_unknown: int  # rows that are left out, because the model does not know their class


def _reliability(model: KernelModel, test: Examples) -> _Reliability | None:
    """Of the second class if there are two, and otherwise of each row's predicted class."""
    is_actual = test.y.reshape(-1, 1) == model.classes_
    is_known = is_actual.any(axis=1)
    if not is_known.any():
        return None
    is_actual = is_actual[is_known]
    X = named(test.X[is_known], model_of(model).features.names)
    probabilities = np.asarray(model.predict_proba(X))

    rows = np.arange(len(probabilities))
    classes = 1 if len(model.classes_) == 2 else probabilities.argmax(axis=1)
    stated = probabilities[rows, classes]
    _, bins = np.unique((stated * BINS).astype(int).clip(max=BINS - 1), return_inverse=True)
    counts = np.bincount(bins)
    return _Reliability(
        stated=np.bincount(bins, stated) / counts,
        observed=np.bincount(bins, is_actual[rows, classes]) / counts,
        counts=counts,
        log_loss=float(-np.log(probabilities[is_actual].clip(np.finfo(float).eps)).mean()),
        n_unknown=int((~is_known).sum()),
    )


def _reliability_panel(found: _Reliability, classes: Sequence[str]) -> Panel:
    def draw(ax: Axes) -> None:
        points = 100 * found.stated, 100 * found.observed
        ax.plot(*points, linewidth=1)
        ax.scatter(*points, s=10 + 200 * found.counts / found.counts.max())
        _against_the_diagonal(ax, "Predicted probability (%)", "Rows that had the class (%)")

    which = f"the class “{classes[1]}”" if len(classes) == 2 else "each row's predicted class"
    note = (
        f"The log loss is {found.log_loss:.4g} on {found.counts.sum():,} evaluated rows. The plot "
        f"is of {which}. Larger dots hold more rows, and trustworthy probabilities lie on the line."
    )
    if found.n_unknown:
        note += f" {found.n_unknown:,} more rows are left out: the model does not know their class."
    return Panel("Reliability of the probabilities", Plot.of(draw), note)


def _against_the_diagonal(ax: Axes, xlabel: str, ylabel: str) -> None:
    ax.axline((0, 0), slope=1, color="gray", linewidth=1, zorder=0)
    ax.set(xlabel=xlabel, ylabel=ylabel, xlim=(-3, 103), ylim=(-3, 103))

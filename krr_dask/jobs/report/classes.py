"""The panels of a classifier: its errors, how it ranks rows, and how true its probabilities are."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from sklearn import metrics

from krr_dask.jobs.ranking import RankedRows, Ranking
from krr_dask.jobs.report.panels import BarChart, ConfusionMatrix, Panel, Plot, against_the_diagonal
from krr_dask.jobs.scores import Confusion

if TYPE_CHECKING:
    from matplotlib.axes import Axes

SHOWN_CLASSES = 20
MAX_NARROW_CLASSES = 4  # more get a wide panel, with their names upright
BINS = 10
# A plot holds no name, so its note says which colour is whose.
COLOURS = ("blue", "orange", "green", "red", "purple")
CURVE_POINTS = 400


def classification_panels(
    confusion: Confusion, name_of: Callable[[Any], str] = str, is_weighted: bool = False
) -> list[Panel]:
    totals: Counter[Any] = Counter()
    for (actual, predicted), count in confusion.items():
        totals[actual] += count
        totals.setdefault(predicted, 0)
    labels = sorted(label for label, _ in totals.most_common(SHOWN_CLASSES))
    names = [name_of(label) for label in labels]
    more = " A row counts as its weight over the mean weight." if is_weighted else ""
    if len(totals) > len(labels):
        more += f" The {SHOWN_CLASSES} commonest classes are shown."

    counts = [[round(confusion[actual, predicted]) for predicted in labels] for actual in labels]
    max_count = max(1, *map(max, counts))
    missed = [(totals[label] - confusion[label, label]) / (totals[label] or 1) for label in labels]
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


def curve_panels(ranking: Ranking, names: Sequence[str]) -> list[Panel]:
    """Of the rarer of two classes, or else of the commonest ones, each against the rest."""
    ranked = ranking.classes()
    columns = ranked[-1:] if len(names) == 2 else ranked[: len(COLOURS)]
    if not columns:
        return []
    curves = dict(zip(COLOURS, map(ranking.rows, columns), strict=False))

    def legend(what: str, metric: Callable[..., float]) -> str:
        sentences = []
        for column, (colour, rows) in zip(columns, curves.items(), strict=True):
            value = metric(rows.is_class, rows.scores, sample_weight=rows.weights)
            name = names[column]
            sentences.append(f"{colour.capitalize()} is “{name}”, with {what} of {value:.4g}.")
        if len(names) > 2:
            sentences.append("Each class is set against the rest.")
        if len(ranked) > len(COLOURS):
            sentences.append(f"The {len(COLOURS)} commonest are shown.")
        return " ".join(sentences)

    def draw_roc(ax: Axes) -> None:
        for colour, rows in curves.items():
            ax.plot(*_roc_points(rows), color=f"tab:{colour}")
        against_the_diagonal(ax, "False positive rate (%)", "True positive rate (%)")

    def draw_precision(ax: Axes) -> None:
        for colour, rows in curves.items():
            ax.plot(*_precision_points(rows), color=f"tab:{colour}", drawstyle="steps-post")
            share = np.average(rows.is_class, weights=rows.weights)
            ax.axhline(100 * share, color=f"tab:{colour}", linewidth=1, linestyle=":")
        ax.set(xlabel="Recall (%)", ylabel="Precision (%)", xlim=(-3, 103), ylim=(-3, 103))

    about_roc = legend("an AUC", metrics.roc_auc_score)
    about_precision = legend("an average precision", metrics.average_precision_score)
    return [
        Panel("ROC curve", Plot.of(draw_roc), f"{about_roc} Guessing gives the diagonal."),
        Panel(
            "Precision against recall",
            Plot.of(draw_precision),
            f"{about_precision} Guessing gives the dotted line, which is the class's share.",
        ),
    ]


def _roc_points(rows: RankedRows) -> np.ndarray:
    false, true, _ = metrics.roc_curve(rows.is_class, rows.scores, sample_weight=rows.weights)
    return _thinned(false, true)


def _precision_points(rows: RankedRows) -> np.ndarray:
    precision, recall, _ = metrics.precision_recall_curve(
        rows.is_class, rows.scores, sample_weight=rows.weights
    )
    return _thinned(recall, precision)


def _thinned(xs: np.ndarray, ys: np.ndarray) -> np.ndarray:
    """In percent, with a point for each small step along the curve."""
    points = np.array([xs, ys])
    lengths = np.r_[0, np.abs(np.diff(points)).sum(axis=0).cumsum()]
    _, firsts = np.unique((CURVE_POINTS * lengths).astype(int), return_index=True)
    return np.asarray(100 * points[:, np.r_[firsts, -1]])


def reliability_panel(
    y: np.ndarray, probabilities: np.ndarray, weights: np.ndarray, names: Sequence[str]
) -> Panel:
    """Of the second class if there are two, and otherwise of each row's predicted class."""
    rows = np.flatnonzero(y.any(axis=1))
    if not len(rows):
        return Panel("Uncertainty", note="The model knows none of these rows' classes.")
    columns = 1 if len(names) == 2 else probabilities[rows].argmax(axis=1)
    stated = probabilities[rows, columns]
    weights = weights[rows]
    _, bins = np.unique((stated * BINS).astype(int).clip(max=BINS - 1), return_inverse=True)
    totals = np.bincount(bins, weights)
    mean_stated = 100 * np.bincount(bins, weights * stated) / totals
    came_true = 100 * np.bincount(bins, weights * y[rows, columns]) / totals

    def draw(ax: Axes) -> None:
        ax.plot(mean_stated, came_true, linewidth=1)
        ax.scatter(mean_stated, came_true, s=10 + 200 * totals / totals.max())
        against_the_diagonal(ax, "Predicted probability (%)", "Rows that had the class (%)")

    which = f"the class “{names[1]}”" if len(names) == 2 else "each row's predicted class"
    note = (
        f"The plot is of {which}, in {len(rows):,} evaluated rows. Larger dots hold more rows, and "
        "trustworthy probabilities lie on the line."
    )
    return Panel("Reliability of the probabilities", Plot.of(draw), note)

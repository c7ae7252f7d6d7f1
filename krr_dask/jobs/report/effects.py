"""The report's curves: a column's part in the predictions, against its value."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from sklearn.base import is_classifier

from krr_dask.data.containers import named
from krr_dask.estimators.base import KernelModel
from krr_dask.estimators.explaining import columns_of
from krr_dask.estimators.fitted import model_of
from krr_dask.features.columns import Column
from krr_dask.features.decoding import readings
from krr_dask.features.encoding import Encoding
from krr_dask.jobs.report.naming import UNNAMED, ShownNames
from krr_dask.jobs.report.panels import BarChart, Panel, Plot

if TYPE_CHECKING:
    from matplotlib.axes import Axes

EXPLAINED_ROWS = 200
EXPLAINED_STEPS = 2_000  # rows times columns
MAX_COLUMNS = 256
SHOWN_COLUMNS = 4
SHOWN_LEVELS = 12
BINS = 12
TRIMMED = 0.01  # of the values at each end, which would squeeze the others


def effect_panels(model: KernelModel, X: np.ndarray, names: ShownNames) -> Iterator[Panel]:
    """Of the columns whose parts vary most in the first of these rows."""
    features = model_of(model).features
    headers, _ = columns_of(model)
    if len(headers) > MAX_COLUMNS:
        return
    X = X[: min(EXPLAINED_ROWS, max(EXPLAINED_STEPS // len(headers), 4 * BINS))]
    frame = model.explain(named(X, features.names))
    parts = frame.to_numpy().reshape(len(X), -1, len(headers))  # rows, targets, columns
    spreads = parts.std(axis=0)
    encoding = features.encoding or Encoding.of_numbers(headers)
    pairs = zip(encoding.features, encoding.spans, strict=True)
    columns = {column.name: (column, span) for column, span in pairs}

    for k in np.argsort(-spreads.max(axis=0), kind="stable")[:SHOWN_COLUMNS]:
        target = int(spreads[:, k].argmax())
        if not spreads[target, k]:
            continue
        column, span = columns[headers[k]]
        if column.kind == "category":
            panel = _levels_panel(column, X[:, span], parts[:, target, k], names)
        else:
            panel = _curve_panel(column, X[:, span], parts[:, target, k])
        about_target = ""
        if parts.shape[1] > 1:
            label = frame.columns[target * len(headers)][0]
            about_target = f" It is for “{names.of_class(label)}”, which it moves most."
        elif is_classifier(model):
            label = model.classes_.tolist()[-1]
            about_target = f" Positive parts speak for “{names.of_class(label)}”."
        yield replace(panel, note=panel.note + about_target)


def _levels_panel(
    column: Column, features: np.ndarray, parts: np.ndarray, names: ShownNames
) -> Panel:
    labels = list(names.levels[column.name])
    if column.pools:
        labels.append("(other)")
    if column.marks_gaps:
        labels.append("(gap)")
    labels.append("(new)")
    row_labels = np.array(labels, object)[readings(column, features).values]
    commonest = [label for label, _ in Counter(row_labels).most_common(SHOWN_LEVELS)]
    means = {label: float(parts[row_labels == label].mean()) for label in commonest}

    shown = sorted(means, key=means.__getitem__, reverse=True)
    number_format = "+,.0f" if max(map(abs, means.values())) >= 100 else "+.3g"
    chart = BarChart.of(shown, [means[label] for label in shown], number_format)
    note = f"The commonest levels' mean part in the predictions of {len(parts):,} evaluated rows."
    if UNNAMED in means:
        note += f" Levels that may be one person's are taken together, as {UNNAMED}."
    return Panel(f"Effect of {column.name}", chart, note)


def _curve_panel(column: Column, features: np.ndarray, parts: np.ndarray) -> Panel:
    values, is_gap = readings(column, features)

    def draw(ax: Axes) -> None:
        if not is_gap.all():
            _draw_curve(ax, values[~is_gap], parts[~is_gap], column.kind == "timestamp")
        ax.set_ylabel("Part in the prediction")

    note = f"Each dot is one of {len(parts):,} evaluated rows, and the line is their mean."
    return Panel(f"Effect of {column.name}", Plot.of(draw), note)


def _draw_curve(ax: Axes, values: np.ndarray, parts: np.ndarray, is_time: bool) -> None:
    """Times are in days."""
    from matplotlib import dates

    low, high = np.quantile(values, [TRIMMED, 1 - TRIMMED], method="nearest")
    is_shown = (low <= values) & (values <= high)
    values = values[is_shown]
    parts = parts[is_shown]
    cuts = np.unique(np.quantile(values, np.arange(1, BINS) / BINS))
    _, bins = np.unique(cuts.searchsorted(values), return_inverse=True)
    middles = np.bincount(bins, values) / np.bincount(bins)
    means = np.bincount(bins, parts) / np.bincount(bins)
    if is_time:
        values = (86_400 * values).astype("datetime64[s]")
        middles = (86_400 * middles).astype("datetime64[s]")

    ax.scatter(values, parts, s=8, alpha=0.35, linewidths=0)
    ax.plot(middles, means, color="C1")
    ax.axhline(0, color="gray", linewidth=1, zorder=0)
    if is_time:
        locator = dates.AutoDateLocator(maxticks=7)
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))

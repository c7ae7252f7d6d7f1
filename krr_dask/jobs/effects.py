"""The report's curves: a column's part in the predictions, against its value."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from krr_dask.data.containers import named
from krr_dask.estimators.base import KernelModel
from krr_dask.estimators.explaining import columns_of
from krr_dask.estimators.fitted import model_of
from krr_dask.features.columns import Column
from krr_dask.features.decoding import readings
from krr_dask.features.encoding import Encoding
from krr_dask.jobs import panels
from krr_dask.jobs.naming import UNNAMED, Names

if TYPE_CHECKING:
    from matplotlib.axes import Axes

EXPLAINED_ROWS, EXPLAINED_STEPS = 200, 2_000  # the second counts each row's columns
MAX_COLUMNS, SHOWN_COLUMNS, SHOWN_LEVELS, BINS = 256, 4, 12, 12
TRIMMED = 0.01  # of the values at each end, which would squeeze the others


def _curve(ax: Axes, values: np.ndarray, parts: np.ndarray, is_time: bool) -> None:
    low, high = np.quantile(values, [TRIMMED, 1 - TRIMMED], method="nearest")
    is_shown = (low <= values) & (values <= high)
    values, parts = values[is_shown], parts[is_shown]
    cuts = np.unique(np.quantile(values, np.arange(1, BINS) / BINS))
    bins = np.unique(cuts.searchsorted(values), return_inverse=True)[1]
    middles, means = (np.bincount(bins, own) / np.bincount(bins) for own in (values, parts))
    if is_time:
        from matplotlib import dates

        values, middles = ((86_400 * own).astype("datetime64[s]") for own in (values, middles))
    ax.scatter(values, parts, s=8, alpha=0.35, linewidths=0)
    ax.plot(middles, means, color="C1")
    ax.axhline(0, color="gray", linewidth=1, zorder=0)
    if is_time:
        ax.xaxis.set_major_locator(locator := dates.AutoDateLocator(maxticks=7))
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))


def _levels(column: Column, codes: np.ndarray, parts: np.ndarray, output: str, names: Names) -> str:
    labels = [
        *names.levels[column.name],
        *["(other)"] * column.pools,
        *["(gap)"] * column.marks_gaps,
        "(new)",
    ]
    row_labels = np.array(labels, object)[codes]
    commonest = [label for label, _ in Counter(row_labels).most_common(SHOWN_LEVELS)]
    means = {label: float(parts[row_labels == label].mean()) for label in commonest}
    shown = sorted(means, key=means.__getitem__, reverse=True)
    note = f"The commonest levels' mean part in the predictions of {len(parts):,} evaluated rows."
    if UNNAMED in means:
        note += f" Levels that may be one person's are taken together, as {UNNAMED}."
    form = "+,.0f" if max(map(abs, means.values())) >= 100 else "+.3g"
    values = [means[label] for label in shown]
    return panels.bars(f"Effect of {column.name}", shown, values, form, note + output)


def _panel(
    column: Column, features: np.ndarray, parts: np.ndarray, output: str, names: Names
) -> str:
    values, gaps = readings(column, features)
    if column.kind == "category":
        return _levels(column, values, parts, output, names)

    def draw(ax: Axes) -> None:
        if not gaps.all():
            _curve(ax, values[~gaps], parts[~gaps], column.kind == "timestamp")
        ax.set_ylabel("Part in the prediction")

    note = f"Each dot is one of {len(parts):,} evaluated rows, and the line is their mean."
    return panels.plot(f"Effect of {column.name}", draw, note + output)


def effects(model: KernelModel, X: np.ndarray, shown_names: Names) -> Iterator[str]:
    """Of the columns whose parts vary most in the first of these rows."""
    features, (names, _) = model_of(model).features, columns_of(model)
    if len(names) > MAX_COLUMNS:
        return
    X = X[: min(EXPLAINED_ROWS, max(EXPLAINED_STEPS // len(names), 4 * BINS))]
    frame = model.explain(named(X, features.names))
    parts = frame.to_numpy().reshape(len(X), -1, len(names))
    encoding = features.encoding or Encoding.of_numbers(names)
    columns = {c.name: (c, span) for c, span in zip(encoding.features, encoding.spans, strict=True)}
    spreads = parts.std(axis=0)
    for k in np.argsort(-spreads.max(axis=0), kind="stable")[:SHOWN_COLUMNS]:
        (column, span), most = columns[names[k]], int(spreads[:, k].argmax())
        output = ""
        if parts.shape[1] > 1:
            target = shown_names.of_class(frame.columns[most * len(names)][0])
            output = f" It is for “{target}”, which it moves most."
        elif hasattr(model, "classes_"):
            output = (
                f" Positive parts speak for “{shown_names.of_class(model.classes_.tolist()[-1])}”."
            )
        if spreads[most, k]:
            yield _panel(column, X[:, span], parts[:, most, k], output, shown_names)

"""The report's plots and tables, each as a section of HTML.

No image holds a user's text. Charts with names are tables, whose names the browser wraps.
"""

from __future__ import annotations

import base64
import io
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from html import escape
from typing import TYPE_CHECKING, Any

import numpy as np

from krr_dask.jobs.diagnostics import Reliability

if TYPE_CHECKING:
    from matplotlib.axes import Axes

SHOWN_CLASSES = 20
PLOTTED_VALUES = 20_000
LEVEL_CLASSES = 4  # more have their names upright above the confusion table
PLOT_SETTINGS: dict[Any, Any] = {
    "svg.fonttype": "none",
    "text.usetex": False,
    "svg.hashsalt": "krr-dask",
}


def section(title: str, content: str = "", note: str = "") -> str:
    """Only `content` is HTML."""
    note = note and f'<p class="note">{escape(note)}</p>'
    return f"<section><h2>{escape(title)}</h2>{content}{note}</section>"


def wide(panel: str) -> str:
    """Across the page, and scrolling if that is too narrow."""
    return f'<div class="wide">{panel}</div>'


def table(rows: Iterable[Sequence[object]], header: Sequence[str] = ()) -> str:
    """Each row begins with its name."""

    def cells(tag: str, values: Iterable[object]) -> str:
        return "".join(f"<{tag}>{escape(str(value))}</{tag}>" for value in values)

    head = f"<thead><tr>{cells('th', header)}</tr></thead>" if header else ""
    body = "".join(f"<tr>{cells('th', row[:1])}{cells('td', row[1:])}</tr>" for row in rows)
    return f"<table>{head}<tbody>{body}</tbody></table>"


def bars(title: str, names: Sequence[object], values: Sequence[float], form: str, note: str) -> str:
    """A bar from zero for each name, with its value in the format `form`."""
    low, high = min(0, *values), max(0, *values)
    span = high - low or 1
    rows = "".join(
        f'<tr><th>{escape(str(name))}</th><td class="track"><div style="margin-left: '
        f'{(min(value, 0) - low) / span:.1%}; width: {abs(value) / span:.1%}"></div></td>'
        f"<td>{value:{form}}</td></tr>"
        for name, value in zip(names, values, strict=True)
    )
    return section(title, f'<table class="bars"><tbody>{rows}</tbody></table>', note)


def plot(title: str, draw: Callable[[Axes], object], note: str = "") -> str:
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    with rc_context(PLOT_SETTINGS):
        figure, image = Figure((5.6, 3.9), layout="constrained"), io.BytesIO()
        (ax := figure.subplots()).locator_params("x", nbins=5)  # or long numbers would touch
        draw(ax)
        figure.savefig(image, format="svg", dpi=150, metadata={"Date": None})
    source = "data:image/svg+xml;base64," + base64.b64encode(image.getvalue()).decode()
    return section(title, f'<img alt="{escape(title)}" src="{source}">', note)


def regression(actual: np.ndarray, predicted: np.ndarray) -> list[str]:
    actual, predicted = (v.ravel()[:PLOTTED_VALUES].astype(float) for v in (actual, predicted))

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
        plot("Predicted against actual", scatter),
        plot("Distribution of errors", histogram),
    ]


def _confusion(labels: Sequence[object], counts: np.ndarray) -> str:
    def cell(count: int) -> str:
        return f'<td style="background: rgb(31 119 180 / {count / most / 2:.0%})">{count:,}</td>'

    names, most = [f"<th>{escape(str(label))}</th>" for label in labels], max(counts.max(), 1)
    body = "".join(
        f"<tr>{name}{''.join(map(cell, row))}</tr>" for name, row in zip(names, counts, strict=True)
    )
    return (
        f'<table class="confusion{" upright" * (len(labels) > LEVEL_CLASSES)}">'
        f"<thead><tr><td></td>{''.join(names)}</tr></thead><tbody>{body}</tbody></table>"
    )


def classification(
    confusion: Counter[tuple[Any, Any]], name_of: Callable[[Any], str] = str
) -> list[str]:
    totals: Counter[Any] = Counter()
    for (actual, predicted), count in confusion.items():
        totals.update({actual: count})
        totals.setdefault(predicted, 0)
    labels = sorted(each for each, _ in totals.most_common(SHOWN_CLASSES))
    counts = np.array([[confusion[a, p] for p in labels] for a in labels])
    more = f" The {SHOWN_CLASSES} commonest classes are shown." * (len(totals) > len(labels))
    note = f"Each row is an actual class, and each column a predicted one.{more}"
    names = list(map(name_of, labels))
    matrix = section("Predicted against actual", _confusion(names, counts), note)
    missed = [(totals[a] - confusion[a, a]) / max(totals[a], 1) for a in labels]
    note = f"The share of each class's rows that were misclassified.{more}"
    return [
        wide(matrix) if len(labels) > LEVEL_CLASSES else matrix,
        bars("Errors by class", names, missed, ".1%", note),
    ]


def _against_the_diagonal(ax: Axes, xlabel: str, ylabel: str) -> None:
    ax.axline((0, 0), slope=1, color="gray", linewidth=1, zorder=0)
    ax.set(xlabel=xlabel, ylabel=ylabel, xlim=(-3, 103), ylim=(-3, 103))


def coverage(shares: dict[float, float], n_rows: int) -> str:
    def draw(ax: Axes) -> None:
        ax.plot(*(100 * np.array(list(shares.items())).T), "o-")
        _against_the_diagonal(ax, "Nominal level (%)", "Targets inside their interval (%)")

    level = max(level for level in shares if level <= 0.9)
    note = (
        f"The {level:.0%} intervals held {shares[level]:.1%} of the targets of {n_rows:,} "
        "evaluated rows. Below the line, the intervals are too narrow."
    )
    return plot("Coverage of the intervals", draw, note)


def reliability(found: Reliability, classes: Sequence[str]) -> str:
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
    return plot("Reliability of the probabilities", draw, note)

"""The report's plots and tables, each as a section of HTML."""

from __future__ import annotations

import base64
import io
import re
import unicodedata
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from html import escape
from itertools import accumulate
from typing import TYPE_CHECKING, Any

import numpy as np

from krr_dask.jobs.diagnostics import Reliability

if TYPE_CHECKING:
    from matplotlib.axes import Axes

SHOWN_CLASSES = 20
PLOTTED_VALUES = 20_000
LABEL_WIDTH = 24  # in Latin letters
# The reader's browser draws the text, with its own fonts, whatever a matplotlibrc says.
PLOT_SETTINGS: dict[Any, Any] = {
    "svg.fonttype": "none",
    "text.usetex": False,
    "svg.hashsalt": "krr-dask",
}
FONT_WARNINGS = "Glyph .* missing from|Matplotlib currently does not support"
# Line breaks, and what XML forbids: a browser shows nothing of an SVG that holds one of those.
UNPRINTABLE = re.compile(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")


def _width(character: str) -> int:
    return 2 if unicodedata.east_asian_width(character) in ("W", "F") else 1


def label(text: object) -> str:
    """A name as one line that leaves room for its plot."""
    text = UNPRINTABLE.sub(" ", str(text))
    ends = list(accumulate(map(_width, text)))
    if not ends or ends[-1] <= LABEL_WIDTH:
        return text
    return text[: sum(end < LABEL_WIDTH for end in ends)] + "…"


def section(title: str, content: str = "", note: str = "") -> str:
    """Only `content` is HTML."""
    note = note and f'<p class="note">{escape(note)}</p>'
    return f"<section><h2>{escape(title)}</h2>{content}{note}</section>"


def table(rows: Iterable[Sequence[object]], header: Sequence[str] = ()) -> str:
    """Each row begins with its name."""

    def cells(tag: str, values: Iterable[object]) -> str:
        return "".join(f"<{tag}>{escape(str(value))}</{tag}>" for value in values)

    head = f"<thead><tr>{cells('th', header)}</tr></thead>" if header else ""
    body = "".join(f"<tr>{cells('th', row[:1])}{cells('td', row[1:])}</tr>" for row in rows)
    return f"<table>{head}<tbody>{body}</tbody></table>"


def plot(title: str, draw: Callable[[Axes], object], note: str = "") -> str:
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    with rc_context(PLOT_SETTINGS), warnings.catch_warnings():
        warnings.filterwarnings("ignore", FONT_WARNINGS, UserWarning)
        figure, image = Figure((5.6, 3.9), layout="constrained"), io.BytesIO()
        draw(figure.subplots())
        figure.savefig(image, format="svg", dpi=150, metadata={"Date": None})
    source = "data:image/svg+xml;base64," + base64.b64encode(image.getvalue()).decode()
    return section(title, f'<img alt="{escape(title)}" src="{source}">', note)


def regression(actual: np.ndarray, predicted: np.ndarray, target: str) -> list[str]:
    actual, predicted = (v.ravel()[:PLOTTED_VALUES].astype(float) for v in (actual, predicted))

    # With parse_math off, a name with dollar signs in it stays text.
    def scatter(ax: Axes) -> None:
        opacity = float(np.clip(500 / max(len(actual), 1), 0.1, 0.8))
        ax.scatter(actual, predicted, s=7, alpha=opacity, linewidths=0, rasterized=True)
        ax.axline((actual.mean(), actual.mean()), slope=1, color="gray", linewidth=1)
        ax.set_xlabel(f"Actual {label(target)}", parse_math=False)
        ax.set_ylabel(f"Predicted {label(target)}", parse_math=False)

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


def classification(confusion: Counter[tuple[Any, Any]]) -> list[str]:
    totals: Counter[Any] = Counter()
    for (actual, predicted), count in confusion.items():
        totals.update({actual: count})
        totals.setdefault(predicted, 0)
    labels = sorted(each for each, _ in totals.most_common(SHOWN_CLASSES))
    counts = np.array([[confusion[a, p] for p in labels] for a in labels])
    places, names = range(len(labels)), list(map(label, labels))
    note = f" ({SHOWN_CLASSES} commonest classes)" if len(totals) > len(labels) else ""

    def matrix(ax: Axes) -> None:
        ax.imshow(counts, cmap="Blues", vmin=0)
        for (i, j), count in np.ndenumerate(counts) if len(labels) <= 10 else ():
            colour = "white" if count > counts.max() / 2 else "black"
            ax.text(j, i, f"{count:,}", ha="center", va="center", color=colour, size=8)
        # Anchored at its end, a label meets its tick however wide the reader's font makes it.
        ax.set_xticks(
            places, names, parse_math=False, rotation=45, rotation_mode="anchor", ha="right"
        )
        ax.set_yticks(places, names, parse_math=False)
        ax.set(xlabel="Predicted", ylabel="Actual")

    def bars(ax: Axes) -> None:
        ax.barh(places, [100 * (totals[a] - confusion[a, a]) / max(totals[a], 1) for a in labels])
        ax.set_yticks(places, names, parse_math=False)
        ax.set(xlabel="Rows of the class that were misclassified (%)", xlim=(0, None))
        ax.invert_yaxis()

    return [
        plot(f"Predicted against actual{note}", matrix),
        plot(f"Errors by class{note}", bars),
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


def reliability(found: Reliability, classes: np.ndarray) -> str:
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


def importances(names: Sequence[str], shares: np.ndarray, note: str) -> str:
    def draw(ax: Axes) -> None:
        ax.barh(range(len(names)), 100 * shares)
        ax.set_yticks(range(len(names)), list(map(label, names)), parse_math=False)
        ax.set(xlabel="Share of the importance (%)")
        ax.invert_yaxis()

    return plot("Feature importances", draw, note)

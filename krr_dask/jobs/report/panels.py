"""What a report is made of: panels that hold a table, bars or a plot, as plain values.

Each kind of content names its template. The templates escape every value, so users' text stays
text. No image holds any: a chart with names is a table, whose names the browser wraps.
"""

from __future__ import annotations

import base64
import io
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import jinja2

if TYPE_CHECKING:
    from matplotlib.axes import Axes

TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("krr_dask.jobs.report"),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
    keep_trailing_newline=True,
)
METRICS = {
    "rmse": "RMSE",
    "mae": "MAE",
    "r2": "R²",
    "poisson_deviance": "Poisson deviance",
    "gamma_deviance": "Gamma deviance",
    "tweedie_deviance": "Tweedie deviance",
    "deviance_explained": "Deviance explained",
    "predicted_over_actual": "Predicted over actual",
    "log_loss": "Log loss",
    "auc": "AUC",
    "accuracy": "Accuracy",
}
NO_TARGETS = "This model was saved without any of its targets. Fit it again to see {}."
PLOT_SETTINGS: dict[Any, Any] = {
    "svg.fonttype": "none",
    "text.usetex": False,
    "svg.hashsalt": "krr-dask",
}


@dataclass(frozen=True)
class TextTable:
    """Each row begins with its name."""

    template: ClassVar[str] = "table.html"

    rows: Sequence[Sequence[object]]
    header: Sequence[str] = ()


class Bar(NamedTuple):
    """Its start and length are shares of the chart's width."""

    name: object
    start: float
    length: float
    value: str


@dataclass(frozen=True)
class BarChart:
    """A bar from zero for each name."""

    template: ClassVar[str] = "bars.html"

    bars: Sequence[Bar]

    @classmethod
    def of(cls, names: Sequence[object], values: Sequence[float], number_format: str) -> BarChart:
        low = min(0, *values)
        high = max(0, *values)
        span = high - low or 1
        bars = []
        for name, value in zip(names, values, strict=True):
            start = (min(value, 0) - low) / span
            bars.append(Bar(name, start, abs(value) / span, format(value, number_format)))
        return cls(bars)


@dataclass(frozen=True)
class ConfusionMatrix:
    """A row for each actual class, and a column for each predicted one."""

    template: ClassVar[str] = "confusion.html"

    names: Sequence[str]
    counts: Sequence[Sequence[int]]
    max_count: int  # which gets the darkest shade


@dataclass(frozen=True)
class Plot:
    """A figure of Matplotlib's."""

    template: ClassVar[str] = "image.html"

    svg_base64: str

    @classmethod
    def of(cls, draw: Callable[[Axes], object]) -> Plot:
        from matplotlib import rc_context
        from matplotlib.figure import Figure

        svg = io.BytesIO()
        with rc_context(PLOT_SETTINGS):
            figure = Figure((5.6, 3.9), layout="constrained")
            ax = figure.subplots()
            ax.locator_params("x", nbins=5)  # or long numbers would touch
            draw(ax)
            figure.savefig(svg, format="svg", dpi=150, metadata={"Date": None})
        return cls(base64.b64encode(svg.getvalue()).decode())


def against_the_diagonal(ax: Axes, xlabel: str, ylabel: str) -> None:
    """For a plot of percentages against percentages."""
    ax.axline((0, 0), slope=1, color="gray", linewidth=1, zorder=0)
    ax.set(xlabel=xlabel, ylabel=ylabel, xlim=(-3, 103), ylim=(-3, 103))


@dataclass(frozen=True)
class Panel:
    """A section of the report."""

    title: str
    content: TextTable | BarChart | ConfusionMatrix | Plot | None = None
    note: str = ""
    is_wide: bool = False  # across the page, and scrolling if that is too narrow

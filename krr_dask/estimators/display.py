"""The convergence plot."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Self

from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

if TYPE_CHECKING:
    from matplotlib.axes import Axes

AXES = {"passes": "Passes", "seconds": "Seconds", "step": "Steps"}


def stage_label(entry: dict[str, Any]) -> str:
    """For an entry of the history of a model in parts."""
    return str(entry["stage"]) if entry["kept"] else f"{entry['stage']} (dropped)"


class ConvergenceDisplay:
    """The residual of a fit after each sweep, and its validation score if it has one.

    For a model in parts, it is the held-out error after each stage.

    Parameters
    ----------
    history : list of dict
        A fitted estimator's `history_`.
    tol : float, optional
        Drawn as a dotted line, unless the model is in parts.
    name : str, optional
        The curve's label in the legend.

    Attributes
    ----------
    figure_, ax_, line_
        Matplotlib's objects, after `plot`.
    score_ax_
        The validation score's axes, or None.
    """

    def __init__(
        self,
        history: Sequence[dict[str, Any]],
        *,
        tol: float | None = None,
        name: str | None = None,
    ) -> None:
        self.history = history
        self.tol = tol
        self.name = name

    @classmethod
    def from_estimator(
        cls,
        estimator: BaseEstimator,
        *,
        ax: Axes | None = None,
        x: str = "passes",
        name: str | None = None,
    ) -> Self:
        """Plot a fitted estimator. Pass the same `ax` to compare several."""
        check_is_fitted(estimator)
        return cls(estimator.history_, tol=estimator.tol, name=name).plot(ax, x=x)

    def plot(self, ax: Axes | None = None, *, x: str = "passes") -> Self:
        """Draw against `x`: "passes", "seconds" or "step". Stages stand side by side instead."""
        if x not in AXES:
            raise ValueError(f"x must be one of {', '.join(AXES)}; got {x!r}.")
        if ax is None:
            import matplotlib.pyplot as plt

            ax = plt.subplots(layout="constrained")[1]
        has_stages = "stage" in self.history[-1]
        if has_stages:
            x = "step"  # the leaves and the terms are solved together, so they share their time
        scored = [entry for entry in self.history if "validation_score" in entry]
        positions = [entry[x] for entry in self.history]
        residuals = [entry["residual"] for entry in self.history]
        measure = "held-out error" if has_stages else "residual"
        label = self.name or (measure if scored else None)
        (self.line_,) = ax.plot(positions, residuals, marker=".", label=label)
        if has_stages:
            ax.set_xticks(positions, [stage_label(entry) for entry in self.history])
            ax.set(xlabel="Stage", ylabel="Held-out error, relative to a constant's")
            ax.update_datalim([(positions[0], 0)])
            ax.autoscale_view()
        else:
            ax.set(xlabel=AXES[x], ylabel="Relative residual", yscale="log")
            if self.tol:
                ax.axhline(self.tol, color="gray", linestyle=":")
        handles = ax.get_legend_handles_labels()[0]
        self.figure_ = ax.figure
        self.ax_ = ax
        self.score_ax_ = None
        if scored:
            self.score_ax_ = ax.twinx()
            curve = ([entry[key] for entry in scored] for key in (x, "validation_score"))
            handles += self.score_ax_.plot(*curve, "--", color="black", label="validation score")
            self.score_ax_.set_ylabel("Validation score")
        if handles:
            ax.legend(handles=handles, loc="center right" if scored else "best")
        return self

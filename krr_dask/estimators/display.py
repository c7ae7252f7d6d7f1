"""The convergence plot."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Self

from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

if TYPE_CHECKING:
    from matplotlib.axes import Axes

AXES = {"passes": "Passes", "seconds": "Seconds", "step": "Steps"}


class ConvergenceDisplay:
    """The residual of a fit after each sweep, and its validation score if it has one.

    Parameters
    ----------
    history : list of dict
        A fitted estimator's `history_`.
    tol : float, optional
        Drawn as a dotted line.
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
        """Draw against `x`: "passes", "seconds" or "step"."""
        if x not in AXES:
            raise ValueError(f"x must be one of {', '.join(AXES)}; got {x!r}.")
        if ax is None:
            import matplotlib.pyplot as plt

            ax = plt.subplots(layout="constrained")[1]
        scored = [entry for entry in self.history if "validation_score" in entry]
        positions, residuals = ([entry[key] for entry in self.history] for key in (x, "residual"))
        label = self.name or ("residual" if scored else None)
        (self.line_,) = ax.semilogy(positions, residuals, marker=".", label=label)
        if self.tol:
            ax.axhline(self.tol, color="gray", linestyle=":")
        ax.set(xlabel=AXES[x], ylabel="Relative residual")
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

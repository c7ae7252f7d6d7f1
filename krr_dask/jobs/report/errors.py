"""The panels of a regressor's errors, and of how well its intervals foresaw them."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from krr_dask.data.containers import named
from krr_dask.estimators.base import KernelModel
from krr_dask.estimators.fitted import error_model_of, model_of, prediction_at
from krr_dask.jobs.examples import Examples
from krr_dask.jobs.report.panels import Panel, Plot, against_the_diagonal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

PLOTTED_VALUES = 20_000
CHECKED_ROWS = 2_000  # each costs a solve on its neighbours, or a second prediction
LEVELS = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99)
TENTHS = np.arange(1, 10) / 10


def regression_panels(test: Examples, predicted: np.ndarray) -> list[Panel]:
    weights = (test.weights / test.weights.mean()).repeat(predicted.shape[1])[:PLOTTED_VALUES]
    actual = test.y.ravel()[:PLOTTED_VALUES].astype(float)
    predicted = predicted.ravel()[:PLOTTED_VALUES].astype(float)

    def scatter(ax: Axes) -> None:
        opacity = float(np.clip(500 / max(len(actual), 1), 0.1, 0.8))
        sizes = 7 * weights.clip(0.1, 10)
        ax.scatter(actual, predicted, s=sizes, alpha=opacity, linewidths=0, rasterized=True)
        ax.axline((actual.mean(), actual.mean()), slope=1, color="gray", linewidth=1)
        ax.set(xlabel="Actual", ylabel="Predicted")

    def histogram(ax: Axes) -> None:
        errors = predicted - actual
        ax.hist(errors.clip(*np.percentile(errors, [0.2, 99.8])), bins=50, weights=weights)
        ax.set(
            xlabel="Predicted − actual (the end bars include outliers)",
            ylabel="Values in the sample",
        )

    return [
        Panel("Predicted against actual", Plot.of(scatter)),
        Panel("Distribution of errors", Plot.of(histogram)),
    ]


def deciles_panel(test: Examples, predicted: np.ndarray) -> Panel:
    """For counts and amounts, whose single rows are mostly noise."""
    actual = test.y.ravel()
    predicted = predicted.ravel()
    weights = test.weights
    cuts = np.quantile(predicted, TENTHS, weights=weights, method="inverted_cdf")
    _, bins = np.unique(cuts.searchsorted(predicted), return_inverse=True)
    totals = np.bincount(bins, weights)
    mean_predicted = np.bincount(bins, weights * predicted) / totals
    mean_actual = np.bincount(bins, weights * actual) / totals
    errors = np.sqrt(np.bincount(bins, (weights * (actual - mean_actual[bins])) ** 2)) / totals

    def draw(ax: Axes) -> None:
        ax.errorbar(mean_predicted, mean_actual, 2 * errors, fmt="o", linewidth=1)
        ax.axline((mean_predicted[0],) * 2, slope=1, color="gray", linewidth=1, zorder=0)
        ax.set(xlabel="Mean prediction", ylabel="Mean target")

    note = (
        f"Each dot is a tenth of {len(actual):,} evaluated rows, sorted by their predictions. "
        "Its bar is two standard errors each way. A good model's dots lie on the line, far apart."
    )
    return Panel("Actual against predicted, by deciles", Plot.of(draw), note)


def intervals_panel(model: KernelModel, test: Examples) -> Panel:
    checked = test.take(slice(CHECKED_ROWS))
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
            is_inside = (ends[:, 0] <= actual) & (actual <= ends[:, 1])
            shares[level] = float(np.average(is_inside.mean(axis=1), weights=test.weights))
    return shares


def coverage_panel(shares: dict[float, float], n_rows: int) -> Panel:
    def draw(ax: Axes) -> None:
        ax.plot(100 * np.array(list(shares)), 100 * np.array(list(shares.values())), "o-")
        against_the_diagonal(ax, "Nominal level (%)", "Targets inside their interval (%)")

    level = max(level for level in shares if level <= 0.9)
    note = (
        f"The {level:.0%} intervals held {shares[level]:.1%} of the targets of {n_rows:,} "
        "evaluated rows. Below the line, the intervals are too narrow."
    )
    return Panel("Coverage of the intervals", Plot.of(draw), note)

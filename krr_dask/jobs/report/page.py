"""Which panels a report has, and in which order."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from krr_dask import ConvergenceDisplay
from krr_dask.estimators.base import KernelModel
from krr_dask.estimators.display import stage_label
from krr_dask.estimators.endings import parts_in_words, shortfall
from krr_dask.estimators.fitted import kernel_of, model_of
from krr_dask.fitting.spec import AUTO, LEARNED
from krr_dask.jobs.comparison import Comparison
from krr_dask.jobs.evaluation import Evaluation
from krr_dask.jobs.examples import MAX_ROWS, Examples, training_examples
from krr_dask.jobs.measures import as_y, deviance_of
from krr_dask.jobs.model_access import is_calibrated
from krr_dask.jobs.report.baselines import baselines_panel
from krr_dask.jobs.report.classes import classification_panels, curve_panels, reliability_panel
from krr_dask.jobs.report.effects import effect_panels
from krr_dask.jobs.report.errors import deciles_panel, intervals_panel, regression_panels
from krr_dask.jobs.report.kernel import kernel_panels
from krr_dask.jobs.report.naming import ShownNames
from krr_dask.jobs.report.panels import (
    METRICS,
    NO_TARGETS,
    TEMPLATES,
    BarChart,
    Panel,
    Plot,
    TextTable,
)
from krr_dask.jobs.scores import ClassScores
from krr_dask.kernels import ALL_SHAPES
from krr_dask.losses import SQUARED_ERROR
from krr_dask.storage import Location
from krr_dask.tables import Dataset

# How every report begins. No other file is written over.
OPENING = b'<!DOCTYPE html>\n<html lang="en"><head><meta name="generator" content="krr-dask">'
SHOWN_FEATURES = 30
ABOUT_STAGES = (
    "The bars are {}, relative to a constant's, on training rows that were held out to judge the "
    "stages. A stage that does not lower the error is dropped."
)


class _Tile(NamedTuple):
    """A score at the top of the page."""

    name: str
    value: float
    baseline: float | None  # a constant's


def render(
    model: KernelModel,
    evaluation: Evaluation,
    train_set: Dataset | None = None,
    about_split: str = "",
    comparison: Comparison | None = None,
    max_sample: int = MAX_ROWS,
) -> str:
    """A job has its training set at hand, and says how it chose the test rows.

    The simple models are fitted on up to `max_sample` training rows.
    """
    test = evaluation.examples()
    train = training_examples(model, train_set, max_sample)
    scores = evaluation.scores
    class_rows = scores.class_rows if isinstance(scores, ClassScores) else None
    names = ShownNames.of(model, train, test, class_rows)

    warnings = [shortfall(model), scores.warning()]
    comparisons = []
    if comparison:
        comparisons.append(_published_panel(comparison))
        if comparison.shortfall():
            warnings.append(comparison.warning)
    comparisons.append(baselines_panel(model, evaluation, test, train, train_set is not None))

    if isinstance(scores, ClassScores):
        errors = _class_panels(model, evaluation, scores, test, names)
    else:
        errors = _number_panels(model, evaluation, test)
    if not is_calibrated(model):
        errors.append(Panel("Uncertainty", note=NO_TARGETS.format("how sure it is")))
    panels = [
        *errors,
        _fit_panel(model),
        *effect_panels(model, test.X, names),
        *kernel_panels(model, names),
        _settings_panel(model, names),
    ]
    return TEMPLATES.get_template("report.html").render(
        target=evaluation.target,
        n_rows=evaluation.rows,
        weight=evaluation.weight,
        about_split=about_split,
        warnings=[warning for warning in warnings if warning],
        tiles=_tiles(evaluation.metrics),
        comparisons=comparisons,
        panels=[panel for panel in panels if panel],
    )


def check_writable(path: Location) -> None:
    if path.exists() and not (path.is_file() and path.read().startswith(OPENING)):
        raise FileExistsError(f"{path} exists and is not a krr-dask report, so it is left alone.")


def _tiles(metrics: dict[str, float]) -> list[_Tile]:
    found = metrics | {"baseline_auc": 0.5}
    shown = [key for key in metrics if key in METRICS]
    return [_Tile(METRICS[key], found[key], found.get(f"baseline_{key}")) for key in shown]


def _class_panels(
    model: KernelModel,
    evaluation: Evaluation,
    scores: ClassScores,
    test: Examples,
    names: ShownNames,
) -> list[Panel]:
    is_weighted = evaluation.weight is not None
    errors = classification_panels(scores.confusion(), names.of_class, is_weighted)
    if scores.ranking is None:
        return errors
    classes = [names.of_class(label) for label in model.classes_.tolist()]
    reliability = reliability_panel(as_y(model, test.y), evaluation.outputs, test.weights, classes)
    return [*curve_panels(scores.ranking, classes), *errors, reliability]


def _number_panels(model: KernelModel, evaluation: Evaluation, test: Examples) -> list[Panel]:
    if deviance_of(model):
        panels = [deciles_panel(test, evaluation.outputs)]
    else:
        panels = regression_panels(test, evaluation.outputs)
    return [*panels, intervals_panel(model, test)] if is_calibrated(model) else panels


def _published_panel(comparison: Comparison) -> Panel:
    title = "Against the published model"
    if comparison.published is None:
        return Panel(title, note=f"They can't be compared: {comparison.obstacle}.")
    rows = [
        ("This model", f"{comparison.candidate:.4g}"),
        (comparison.rival.capitalize(), f"{comparison.published:.4g}"),
    ]
    direction = "worse" if comparison.regression > 0 else "better"
    change = f"{abs(comparison.regression):.1%} {direction}"
    if comparison.obstacle:
        note = f"They can't be scored on the same rows: {comparison.obstacle}. "
        note += f"By each one's score on its own test rows, this model is {change}"
    else:
        note = f"On the same {comparison.rows:,} test rows, this model is {change}"
    note += ", which may be chance." if comparison.is_chance else "."
    if count := comparison.rows_left_out:
        note += f" The published one was fitted on {count:,} more, which are left out."
    return Panel(title, TextTable(rows, ("", METRICS[comparison.metric])), note)


def _fit_panel(model: KernelModel) -> Panel | None:
    """An earlier release's model in parts has no record of its stages."""
    if model.plan_.is_whole:
        plot = Plot.of(lambda ax: ConvergenceDisplay.from_estimator(model, ax=ax))
        return Panel("Convergence", plot)
    if (parts := parts_in_words(model)) is None:
        return None
    names = ["a constant", *map(stage_label, model.history_)]
    errors = [1.0, *(entry["residual"] for entry in model.history_)]
    is_squared = model_of(model).loss is SQUARED_ERROR
    what = "root mean squared errors" if is_squared else "the roots of mean deviances"
    note = f"{parts} {ABOUT_STAGES.format(what)}"
    return Panel("Held-out error after each stage", BarChart.of(names, errors, ".3g"), note)


def _settings_panel(model: KernelModel, names: ShownNames) -> Panel:
    bandwidths = np.atleast_1d(model.bandwidth_)
    settings = {
        "Model": type(model).__name__,
        "Loss": model.loss_,
        "Training rows": f"{model_of(model).n_rows:,}",
        "Rows solved": f"{model.n_rows_solved_:,}",
        "Features": _listed_features(model, names),
        "Kernel": kernel_of(model),
        "Bandwidth": ", ".join(f"{value:.4g}" for value in bandwidths[:SHOWN_FEATURES]),
        "Alpha": ", ".join(f"{value:.4g}" for value in np.atleast_1d(model.alpha_)),
        "Standardized": "yes" if model.standardize else "no",
        "Intercept": "yes" if model.fit_intercept else "no",
        "Solver": model.solver or "ASkotch()",
        "Precision": model.precision,
        "Residual": f"{model.residual_:.2e} (tol {model.tol:g})",
        "Work": f"{model.n_passes_:.3g} passes in {model.history_[-1]['seconds']:,.1f} s",
    }
    if not model.plan_.is_whole:
        del settings["Solver"]
        del settings["Residual"]
    if kernel_of(model) in (AUTO, LEARNED):
        del settings["Bandwidth"]
    if kernel_of(model) not in ALL_SHAPES:
        del settings["Standardized"]
    return Panel("Settings", TextTable(list(settings.items())))


def _listed_features(model: KernelModel, names: ShownNames) -> str:
    given = getattr(model, "feature_names_in_", ())
    features = list(dict.fromkeys(map(names.of_feature, given)))
    if not features:
        return str(model.n_features_in_)
    if len(features) > SHOWN_FEATURES:
        features = [*features[:SHOWN_FEATURES], "…"]
    return f"{model.n_features_in_}: {', '.join(features)}"

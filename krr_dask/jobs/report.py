"""The HTML report of an evaluation: one file, with no script and no link."""

from __future__ import annotations

from collections.abc import Iterator
from html import escape

import numpy as np

from krr_dask import ConvergenceDisplay
from krr_dask.estimators.base import KernelModel
from krr_dask.estimators.endings import shortfall
from krr_dask.estimators.fitted import model_of
from krr_dask.jobs import diagnostics, panels
from krr_dask.jobs.comparison import Comparison
from krr_dask.jobs.effects import effects
from krr_dask.jobs.evaluation import Evaluation
from krr_dask.jobs.examples import Examples, training_examples
from krr_dask.jobs.model_access import AUTO, LEARNED, Submodel, is_calibrated, submodels
from krr_dask.jobs.naming import Names
from krr_dask.jobs.scales import scales_by_column
from krr_dask.kernels import ALL_SHAPES
from krr_dask.storage import Location
from krr_dask.tables import Dataset

OPENING = '<!DOCTYPE html>\n<html lang="en"><head><meta name="generator" content="krr-dask">'
STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #222; max-width: 70rem; margin: 2rem auto;
  padding: 0 1rem; overflow-wrap: anywhere }
.scores { display: flex; flex-wrap: wrap; gap: 1rem }
.scores b { display: block; font-size: 1.8rem }
.scores div { background: #f1f4f8; border-radius: 6px; padding: .7rem 1.4rem }
.panels { display: grid; grid-template-columns: repeat(auto-fit, minmax(min(26rem, 100%), 1fr));
  gap: 0 3rem } img { width: 100% } h2 { font-size: 1.15rem; margin: 1.6rem 0 .4rem }
table { border-collapse: collapse; width: 100% } th { font-weight: 600 }
tbody th { width: 14rem } thead { color: #666 } .note { color: #555; font-size: .9rem }
th, td { border-bottom: 1px solid #e3e3e3; padding: .15rem .4rem; text-align: left;
  vertical-align: top }
.wide { grid-column: 1 / -1; overflow-x: auto } .wide td, .wide thead th { white-space: nowrap }
.wide tbody th { min-width: 16rem } .panels { grid-auto-flow: dense }
.bars th { font-weight: 400 } .bars td { white-space: nowrap; text-align: right; width: 4rem }
.bars th, .bars td { vertical-align: middle } th { unicode-bidi: plaintext }
.bars .track { width: 45% } .track div { height: 1rem; background: #1f77b4 }
.confusion { font-size: .9rem } .confusion td { white-space: nowrap }
.confusion td, .confusion thead th { text-align: right; vertical-align: bottom; min-width: 3.5rem }
.wide .upright thead th { writing-mode: vertical-rl; white-space: normal; height: 10rem }
.warning { background: #fff3d6; padding: .5rem 1rem; border-radius: 6px }
"""
METRICS = {"rmse": "RMSE", "mae": "MAE", "r2": "R²", "accuracy": "Accuracy"}
SHOWN_FEATURES = 30
RANKED_FEATURES = 15
CORRECTED = (
    "The model adds a correction from nearby rows. That may use columns that the "
    "kernel does not, so no length scale describes the whole model."
)
NO_TARGETS = "This model was saved without any of its targets. Fit it again to see {}."


def _comparison(
    model: KernelModel, evaluation: Evaluation, test: Examples, known: Examples | None, is_job: bool
) -> str:
    n = model_of(model).n_rows
    found = [("This model", evaluation.predicted, n), *diagnostics.baselines(model, known, test.X)]
    rows = [
        (
            name,
            f"{diagnostics.score(model, test.y, predicted):.4g}",
            f"{'all' if count == n else 'a random'} {count:,} training rows",
        )
        for name, predicted, count in found
    ]
    which = "the" if len(test.X) == evaluation.rows else "the same random"
    note = f"Each is scored on {which} {len(test.X):,} evaluated rows."
    if known is None and submodels(model)[0].mapping:
        note += " A saved model of this kind keeps no raw rows to fit other models on."
    elif known is None:
        note += " " + NO_TARGETS.format("a linear model")
    elif not is_job and len(known.X) < n:
        note += f" A saved model keeps the targets of only {len(known.X):,} of its rows."
    header = "", "RMSE" if evaluation.confusion is None else "Accuracy", "Fitted on"
    return panels.section("Against simple models", panels.table(rows, header), note)


def _uncertainty(model: KernelModel, evaluation: Evaluation, test: Examples, names: Names) -> str:
    if not is_calibrated(model):
        return panels.section("Uncertainty", note=NO_TARGETS.format("how sure it is"))
    if evaluation.confusion is not None:
        if found := diagnostics.reliability(model, test):
            return panels.reliability(found, list(map(names.of_class, model.classes_.tolist())))
        return panels.section("Uncertainty", note="The model knows none of these rows' classes.")
    if shares := diagnostics.coverage(model, test):
        return panels.coverage(shares, min(len(test.X), diagnostics.CHECKED_ROWS))
    return panels.section("Uncertainty", note="There are too few training rows for intervals.")


def _kernel(model: KernelModel, names: Names) -> Iterator[str]:
    """The importances and the length scales of the leading features."""
    count, shares = model.n_features_in_, getattr(model, "feature_importances_", None)
    order = np.arange(count) if shares is None else np.argsort(-shares, kind="stable")
    shown, given = order[:RANKED_FEATURES], getattr(model, "feature_names_in_", None)
    labels = [f"x{k}" if given is None else names.of_feature(str(given[k])) for k in shown]
    more = f" {len(shown)} of the {count:,} features are shown." * (len(shown) < count)
    if shares is not None:
        note = "How much the predictions change when one column is shuffled."
        if model.kernel not in (AUTO, LEARNED):
            note = (
                "How much less alike two rows become when one feature changes. This fit did not "
                "learn its kernel, so it did not find these from the target."
            )
        yield panels.bars("Feature importances", labels, shares[shown].tolist(), ".1%", note + more)
    fitted = submodels(model)
    for k, own in enumerate(fitted):
        title = "Kernel" if len(fitted) == 1 else f"Kernel of target {k}"
        if own.is_corrected:
            terms = (f"{term.weight:.3g} × {term.name}" for term in own.terms)
            yield panels.section(title, note=f"It is {' + '.join(terms)}. {CORRECTED}")
            continue
        table, note = _length_scales(model, own, shown.tolist(), names)
        yield panels.wide(panels.section(title, table, note + more))


def _length_scales(
    model: KernelModel, fitted: Submodel, shown: list[int], names: Names
) -> tuple[str, str]:
    """A table of these columns, and its note."""
    parts = fitted.terms
    rows = [
        (names.of_feature(name), *(f"{1 / rate:.3g}" if rate else "unused" for rate in rates))
        for name, _, rates in scales_by_column(model, fitted, shown)[: 2 * RANKED_FEATURES]
    ]
    header = ["Length scale in", *(f"{part.weight:.3g} × {part.name}" for part in parts)]
    note = (
        "Rows count as alike if they differ by much less than a feature's length scale, which is "
        "in its own units."
    )
    if any(part.scale.ndim == 2 for part in parts):
        note += " This kernel also mixes features, and each scale is for one that changes alone."
    if model.kernel == AUTO:
        note += (
            " A number's scale is an average over its range, and a category's levels are 1 apart."
        )
    return panels.table(rows, header), note


def _settings(model: KernelModel, names: Names) -> str:
    given = getattr(model, "feature_names_in_", ())
    features = list(dict.fromkeys(map(names.of_feature, given)))
    listed = ", ".join(features[:SHOWN_FEATURES]) + ", …" * (len(features) > SHOWN_FEATURES)
    bandwidths = np.atleast_1d(model.bandwidth_)
    settings = {
        "Model": type(model).__name__,
        "Training rows": f"{model_of(model).n_rows:,}",
        "Rows solved": f"{model.n_rows_solved_:,}",
        "Features": f"{model.n_features_in_}: {listed}" if features else model.n_features_in_,
        "Kernel": model.kernel,
        "Bandwidth": ", ".join(f"{value:.4g}" for value in bandwidths[:SHOWN_FEATURES]),
        "Alpha": ", ".join(f"{value:.4g}" for value in np.atleast_1d(model.alpha_)),
        "Standardized": "yes" if model.standardize else "no",
        "Intercept": "yes" if model.fit_intercept else "no",
        "Solver": model.solver or "ASkotch()",
        "Precision": model.precision,
        "Residual": f"{model.residual_:.2e} (tol {model.tol:g})",
        "Work": f"{model.n_passes_:.3g} passes in {model.history_[-1]['seconds']:,.1f} s",
    }
    if model.kernel in (AUTO, LEARNED):
        del settings["Bandwidth"]
    if model.kernel not in ALL_SHAPES:
        del settings["Standardized"]
    return panels.section("Settings", panels.table(settings.items()))


def _against_published(comparison: Comparison) -> str:
    title = "Against the published model"
    if comparison.published is None:
        return panels.section(title, note=f"They can't be compared: {comparison.obstacle}.")
    scores = (
        ("This model", comparison.candidate),
        (comparison.rival.capitalize(), comparison.published),
    )
    rows = [(name, f"{score:.4g}") for name, score in scores]
    change = (
        f"{abs(comparison.regression):.1%} {'worse' if comparison.regression > 0 else 'better'}"
    )
    note = f"On the same {comparison.rows:,} test rows, this model is {change}"
    if comparison.obstacle:
        note = f"They can't be scored on the same rows: {comparison.obstacle}. "
        note += f"By each one's score on its own test rows, this model is {change}"
    note += ", which may be chance." if comparison.is_chance else "."
    if count := comparison.rows_left_out:
        note += f" The published one was fitted on {count:,} more, which are left out."
    return panels.section(title, panels.table(rows, ("", METRICS[comparison.metric])), note)


def render(
    model: KernelModel,
    evaluation: Evaluation,
    train: Dataset | None = None,
    split: str = "",
    comparison: Comparison | None = None,
) -> str:
    """A job has its training set at hand, and says in `split` how it chose the test rows."""
    test = evaluation.examples()
    known = training_examples(model, train)
    names = Names.of(model, known, test, evaluation.confusion)
    if evaluation.confusion is None:
        errors = panels.regression(test.y, evaluation.predicted)
    else:
        errors = panels.classification(evaluation.confusion, names.of_class)
    sections = [
        *errors,
        _uncertainty(model, evaluation, test, names),
        panels.plot("Convergence", lambda ax: ConvergenceDisplay.from_estimator(model, ax=ax)),
        *effects(model, test.X, names),
        *_kernel(model, names),
        _settings(model, names),
    ]
    scores = "".join(
        f"<div>{METRICS[k]}<b>{v:.4g}</b></div>" for k, v in evaluation.metrics.items()
    )
    title = f"Predicting {escape(evaluation.target)}"
    notes = shortfall(model), comparison and comparison.shortfall() and comparison.warning
    warning = "".join(f'<p class="warning">{escape(note)}</p>' for note in notes if note)
    simple_models = _comparison(model, evaluation, test, known, is_job=train is not None)
    rival = _against_published(comparison) if comparison else ""
    return (
        f'{OPENING}<meta charset="utf-8"><meta name="viewport" content="width=device-width">'
        f"<title>{title}</title><style>{STYLE}</style></head>\n<body><h1>{title}</h1>"
        f"<p>Evaluated on {evaluation.rows:,} rows.{escape(split and f' {split}')}</p>{warning}"
        f'<div class="scores">{scores}</div>\n{rival}{simple_models}'
        f'<div class="panels">{"".join(sections)}</div>'
        "</body></html>\n"
    )


def check_writable(path: Location) -> None:
    if path.exists() and not (path.is_file() and path.read().startswith(OPENING.encode())):
        raise FileExistsError(f"{path} exists and is not a krr-dask report, so it is left alone.")

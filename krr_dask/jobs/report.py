"""The HTML report of an evaluation: one file, with no script and no link."""

from __future__ import annotations

import base64
import io
from collections import Counter
from collections.abc import Callable, Mapping
from html import escape
from typing import TYPE_CHECKING, Any

import numpy as np

from krr_dask import ConvergenceDisplay
from krr_dask.estimators.base import KernelModel
from krr_dask.jobs.evaluation import Evaluation
from krr_dask.storage import Location

if TYPE_CHECKING:
    from matplotlib.axes import Axes

OPENING = '<!DOCTYPE html>\n<html lang="en"><head><meta name="generator" content="krr-dask">'
STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #222; max-width: 70rem; margin: 2rem auto;
  padding: 0 1rem; overflow-wrap: anywhere }
.scores { display: flex; flex-wrap: wrap; gap: 1rem }
.scores b { display: block; font-size: 1.8rem }
.scores div { background: #f1f4f8; border-radius: 6px; padding: .7rem 1.4rem }
.panels { display: grid; grid-template-columns: repeat(auto-fit, minmax(min(26rem, 100%), 1fr));
  gap: 0 3rem } img { width: 100% } h2 { font-size: 1.15rem; margin: 1.6rem 0 .4rem }
table { border-collapse: collapse; width: 100% } th { width: 9rem; font-weight: 600 }
th, td { border-bottom: 1px solid #e3e3e3; padding: .15rem .4rem; text-align: left;
  vertical-align: top }
.warning { background: #fff3d6; padding: .5rem 1rem; border-radius: 6px }
"""
METRICS = {"rmse": "RMSE", "mae": "MAE", "r2": "R²", "accuracy": "Accuracy"}
SHOWN_CLASSES = 20
SHOWN_FEATURES = 30


def _short(text: object) -> str:
    text = str(text)
    return text if len(text) <= 24 else text[:23] + "…"


def _panel(title: str, draw: Callable[[Axes], object]) -> str:
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    with rc_context({"svg.fonttype": "none", "svg.hashsalt": "krr-dask"}):
        figure, image = Figure((5.6, 3.9), layout="constrained"), io.BytesIO()
        draw(figure.subplots())
        figure.savefig(image, format="svg", dpi=150, metadata={"Date": None})
    source = "data:image/svg+xml;base64," + base64.b64encode(image.getvalue()).decode()
    return f'<section><h2>{title}</h2><img alt="{title}" src="{source}"></section>'


def _regression_panels(sample: np.ndarray, target: str) -> list[str]:
    actual, predicted = sample.T

    # With parse_math off, a name with dollar signs in it stays text.
    def scatter(ax: Axes) -> None:
        opacity = float(np.clip(500 / max(len(actual), 1), 0.1, 0.8))
        ax.scatter(actual, predicted, s=7, alpha=opacity, linewidths=0, rasterized=True)
        ax.axline((actual.mean(), actual.mean()), slope=1, color="gray", linewidth=1)
        ax.set_xlabel(f"Actual {_short(target)}", parse_math=False)
        ax.set_ylabel(f"Predicted {_short(target)}", parse_math=False)

    def histogram(ax: Axes) -> None:
        errors = predicted - actual
        ax.hist(errors.clip(*np.percentile(errors, [0.2, 99.8])), bins=50)
        ax.set(
            xlabel="Predicted − actual (the end bars include outliers)",
            ylabel="Values in the sample",
        )

    return [
        _panel("Predicted against actual", scatter),
        _panel("Distribution of errors", histogram),
    ]


def _classification_panels(confusion: Counter[tuple[Any, Any]]) -> list[str]:
    totals: Counter[Any] = Counter()
    for (actual, predicted), count in confusion.items():
        totals.update({actual: count})
        totals.setdefault(predicted, 0)
    labels = sorted(label for label, _ in totals.most_common(SHOWN_CLASSES))
    counts = np.array([[confusion[a, p] for p in labels] for a in labels])
    places, names = range(len(labels)), list(map(_short, labels))
    note = f" ({SHOWN_CLASSES} commonest classes)" if len(totals) > len(labels) else ""

    def matrix(ax: Axes) -> None:
        ax.imshow(counts, cmap="Blues", vmin=0)
        for (i, j), count in np.ndenumerate(counts) if len(labels) <= 10 else ():
            colour = "white" if count > counts.max() / 2 else "black"
            ax.text(j, i, f"{count:,}", ha="center", va="center", color=colour, size=8)
        ax.set_xticks(places, names, rotation=45, ha="right", parse_math=False)
        ax.set_yticks(places, names, parse_math=False)
        ax.set(xlabel="Predicted", ylabel="Actual")

    def bars(ax: Axes) -> None:
        ax.barh(places, [100 * (totals[a] - confusion[a, a]) / max(totals[a], 1) for a in labels])
        ax.set_yticks(places, names, parse_math=False)
        ax.set(xlabel="Rows of the class that were misclassified (%)", xlim=(0, None))
        ax.invert_yaxis()

    return [
        _panel(f"Predicted against actual{note}", matrix),
        _panel(f"Errors by class{note}", bars),
    ]


def _settings(model: KernelModel) -> Mapping[str, object]:
    names = list(getattr(model, "feature_names_in_", ()))
    listed = ", ".join(names[:SHOWN_FEATURES]) + ", …" * (len(names) > SHOWN_FEATURES)
    bandwidths = np.atleast_1d(model.bandwidth_)
    return {
        "Model": type(model).__name__,
        "Training rows": f"{model._expansion.n_rows:,}",
        "Features": f"{model.n_features_in_}: {listed}" if names else model.n_features_in_,
        "Kernel": model.kernel,
        "Bandwidth": ", ".join(f"{value:.4g}" for value in bandwidths[:SHOWN_FEATURES]),
        "Alpha": f"{model.alpha_:.4g}",
        "Standardized": "yes" if model.standardize else "no",
        "Intercept": "yes" if model.fit_intercept else "no",
        "Solver": model.solver or "ASkotch()",
        "Precision": model.precision,
        "Residual": f"{model.residual_:.2e} (tol {model.tol:g})",
        "Work": f"{model.n_passes_:.3g} passes in {model.history_[-1]['seconds']:,.1f} s",
    }


def render(model: KernelModel, evaluation: Evaluation) -> str:
    if evaluation.sample is not None:
        panels = _regression_panels(evaluation.sample, evaluation.target)
    else:
        panels = _classification_panels(evaluation.confusion or Counter())
    panels.append(_panel("Convergence", lambda ax: ConvergenceDisplay.from_estimator(model, ax=ax)))
    rows = "".join(
        f"<tr><th>{k}</th><td>{escape(str(v))}</td></tr>" for k, v in _settings(model).items()
    )
    panels.append(f"<section><h2>Settings</h2><table>{rows}</table></section>")
    scores = "".join(
        f"<div>{METRICS[k]}<b>{v:.4g}</b></div>" for k, v in evaluation.metrics.items()
    )
    title = f"Predicting {escape(evaluation.target)}"
    warning = (
        "" if model.converged_ else '<p class="warning">The fit stopped before it reached tol.</p>'
    )
    return (
        f'{OPENING}<meta charset="utf-8"><meta name="viewport" content="width=device-width">'
        f"<title>{title}</title><style>{STYLE}</style></head>\n<body><h1>{title}</h1>"
        f"<p>Evaluated on {evaluation.rows:,} rows.</p>{warning}"
        f'<div class="scores">{scores}</div>\n<div class="panels">{"".join(panels)}</div>'
        "</body></html>\n"
    )


def check_writable(path: Location) -> None:
    if path.exists() and not (path.is_file() and path.read().startswith(OPENING.encode())):
        raise FileExistsError(f"{path} exists and is not a krr-dask report, so it is left alone.")

"""Our models beside gradient boosting: python -m benchmarks.accuracy DATA [SECTION...]

DATA is the folder of the tables; see docs/accuracy.md, whose sections this rewrites.
"""

import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks import boosting, problems, raw_frames, real_tables
from benchmarks.harness import DOCS, machine, publish, pyplot, run_sections, table, timed
from benchmarks.real_tables import UCI, Split
from krr_dask import KRR, Kernel, KRRClassifier, kernel_product

ROWS, COVERAGE = 100_000, 0.9

OURS = '`KRR("learned")`'
REGRESSIONS = {
    "ggplot2/diamonds": "price",
    "carData/GSSvocab": "vocab",
    "AER/CollegeDistance": "score",
    "modeldata/concrete": "compressive_strength",
    "Ecdat/Computers": "price",
}
CLASSIFICATIONS = {
    "AER/HealthInsurance": "insurance",
    "modeldata/hpc_data": "class",
    "modeldata/cells": "class",
}


class Measured(NamedTuple):
    """One problem's size, each method's error and seconds, and the row on our intervals."""

    n_rows: int
    fits: dict[str, tuple[float, float]]
    intervals: list[object]


def _score(peer: Callable[..., boosting.Predictor], split: Split) -> tuple[float, float]:
    seconds, predict = timed(peer, split.X, split.y)
    return split.rmse(predict(split.X_test)), seconds


def _uncertainty(model: KRR, split: Split) -> list[object]:
    X, y = split.X_test[:10_000], split.y_test[:10_000]
    seconds, (mean, std) = timed(partial(model.predict, return_std=True), X)
    bounds = model.predict_interval(X, COVERAGE)
    inside, widths = (bounds[:, 0] <= y) & (y <= bounds[:, 1]), np.ptp(bounds, axis=1)
    is_narrow = widths < np.median(widths)
    shares = [f"{each.mean():.1%}" for each in (inside, inside[is_narrow], inside[~is_narrow])]
    theirs = boosting.conformal_lightgbm(split.X, split.y, COVERAGE)(X)
    nll = float(np.mean(np.log(2 * np.pi * std**2) + ((y - mean) / std) ** 2) / 2)
    scores = [boosting.interval_score(own, y, COVERAGE) for own in (bounds, theirs)]
    return [len(X), *shares, *scores, nll, seconds]


def _plot(results: dict[str, dict[str, tuple[float, float]]]) -> None:
    figure, axes = pyplot().subplots(2, 3, figsize=(10, 5.5), layout="constrained")
    marks = {}
    for ax, (problem, methods) in zip(axes.flat, results.items(), strict=True):
        for k, (method, (error, seconds)) in enumerate(methods.items()):
            (marks[method.strip("`")],) = ax.semilogx(seconds, error, "*os"[k], ms=8 if k else 14)
        ax.set(title=problem, xlabel="Seconds to fit", ylabel="Test RMSE", xlim=(0.1, 1000))
        ax.margins(y=0.15)
    figure.legend(marks.values(), marks, loc="outside upper center", ncols=4)
    figure.savefig(DOCS / "figures/accuracy.png", dpi=110)


def measure(name: str, folder: Path) -> Measured:
    split, model = real_tables.load(name, folder).first(ROWS), KRR("learned", random_state=0)
    fits = {
        OURS: _score(lambda X, y: model.fit(X, y).predict, split),
        "Default boosting": _score(boosting.default_boosting, split),
        "Tuned LightGBM": _score(boosting.tuned_lightgbm, split),
    }
    print(name, fits, model.n_passes_, repr(model.kernel_), flush=True)
    return Measured(len(split.y), fits, _uncertainty(model, split))


def tabulate(results: dict[str, Measured]) -> str:
    """Also writes the plot, and the section on intervals."""
    _plot({name: each.fits for name, each in results.items()})
    header = ["Problem", "Rows", "Covered", "Narrower half", "Wider half", "Interval score"]
    header += ["LightGBM's", "NLL", "Seconds for the deviations"]
    text = table(header, [[name, *each.intervals] for name, each in results.items()])
    publish("accuracy.md", "intervals", f"{text}\n\nMeasured on {machine()}.")
    methods, rows = [OURS, "Default boosting", "Tuned LightGBM"], []
    for name, (n_rows, fits, _) in results.items():
        cells = ["{:.4g} ({:.1f} s)".format(*fits[m]) for m in methods]
        rows.append([name, n_rows, *cells, fits[OURS][1] / fits["Tuned LightGBM"][1]])
    return table(["Problem", "Rows", *methods, "Our time ÷ LightGBM's"], rows)


def accuracy(folder: Path) -> str:
    return tabulate({name: measure(name, folder) for name in (*UCI, "flights", "green")})


def categories(folder: Path) -> str:
    from sklearn.ensemble import HistGradientBoostingClassifier
    from sklearn.metrics import log_loss

    rows = []
    for name, target in (REGRESSIONS | CLASSIFICATIONS).items():
        split = real_tables.from_r(name, target)
        if name in REGRESSIONS:
            ours = split.rmse(KRR("learned", random_state=0).fit(*split[:2]).predict(split.X_test))
            scores = ["RMSE", ours, _score(boosting.default_boosting, split)[0]]
        else:
            pair = (
                KRRClassifier("learned", random_state=0),
                HistGradientBoostingClassifier(random_state=0),
            )
            found = (model.fit(*split[:2]).predict_proba(split.X_test) for model in pair)
            scores = ["log loss", *(float(log_loss(split.y_test, each)) for each in found)]
        n_binary = sum(len(np.unique(column)) <= 2 for column in split.X.T)
        rows.append([name, *split.X.shape, n_binary, *scores, scores[1] / scores[2]])
        print(rows[-1], flush=True)
    header = ["Table", "Rows", "Features", "Binary ones", "Score", "Learned", "Default boosting"]
    return table([*header, "Ratio"], rows)


def noise(folder: Path) -> str:
    split, rng, rows = real_tables.load("kin40k", folder), np.random.default_rng(0), []
    for count in (0, 20):
        X, X_test = (np.c_[A, rng.normal(size=(len(A), count))] for A in (split.X, split.X_test))
        model = KRR("learned", random_state=0).fit(X, split.y)
        share = model.feature_importances_[split.X.shape[1] :].sum()
        rows.append([count, split.rmse(model.predict(X_test)), f"{share:.2%}"])
    return table(["Columns of noise", "Test RMSE", "Their importance"], rows)


def images(folder: Path) -> str:
    (X, y), test, rows = problems.fashion("train"), problems.fashion("t10k"), []
    for kernel in ("learned", "rbf"):
        model = KRRClassifier(kernel, standardize=False, random_state=0)
        seconds, _ = timed(model.fit, X[:20_000], y[:20_000])
        rows.append([f"`{kernel}`", f"{model.score(*test):.4f}", seconds])
    return table(["Kernel", "Test accuracy", "Seconds"], rows)


def molecules(folder: Path) -> str:
    from sklearn.kernel_ridge import KernelRidge
    from sklearn.metrics import mean_absolute_error, root_mean_squared_error
    from sklearn.model_selection import GridSearchCV

    tasks = {
        "QM7, MAE": ("qm7_coulomb", 5_000, mean_absolute_error),
        "Lipophilicity, RMSE": ("lipophilicity_morgan", 3_360, root_mean_squared_error),
    }
    rows = []
    for name, (file, n_train, error) in tasks.items():
        X, y, X_test, y_test = real_tables.molecules(file, n_train, folder)
        gammas = 4.0 ** np.arange(-3, 2) / X.var(axis=0).sum()
        search = GridSearchCV(
            KernelRidge(kernel="rbf"), {"gamma": gammas, "alpha": np.logspace(-8, 0, 5)}
        )
        rows.append([name, *X.shape])
        for model in (KRR("auto", random_state=0), KRR("learned", random_state=0), search):
            seconds, _ = timed(model.fit, X, y - y.mean())
            rows[-1].append(
                f"{error(y_test, model.predict(X_test) + y.mean()):.3f} ({seconds:.0f} s)"
            )
        print(rows[-1], flush=True)
    return table(["Problem", "Rows", "Columns", '`KRR("auto")`', OURS, "`GridSearchCV`"], rows)


def costs(folder: Path) -> str:
    from krr_dask.data.alignment import make_chunks
    from krr_dask.data.sample import POOL_ROWS
    from krr_dask.data.survey import survey
    from krr_dask.engines import dense_engine
    from krr_dask.engines.threads import available_cores
    from krr_dask.learning.learner import Effort, Request, learn

    split, seconds = real_tables.load("green", folder), []
    for n in (2_000, ROWS, None):  # the first compiles
        data = survey(make_chunks(*split.first(n)[:2]), POOL_ROWS)
        effort = Effort(dense_engine("auto", available_cores()), seed=0)
        request = Request("learned", has_classes=False, fit_intercept=True, alpha=None)
        took, learned = timed(learn, data, None, request, effort)
        seconds.append(took)
    X = split.X[:ROWS].astype(np.float32)
    metric = learned.kernel.terms[0].metric
    one = Kernel("matern32", metric=metric)
    kernels = one, one + Kernel("matern12", metric=3 * metric)
    products = [partial(kernel_product, X[:4096], X, X[:, 0], kernel=each) for each in kernels]
    times = np.array([[timed(product)[0] for product in products] for _ in range(9)])
    rows = [
        [
            f"Learning on {len(split.y):,} green trips",
            seconds[2],
            f"{ROWS:,} trips",
            seconds[2] / seconds[1],
        ],
        [
            "A product with two terms",
            np.median(times[:, 1]),
            "one term",
            np.median(times[:, 1] / times[:, 0]),
        ],
    ]
    return table(["Work", "Seconds", "Compared with", "Ratio"], rows)


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    data = Path(sys.argv.pop(1))
    sections = *raw_frames.SECTIONS, accuracy, categories, noise, images, molecules, costs
    run_sections({each.__name__: partial(each, data) for each in sections})

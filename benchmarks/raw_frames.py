"""The sections of benchmarks.accuracy that measure kernel="auto", on tables as they come."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks import boosting, real_tables
from benchmarks.harness import DOCS, pyplot, table, timed
from benchmarks.real_tables import UCI, Split
from krr_dask import KRR, KRRClassifier

MIN_COVERED = 2_000  # test rows, for the share in their intervals to mean much
# GPBoost's for wages and imdb, and tuned CatBoost's for spotify, as published with Sigrist (2023).
PUBLISHED = {"wages": 0.0801, "imdb": 0.842, "spotify": 0.00868}
Predictor = Callable[[pd.DataFrame], np.ndarray]  # of numbers, or of the classes' probabilities


def _answers(model: Any) -> Predictor:
    return model.predict_proba if hasattr(model, "predict_proba") else model.predict


def _auto(has_classes: bool) -> Any:
    return (KRRClassifier if has_classes else KRR)("auto", random_state=0, verbose=False)


def _for_trees(X: pd.DataFrame, like: pd.DataFrame) -> pd.DataFrame:
    """Dates as numbers, and text as the categories that `like` has."""
    columns = {}
    for k, (name, values) in enumerate(X.items()):
        if values.dtype.kind == "M":
            values = values.astype("int64")
        elif not pd.api.types.is_numeric_dtype(values):
            known, values = (
                each.astype(object).fillna("").astype(str) for each in (like[name], values)
            )
            levels = sorted({*known, "<new>"})
            values = pd.Categorical(values.where(values.isin(levels), "<new>"), levels)
        columns[f"x{k}"] = values
    return pd.DataFrame(columns)


def _catboost(X: pd.DataFrame, y: np.ndarray, has_classes: bool) -> Predictor:
    import catboost

    kind, rows = (
        catboost.CatBoostClassifier if has_classes else catboost.CatBoostRegressor,
        _for_trees(X, X),
    )
    labels = list(rows.select_dtypes("category"))
    model = kind(cat_features=labels, random_seed=0, verbose=0, allow_writing_files=False).fit(
        rows, y
    )
    return lambda new: _answers(model)(_for_trees(new, X))


def _lightgbm(X: pd.DataFrame, y: np.ndarray, has_classes: bool) -> Predictor:
    """The best of three leaf counts, stopped early on a fifth of the rows and refitted on all."""
    import lightgbm

    kind = lightgbm.LGBMClassifier if has_classes else lightgbm.LGBMRegressor
    rows, n, trials = _for_trees(X, X), 4 * len(y) // 5, []
    y = np.unique(y, return_inverse=True)[1] if has_classes else y
    for leaves in (7, 31, 127):
        model = kind(n_estimators=3_000, num_leaves=leaves, **boosting.LIGHTGBM)
        stop = lightgbm.early_stopping(50, verbose=False)
        trials.append(model.fit(rows[:n], y[:n], eval_X=rows[n:], eval_y=y[n:], callbacks=[stop]))
    best = min(trials, key=lambda model: min(model.best_score_["valid_0"].values()))
    best.set_params(n_estimators=best.best_iteration_).fit(rows, y)
    return lambda new: _answers(best)(_for_trees(new, X))


def _scored(fit: Callable[[], Predictor], split: Split) -> tuple[float, float]:
    """The RMSE of the predictions or probabilities, and the seconds to fit and to predict."""
    seconds, found = timed(lambda: fit()(split.X_test))
    truth = split.y_test if found.ndim == 1 else split.y_test[:, None] == np.unique(split.y)
    return float(np.sqrt(np.mean((found - truth) ** 2))), seconds


def _covered(model: KRR, split: Split) -> str:
    lower, upper = model.predict_interval(split.X_test[:5_000], 0.9).T
    return f"{np.mean((lower <= split.y_test[:5_000]) & (split.y_test[:5_000] <= upper)):.1%}"


def _plot(ratios: pd.DataFrame) -> None:
    ratios = ratios.sort_values("ours", ascending=False)
    figure, ax = pyplot().subplots(figsize=(7, 6), layout="constrained")
    ax.barh(ratios.index, ratios["ours"] - 1, left=1, label='krr-dask, kernel="auto"')
    ax.plot(ratios["lightgbm"], ratios.index, "o", color="black", ms=4, label="Tuned LightGBM")
    ax.axvline(1, color="gray")
    ax.set(xlabel="Test error over default CatBoost's (lower is better)", ymargin=0.02)
    ax.legend(loc="lower left")
    figure.savefig(DOCS / "figures/frames.png", dpi=110)


def frames(folder: Path) -> str:
    rows, found = [], {}
    for name, task in real_tables.frames_index(folder).drop("imdb")["task"].items():
        split, has_classes = real_tables.small_frame(name, folder), task != "regression"
        model, data = _auto(has_classes), (split.X, split.y, has_classes)
        fits = (
            lambda model=model, data=data: _answers(model.fit(*data[:2])),
            lambda data=data: _catboost(*data),
            lambda data=data: _lightgbm(*data),
        )
        (ours, seconds), (theirs, their_seconds), (light, _) = (_scored(f, split) for f in fits)
        found[name] = {"ours": ours / theirs, "lightgbm": light / theirs}
        is_covered = not has_classes and len(split.y_test) >= MIN_COVERED
        shares = [f"{ratio:.3f}" for ratio in found[name].values()]
        covered = _covered(model, split) if is_covered else None
        rows.append([name, task, len(split.y), *shares, seconds, their_seconds, covered])
        print(rows[-1], flush=True)
    _plot(ratios := pd.DataFrame(found).T)
    means = [f"**{mean:.3f}**" for mean in np.exp(np.log(ratios).mean())]
    totals = [sum(row[k] for row in rows) for k in (5, 6)]
    rows.append(["Geometric mean, or total", None, None, *means, *totals, None])
    header = ["Table", "Task", "Rows", "Our error ÷ CatBoost's", "LightGBM's ÷ CatBoost's"]
    return table([*header, "Our seconds", "CatBoost's", "In the 90% intervals"], rows)


def _fitted(split: Split) -> tuple[KRR, float, float]:
    """The model, its test RMSE and the seconds to fit it."""
    seconds, model = timed(_auto(has_classes=False).fit, split.X, split.y)
    return model, split.rmse(model.predict(split.X_test)), seconds


def levels(folder: Path) -> str:
    rows = []
    for name, published in PUBLISHED.items():
        model, error, _ = _fitted(split := real_tables.whole_frame(name, folder))
        most = int(split.X.select_dtypes("category").nunique().max())
        sizes = len(split.y), most, model.n_rows_solved_
        rows.append([name, *sizes, error**2, published, f"{error**2 / published:.3f}"])
        print(rows[-1], flush=True)
    header = ["Table", "Rows", "Most levels", "Rows solved", "Squared error", "Best published"]
    return table([*header, "Ratio"], rows)


def numbers(folder: Path) -> str:
    rows = []
    for name in UCI:
        model, error, seconds = _fitted(split := real_tables.load(name, folder))
        covered = _covered(model, split) if name == "pol" else None
        rows.append([name, len(split.y), f"{error:.4g}", seconds, covered])
        print(rows[-1], flush=True)
    return table(["Problem", "Rows", "Test RMSE", "Seconds", "In the 90% intervals"], rows)


SECTIONS = frames, levels, numbers

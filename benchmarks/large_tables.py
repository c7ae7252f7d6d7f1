"""The plain call on large tables: python -m benchmarks.large_tables DATA [SECTION...]

DATA is the folder of the tables; see docs/accuracy.md, whose sections this rewrites.
"""

import sys
import time
import warnings
from collections.abc import Iterator
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.stats import gmean
from sklearn.metrics import log_loss, mean_tweedie_deviance

from benchmarks import boosting, real_tables
from benchmarks.harness import run_sections, table, timed
from benchmarks.real_tables import Split
from krr_dask import KRR, KRRClassifier

N_SEEDS = 5
FIRST_ROWS = 8_000
GROWTH = 1.5
RATING_FACTORS = ["coverage", "sex", "fuel", "use", "fleet", "ageph", "bm", "power", "agec"]
RATING_FACTORS += ["long", "lat"]


class Result(NamedTuple):
    """Of one fit with its test predictions."""

    error: float
    cpu_seconds: float


def ridges(n_rows: int) -> Split:
    """Twelve sine waves, each along a random direction of 20 features, with noise of 0.05."""
    shape = np.random.default_rng(7)
    directions = shape.normal(0, 3.5 / 20**0.5, (20, 12))
    phases = shape.uniform(0, 6, 12)

    def rows(count: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
        rng = np.random.default_rng(seed)
        X = rng.uniform(-1, 1, (count, 20))
        heights = np.sin(X @ directions + phases).sum(axis=1) / 6**0.5
        return X, heights + rng.normal(0, 0.05, count)

    return Split(*rows(n_rows, seed=0), *rows(5_000, seed=1))


def _error(split: Split, predicted: np.ndarray) -> float:
    if predicted.ndim == 1:
        return split.rmse(predicted)
    return float(log_loss(split.y_test, predicted, labels=range(predicted.shape[1])))


@cache
def _ours(name: str, folder: Path, seed: int) -> Result:
    split, has_classes = real_tables.large_frame(name, folder)
    began = time.process_time()
    model = (KRRClassifier if has_classes else KRR)(random_state=seed).fit(split.X, split.y)
    predicted = (model.predict_proba if has_classes else model.predict)(split.X_test)
    result = Result(_error(split, predicted), time.process_time() - began)
    print(name, seed, result, model.plan_.parts, flush=True)
    return result


def _lightgbm(name: str, folder: Path) -> Result:
    split, has_classes = real_tables.large_frame(name, folder)
    began = time.process_time()
    predicted = boosting.lightgbm_on_frames(split.X, split.y, split.X_test, has_classes)
    result = Result(_error(split, predicted), time.process_time() - began)
    print(name, "LightGBM", result, flush=True)
    return result


def _names(folder: Path, *, has_classes: bool) -> list[str]:
    index = pd.read_csv(folder / "large/index.csv", index_col="name")
    return list(index.index[(index["task"] != "regression") == has_classes])


def _against_lightgbm(folder: Path, *, has_classes: bool) -> str:
    rows: list[list[object]] = []
    pairs = []
    for name in _names(folder, has_classes=has_classes):
        ours = _ours(name, folder, 0)
        theirs = _lightgbm(name, folder)
        pairs.append((ours, theirs))
        n_rows, n_columns = real_tables.large_frame(name, folder)[0].X.shape
        errors = [f"{ours.error:.4g}", f"{theirs.error:.4g}", f"{ours.error / theirs.error:.3f}"]
        rows.append([name, n_rows, n_columns, *errors, ours.cpu_seconds, theirs.cpu_seconds])
    mean = gmean([ours.error / theirs.error for ours, theirs in pairs])
    totals = np.sum([[each.cpu_seconds for each in pair] for pair in pairs], axis=0).tolist()
    rows.append(["Geometric mean, or total", None, None, None, None, f"**{mean:.3f}**", *totals])
    error = "Log loss" if has_classes else "RMSE"
    header = ["Table", "Rows", "Columns", error, "LightGBM's", "Ratio", "CPU seconds", "LightGBM's"]
    return table(header, rows)


def large_regressions(folder: Path) -> str:
    return _against_lightgbm(folder, has_classes=False)


def large_classes(folder: Path) -> str:
    return _against_lightgbm(folder, has_classes=True)


def large_seeds(folder: Path) -> str:
    rows = []
    for name in _names(folder, has_classes=False):
        errors = np.array([_ours(name, folder, seed).error for seed in range(N_SEEDS)])
        farthest = np.abs(errors / errors.mean() - 1).max()
        rows.append([name, f"{errors.min():.4g}", f"{errors.max():.4g}", f"{farthest:.1%}"])
    return table(["Table", "Least RMSE", "Most", "Farthest from their mean"], rows)


def no_cliff(folder: Path) -> str:
    splits = {
        "ridges": ridges(120_000),
        "kin40k": real_tables.most_of_uci("kin40k", folder),
        "qm9_gap": real_tables.large_frame("qm9_gap", folder)[0],
    }
    rows = []
    for step in range(8):
        n_rows = round(FIRST_ROWS * GROWTH**step)
        row: list[object] = [n_rows]
        for split in splits.values():
            if n_rows >= GROWTH * len(split.y):
                row.append(None)
                continue
            first = split.first(n_rows)
            model = KRR(random_state=0).fit(first.X, first.y)
            notes = [] if model.plan_.is_whole else ["in parts"]
            notes += [f"all {len(first.y):,}"] if len(first.y) < n_rows else []
            error = f"{split.rmse(model.predict(split.X_test)):.4g}"
            row.append(f"{error} ({', '.join(notes)})" if notes else error)
        print(row, flush=True)
        rows.append(row)
    return table(["Rows", *splits], rows)


def more_time(folder: Path) -> str:
    split = ridges(120_000)
    rows = []
    for max_time in 10 * 2 ** np.arange(10):
        model = KRR(max_time=float(max_time), random_state=0)
        seconds, _ = timed(model.fit, split.X, split.y)
        error = f"{split.rmse(model.predict(split.X_test)):.4g}"
        leaves = [part.partition(", each")[0] for part in model.plan_.parts if "tree" in part]
        solve = "exact" if model.plan_.is_whole else "".join(leaves)
        print(row := [int(max_time), seconds, solve, error], flush=True)
        rows.append(row)
        if model.converged_:
            break
    return table(["`max_time`", "Seconds", "Solve", "Test RMSE"], rows)


def priced_claims(folder: Path) -> str:
    policies = pd.read_parquet(folder / "other/bemtpl97.parquet")
    policies = policies.take(np.random.default_rng(0).permutation(len(policies)))
    n_test = len(policies) // 5
    X = policies[RATING_FACTORS]
    years = policies["expo"].to_numpy()

    def rows_for(label: str, y: np.ndarray, power: float) -> Iterator[list[object]]:
        training = X[n_test:], y[n_test:], years[n_test:]
        mean = np.average(y[n_test:], weights=years[n_test:])
        deviance = partial(mean_tweedie_deviance, sample_weight=years[:n_test], power=power)

        def scores(predicted: np.ndarray) -> list[str]:
            left = deviance(y[:n_test], predicted) / deviance(y[:n_test], np.full(n_test, mean))
            return [f"{1 - left:.2%}", f"{np.average(predicted, 0, years[:n_test]) / mean:.3f}"]

        for seed in range(N_SEEDS):
            seconds, model = timed(KRR(random_state=seed).fit, *training)
            yield [
                label,
                f"Seed {seed}: {model.loss_}",
                *scores(model.predict(X[:n_test])),
                seconds,
            ]
        seconds, predicted = timed(boosting.lightgbm_on_claims, *training, X[:n_test], power)
        yield [label, "LightGBM", *scores(predicted), seconds]

    rows = list(rows_for("Number", policies["nclaims"].to_numpy() / years, 1))
    rows += rows_for("Amount", policies["amount"].to_numpy() / years, 1.5)
    return table(["Target", "Model", "Explained", "Price", "Seconds"], rows)


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    warnings.simplefilter("ignore")
    data = Path(sys.argv.pop(1))
    sections = large_regressions, large_classes, large_seeds, no_cliff, more_time, priced_claims
    run_sections({f.__name__.replace("_", "-"): partial(f, data) for f in sections})

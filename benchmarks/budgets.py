"""Fits under a time budget: python -m benchmarks.budgets DATA [SECTION...]

DATA is the folder of the tables; see docs/accuracy.md, whose sections this rewrites.
"""

import sys
import tempfile
import warnings
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import dask.array as da
import numpy as np
from distributed import Client
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import Ridge

from benchmarks import boosting, problems, real_tables
from benchmarks.harness import isolated, run_sections, table, timed
from benchmarks.real_tables import Split
from krr_dask import KRR, load, local_cluster

COLUMNS = ["Seconds", "Rows solved", "Test RMSE", "Seconds to predict"]


def outcome(model: KRR, split: Split) -> list[object]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", category=ConvergenceWarning)
        seconds, _ = timed(model.fit, split.X, split.y)
    predicting, predicted = timed(model.predict, split.X_test)
    row = [seconds, model.n_rows_solved_, f"{split.rmse(predicted):.4g}", predicting]
    print(row, flush=True)
    return row


def more_rows(folder: Path) -> str:
    rows = []
    for n, is_sorted in ((30_000, False), (100_000, False), (309_809, False), (309_809, True)):
        problem = problems.load("flights-sharp", n)
        order = np.lexsort(problem.X.T[[3, 1, 0]]) if is_sorted else slice(None)
        split = Split(problem.X[order], problem.y[order], problem.X_test, problem.y_test)
        rows.append(
            [f"{n:,}" + ", by date" * is_sorted, *outcome(problem.model(max_time=20), split)]
        )
    return table(["Rows", *COLUMNS], rows)


def _use(model: KRR, split: Split) -> list[object]:
    """Milliseconds for one row, seconds and coverage of intervals, and bytes for each row."""
    times = [timed(model.predict, row[None])[0] for row in split.X_test[:200]]
    seconds, bounds = timed(model.predict_interval, split.X_test)
    is_inside = (bounds[:, 0] <= split.y_test) & (split.y_test <= bounds[:, 1])
    with tempfile.TemporaryDirectory() as place:
        model.save(place)
        nbytes = sum(path.stat().st_size for path in Path(place).rglob("*") if path.is_file())
    return [1e3 * np.median(times), seconds, f"{is_inside.mean():.1%}", nbytes // len(split.y)]


def all_rows(folder: Path) -> str:
    rows, uses = [], []
    for name, budgets in (("green", (30, 300)), ("flights", (30,))):
        split = real_tables.load(name, folder)
        rows.append([name, None, *outcome(KRR(random_state=0), split), None, None])
        peers = boosting.lightgbm_for(budgets, split.X, split.y)
        for seconds, peer in zip(budgets, peers, strict=True):
            ours = outcome(model := KRR(max_time=seconds, random_state=0), split)
            predicting, theirs = timed(peer, split.X_test)
            rows.append([name, seconds, *ours, f"{split.rmse(theirs):.4g}", predicting])
        uses.append([name, budgets[-1], *_use(model, split)])
        print(rows, uses, flush=True)
    peer_columns = ["LightGBM's RMSE", "LightGBM's seconds to predict"]
    use_columns = ["One row, ms", "Intervals for the test rows, s", "Covered", "Saved bytes a row"]
    return "\n\n".join(
        [
            table(["Problem", "`max_time`", *COLUMNS, *peer_columns], rows),
            table(["Problem", "`max_time`", *use_columns], uses),
        ]
    )


def wide_table(n_features: int) -> Split:
    """Every feature has a linear effect, and two have a joint one."""
    rng, n_rows = np.random.default_rng(0), min(10**6, 5 * 10**7 // n_features)
    X = rng.standard_normal((n_rows + 5000, n_features), "float32")
    y = X @ rng.normal(0, n_features**-0.5, n_features) + np.sin(2 * X[:, 0] * X[:, 1])
    y += rng.normal(0, 0.3, len(y))
    return Split(X[:n_rows], y[:n_rows], X[n_rows:], y[n_rows:])


def _in_ten_seconds(n_features: int, n_workers: int) -> list[object]:
    split = wide_table(n_features)
    X, y, model = split.X, split.y, KRR(max_time=10, random_state=0)
    warnings.filterwarnings("ignore", category=ConvergenceWarning)
    with ExitStack() as stack:
        if n_workers:
            place = stack.enter_context(tempfile.TemporaryDirectory())
            for name, values in (("X", X), ("y", y)):
                da.from_array(values, {0: len(y) // 10}).to_zarr(place, name)
            X, y = (da.from_zarr(place, name) for name in "Xy")
            stack.enter_context(Client(stack.enter_context(local_cluster(n_workers, cuda=False))))
        seconds, _ = timed(model.fit, X, y)
        error = split.rmse(model.predict(split.X_test))
    ridge = split.rmse(Ridge().fit(split.X, split.y).predict(split.X_test))
    print(row := [len(split.y), n_features, n_workers, seconds, error, ridge], flush=True)
    return row


def deadlines(folder: Path) -> str:
    rows = [isolated(_in_ten_seconds, d, count) for d in (9, 100, 1000) for count in (0, 2)]
    return table(["Rows", "Features", "Workers", "Seconds", "Test RMSE", "Ridge's RMSE"], rows)


def one_row(folder: Path) -> str:
    from sklearn.metrics.pairwise import rbf_kernel

    problem = problems.load("flights-smooth", 100_000)
    fitted, x = problem.model(tol=0.05).fit(problem.X, problem.y), problem.X_test[:1]
    with tempfile.TemporaryDirectory() as place:
        fitted.save(place)
        calls = {
            "`rbf_kernel(x, X) @ w`": lambda x: (
                rbf_kernel(x, problem.X, 1 / 32) @ fitted.dual_coef_
            ),
            "A fitted model": fitted.predict,
            "A loaded model": load(place).predict,
        }
        times = np.median([[timed(call, x)[0] for call in calls.values()] for _ in range(200)], 0)
    return table(
        ["Method", "Milliseconds", "Ratio"], zip(calls, 1e3 * times, times / times[0], strict=True)
    )


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    data = Path(sys.argv.pop(1))
    sections = more_rows, all_rows, deadlines, one_row
    run_sections({f.__name__.replace("_", "-"): partial(f, data) for f in sections})

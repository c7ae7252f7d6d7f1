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

from benchmarks import boosting, problems, real_tables
from benchmarks.harness import isolated, run_sections, table, timed
from benchmarks.real_tables import Split
from benchmarks.scaling import store
from krr_dask import KRR, KRRCV, load, local_cluster
from krr_dask.estimators.fitted import model_of

COLUMNS = ["Seconds", "Rows solved", "Neighbours", "Test RMSE", "Seconds to predict"]


def outcome(model: KRR, split: Split) -> list[object]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The fit stopped")
        seconds, _ = timed(model.fit, split.X, split.y)
    predicting, predicted = timed(model.predict, split.X_test)
    neighbours, error = model_of(model).correction.n_neighbours, split.rmse(predicted)
    row = [seconds, model.n_rows_solved_, neighbours, f"{error:.4g}", predicting]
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


def all_rows(folder: Path) -> str:
    rows = []
    for name, seconds in (("flights", 120), ("green", 300)):
        split = real_tables.load(name, folder)
        ours = outcome(KRR("learned", max_time=seconds, random_state=0), split)
        theirs = split.rmse(boosting.lightgbm_for(seconds, split.X, split.y)(split.X_test))
        rows.append([name, len(split.y), seconds, *ours, f"{theirs:.4g}"])
        print(rows[-1], flush=True)
    return table(["Problem", "Rows", "`max_time`", *COLUMNS, "LightGBM's RMSE in that time"], rows)


def _overrun(kind: str, n_workers: int, folder: str) -> float:
    X, y = (da.from_zarr(Path(folder, "10"), name) for name in "Xy")
    model = {"KRR": KRR(), "learned": KRR("learned"), "KRRCV": KRRCV()}[kind]
    warnings.filterwarnings("ignore", "The fit stopped")
    with ExitStack() as stack:
        if n_workers:
            stack.enter_context(Client(stack.enter_context(local_cluster(n_workers, cuda=False))))
        return timed(model.set_params(max_time=20, verbose=False).fit, X, y)[0]


def deadlines(folder: Path) -> str:
    kinds = {"KRR": "`KRR()`", "learned": '`KRR("learned")`', "KRRCV": "`KRRCV()`"}
    with tempfile.TemporaryDirectory() as place:
        store(place, *problems.flights(), 10)
        rows = [
            [name, *(isolated(_overrun, kind, count, place) for count in (0, 2))]
            for kind, name in kinds.items()
        ]
    return table(["Model", "In process, s", "On 2 workers, s"], rows)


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

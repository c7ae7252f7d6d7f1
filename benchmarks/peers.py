"""krr-dask beside its peers. Rewrites the tables of docs/performance.md and its figure.

python -m benchmarks.peers [SECTION...]
"""

from __future__ import annotations

import subprocess
import sys
import threading
import time
from typing import Any

import numpy as np

from benchmarks import problems, products
from benchmarks.harness import (
    DOCS,
    isolated,
    peak_memory,
    product_rate,
    pyplot,
    run_sections,
    table,
    timed,
)


def _peer(name: str, problem: problems.Problem, centres: int) -> Any:
    gamma, alpha = 0.5 / problem.bandwidth**2, problem.alpha
    if name == "KernelRidge":
        from sklearn.kernel_ridge import KernelRidge

        return KernelRidge(alpha=alpha, kernel="rbf", gamma=gamma)
    if name == "himalaya":
        from himalaya.kernel_ridge import KernelRidge

        solver = "conjugate_gradient"  # as iterative as ours; its default is an eigendecomposition
        return KernelRidge(alpha, "rbf", {"gamma": gamma}, solver, warn=False)
    from sklearn.kernel_approximation import Nystroem
    from sklearn.linear_model import Ridge
    from sklearn.pipeline import make_pipeline

    features = Nystroem(gamma=gamma, n_components=centres, random_state=0)
    return make_pipeline(features, Ridge(alpha, copy_X=False))


def fit_peer(name: str, problem: problems.Problem, centres: int = 0) -> dict[str, Any]:
    model, mean = _peer(name, problem, centres), problem.y.mean()
    seconds, _ = timed(model.fit, problem.X, problem.y - mean)
    memory = peak_memory()
    error = problem.error(model.predict(problem.X_test) + mean)
    label = f"Nystroem + Ridge, {centres:,} centres" if centres else name
    return {"name": label, "seconds": seconds, "memory": memory, "error": error}


class Meter:
    """A callback that samples the bare product's rate after each sweep, off the clock."""

    def __init__(self, problem: problems.Problem, trace: bool) -> None:
        self.problem, self.trace = problem, trace
        self.rates: list[float] = []
        self.curve: list[tuple[float, float]] = []
        self.paused, self.start = 0.0, time.perf_counter()

    def setup(self, estimator: Any, context: Any) -> None: ...
    def teardown(self, estimator: Any, context: Any) -> None: ...
    def on_fit_task_begin(self, estimator: Any, context: Any) -> None: ...

    def on_fit_task_end(
        self, estimator: Any, context: Any, *, fitted_estimator: Any = None
    ) -> None:
        # Factorizations that are running ahead must end on the fit's clock, not in our pause.
        from krr_dask.engines.threads import available_cores, pool

        cores = available_cores()
        list(pool(cores).map(threading.Barrier.wait, [threading.Barrier(cores)] * cores))
        now, problem = time.perf_counter(), self.problem
        if context.task_name == "sweep":
            if self.trace:
                error = problem.error(fitted_estimator.predict(problem.X_test))
                self.curve.append((now - self.start - self.paused, error))
            if len(problem.X) >= 30_000:
                self.rates.append(product_rate(problem.X, 0.3))
            self.paused += time.perf_counter() - now


def fit_ours(problem: problems.Problem, trace: bool = False) -> dict[str, Any]:
    problem.model(tol=0.5).fit(problem.X[:2100], problem.y[:2100])  # loads the compiled code
    meter = Meter(problem, trace)
    seconds, model = timed(problem.model().set_callbacks(meter).fit, problem.X, problem.y)
    return {
        "name": "krr-dask",
        "seconds": seconds - meter.paused,
        "memory": peak_memory(),
        "error": problem.error(model.predict(problem.X_test)),
        "residual": model.residual_,
        "passes": model.n_passes_,
        "bare": len(problem.X) ** 2 * float(np.mean(1 / np.array(meter.rates or [np.nan]))),
        "curve": meter.curve,
    }


def _plot(ours: dict[str, Any], others: list[dict[str, Any]]) -> None:
    figure, ax = pyplot().subplots(figsize=(6.4, 3.4), layout="constrained")
    ax.plot(*zip(*ours["curve"], strict=True), "o-", label="krr-dask, after each sweep")
    points = [(run["seconds"], run["error"]) for run in others]
    ax.plot(*zip(*points, strict=True), "s--", label="scikit-learn Nystroem + Ridge")
    for run, point in zip(others, points, strict=True):
        ax.annotate(run["name"].partition(", ")[2], point, (6, 4), textcoords="offset points")
    ax.set(xlabel="Seconds to fit", ylabel="Test RMSE (minutes)", title="100,000 flights")
    ax.set(xlim=(0, 1.25 * ax.get_xlim()[1]), ylim=(0, 1.08 * ax.get_ylim()[1]))
    ax.legend()
    (DOCS / "figures").mkdir(parents=True, exist_ok=True)
    figure.savefig(DOCS / "figures" / "time-against-error.png", dpi=110)


def fits() -> str:
    rows = []
    for n in (1_000, 15_000, 100_000):
        problem = problems.load("flights-sharp", n)
        ours = isolated(fit_ours, problem, n == 100_000)
        if n == 100_000:
            others = [isolated(fit_peer, "Nystroem", problem, m) for m in (500, 1000, 2000)]
            _plot(ours, others)
        else:
            others = [isolated(fit_peer, name, problem) for name in ("KernelRidge", "himalaya")]
        for run in (ours, *others):
            ratio = run["seconds"] / ours["seconds"]
            rows.append(
                [n, run["name"], run["seconds"], ratio, run["memory"], f"{run['error']:.2f}"]
            )
    return table(["Rows", "Method", "Seconds", "× krr-dask's", "Peak GB", "Test RMSE"], rows)


def growth() -> str:
    rows = []
    for n in (30_000, 100_000, 309_809):
        run = isolated(fit_ours, problems.load("flights-sharp", n))
        rows.append([n, run["passes"], run["seconds"] / run["bare"], f"{run['residual']:.1e}"])
    return table(["Rows", "Passes", "Time in bare passes", "Residual"], rows)


def start_up() -> str:
    data = "import numpy; X = numpy.random.default_rng(0).normal(size=(1000, 9)); "
    programs = {
        "import krr-dask, fit 1,000 rows": "import krr_dask; krr_dask.KRR('rbf').fit(X, X[:, 0])",
        "import `dask.array`, Numba and `KernelRidge`, fit 1,000 rows": "import dask.array, numba; "
        "from sklearn.kernel_ridge import KernelRidge; KernelRidge(kernel='rbf').fit(X, X[:, 0])",
    }
    commands = [[sys.executable, "-c", data + program] for program in programs.values()]
    rounds = [[timed(subprocess.check_call, command)[0] for command in commands] for _ in range(6)]
    seconds = np.median(rounds[1:], axis=0)
    return table(
        ["New process", "Seconds", "Ratio"],
        zip(programs, seconds, seconds / seconds[1], strict=True),
    )


def _classify_fashion() -> list[Any]:
    from krr_dask import KRRClassifier

    model = KRRClassifier("rbf", standardize=False, random_state=0)
    seconds, _ = timed(model.fit, *problems.fashion("train"))
    accuracy = model.score(*problems.fashion("t10k"))
    return [seconds, model.n_passes_, f"{model.residual_:.1e}", peak_memory(), f"{accuracy:.4f}"]


def fashion() -> str:
    return table(
        ["Seconds", "Passes", "Residual", "Peak GB", "Test accuracy"], [isolated(_classify_fashion)]
    )


def _tune_flights() -> list[list[Any]]:
    from krr_dask import KRR, KRRCV

    problem = problems.load("flights-sharp", 100_000)
    search, single = KRRCV(random_state=0), KRR("rbf", random_state=0)
    single.fit(problem.X[:2100], problem.y[:2100])  # loads the compiled code
    seconds = [timed(search.fit, problem.X, problem.y)[0]]
    single.set_params(bandwidth=search.bandwidth_, alpha=search.alpha_)
    seconds.append(timed(single.fit, problem.X, problem.y)[0])
    return [
        [
            name,
            m.bandwidth_,
            m.alpha_,
            t,
            t / seconds[1],
            f"{problem.error(m.predict(problem.X_test)):.2f}",
        ]
        for name, m, t in zip(
            ("`KRRCV()`", "`KRR` with its choice"), (search, single), seconds, strict=True
        )
    ]


def tuning() -> str:
    return table(["Model", "σ", "λ", "Seconds", "Ratio", "Test RMSE"], isolated(_tune_flights))


if __name__ == "__main__":
    sections = {"products": products.report, "fits": fits, "growth": growth, "start-up": start_up}
    run_sections(sections | {"fashion": fashion, "tuning": tuning})

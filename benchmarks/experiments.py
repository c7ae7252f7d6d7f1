"""The paper's experiments. Rewrites their tables and figures in docs/performance.md.

Each finished run is kept in the results folder, so an interrupted command resumes.
"""

from __future__ import annotations

import argparse
import json
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from benchmarks import experiment_report, problems, rivals
from benchmarks.harness import DOCS
from benchmarks.runs import GOAL, Point, run_ours, run_rival
from krr_dask import ASkotch
from krr_dask.storage import Location

ABLATION = {
    "Nyström, damped, Nesterov, uniform": {},
    "identity": {"rank": 0},
    "ridge damping": {"damping": "ridge"},
    "no acceleration": {"acceleration": None},
    "leverage sampling": {"sampling": "leverage"},
    "local sampling": {"sampling": "local"},
    "exact solves, uniform": {"rank": "full", "acceleration": "subspace"},
    "exact solves, local (default blocks)": {
        "rank": "full",
        "acceleration": "subspace",
        "sampling": "local",
    },
}


@dataclass(frozen=True)
class Scale:
    names: tuple[str, ...]
    rows: int  # of the comparison; the runs that count passes take a quarter
    seconds: float  # at which test errors are compared
    ranks: tuple[int, int, int]  # the paper's, a middling one, and the largest that time allows
    passes: int  # of the ablation; linear convergence gets twice as many

    def load(self, name: str, share: float, n_test: int) -> problems.Problem:
        """Fashion's entries cost many times more, so it gets half the rows."""
        return problems.load(name, int(self.rows * share / (1 + (name == "fashion"))), n_test)


FULL = Scale((*problems.FLIGHTS, "fashion"), 25_600, 15.0, (100, 750, 4000), 20)
QUICK = Scale(("flights-smooth",), 1200, 0.05, (10, 40, 80), 2)


class Results:
    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def get(self, key: str, run: Callable[[], list[Point]]) -> list[Point]:
        path = self.folder / (re.sub(r"\W+", "-", key) + ".json")
        if not path.exists():
            print(key, flush=True)
            Location(path).write(json.dumps(run()).encode())
        return json.loads(path.read_text())


def comparison(results: Results, scale: Scale, name: str) -> dict[str, list[Point]]:
    problem = scale.load(name, 1, 2000)
    paper, middling, largest = scale.ranks
    ours = partial(run_ours, problem, tol=GOAL, max_passes=10_000)
    as_paper = partial(ours, solver=ASkotch.paper(), max_time=scale.seconds)
    runs = {
        "default": results.get(f"{name} default", partial(ours, max_time=10 * scale.seconds)),
        "ASkotch.paper()": results.get(f"{name} paper", as_paper),
    }
    # A method that may reach the goal gets at least as long as the default took.
    race = max(scale.seconds, runs["default"][-1]["seconds"])
    for label, method, sizes, contenders in (
        ("PCG Nyström", rivals.pcg_nystrom, [paper], [middling]),
        ("PCG pivoted", rivals.pcg_pivoted, [paper], [middling, largest]),
        ("Falkon", rivals.falkon, [2 * middling, largest * 3 // 2], []),
        ("EigenPro 2.0", rivals.eigenpro2, [paper, 4 * paper], []),
        ("EigenPro 3.0", rivals.eigenpro3, [2 * middling, largest * 3 // 2], []),
    ):
        for size in sizes + contenders:
            limit = race if size in contenders else scale.seconds
            run = partial(run_rival, problem, method, size, scale.seconds, limit)
            runs[f"{label} {size}"] = results.get(f"{name} {label} {size}", run)
    return runs


def by_passes(
    results: Results, scale: Scale, name: str, passes: int, solvers: dict[str, ASkotch]
) -> dict[str, list[Point]]:
    problem = scale.load(name, 1 / 4, 1)
    run = partial(run_ours, problem, tol=1e-12, max_passes=passes, precision="float64")
    return {
        label: results.get(f"{name} {passes} passes {label}", partial(run, solver=solver))
        for label, solver in solvers.items()
    }


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a tiny run that checks the code")
    parser.add_argument("--results", type=Path, help="default: runs/experiments[-quick]")
    arguments = parser.parse_args(argv)
    scale = QUICK if arguments.quick else FULL
    folder = arguments.results or Path("runs", "experiments" + "-quick" * arguments.quick)
    results, rank = Results(folder), scale.ranks[0]
    for name in scale.names:  # missing data should stop us now, not half an hour in
        scale.load(name, 1, 1)
    warm_up = problems.load("flights-smooth", 300)
    for precision in ("float32", "float64"):  # loads the compiled code, off every clock
        warm_up.model(precision=precision, tol=0.1).fit(warm_up.X.astype(precision), warm_up.y)

    def nystrom(block: int, **changes: object) -> ASkotch:
        return ASkotch.paper().set_params(**{"block_size": block, "rank": rank, **changes})

    comparisons = {name: comparison(results, scale, name) for name in scale.names}
    ranks = {f"rank {r}": nystrom(8 * rank, rank=r) for r in (rank // 2, rank, 2 * rank, 5 * rank)}
    linear = {n: by_passes(results, scale, n, 2 * scale.passes, ranks) for n in scale.names}
    variants = {label: nystrom(4 * rank, **changes) for label, changes in ABLATION.items()}
    ablation = {n: by_passes(results, scale, n, scale.passes, variants) for n in scale.names}
    to_floor = partial(run_ours, scale.load("flights-smooth", 1 / 2, 1), tol=1e-11)
    floors = {
        label: results.get(f"floor {label}", partial(to_floor, solver=solver))
        for label, solver in {"the default": None, "its blocks alone": ASkotch(rank="full")}.items()
    }
    docs = folder if arguments.quick else DOCS
    experiment_report.write(docs, scale.seconds, comparisons, linear, ablation, floors)


if __name__ == "__main__":
    main()

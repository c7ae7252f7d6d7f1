"""Seeded faults at random moments. Rewrites tables of docs/performance.md.

python -m benchmarks.soak [SECTION...]
"""

from __future__ import annotations

import itertools
import multiprocessing
import os
import signal
import tempfile
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import dask
import numpy as np
from distributed import Client

from benchmarks import problems
from benchmarks.harness import around_steps, run_sections, table
from benchmarks.scaling import cluster_of, step_clock, store
from krr_dask.solver.loop import Solve

TRIALS = 20
ROWS = 12_000
PATIENCE = 60  # seconds
INTERVAL = 0.25  # seconds, so that a short fit writes many checkpoints


def distance(problem: problems.Problem, model: Any, reference: Any) -> float:
    """Between two models' fitted values, in units of tol·‖y‖."""
    gap = model.predict(problem.X) - reference.predict(problem.X)
    return float(np.linalg.norm(gap) / np.linalg.norm(problem.y - problem.y.mean()) / model.tol)


def _scale(client: Client, count: int) -> None:
    client.wait_for_workers(2, PATIENCE)  # the last trial's dead have come back
    client.cluster.scale(count)
    while len(client.nthreads()) > count:
        time.sleep(0.2)


def _disturbed_fit(
    client: Client, fit: Callable[[], Any], kind: str, step: int, rng: np.random.Generator
) -> tuple[Any, bool]:
    """The model, and whether its fit had to start again on other shards."""
    pids = rng.permutation(list(client.run(os.getpid).values())).tolist()
    victims = pids[:1] if kind == "One worker killed" else pids
    killer = threading.Timer(
        rng.uniform(0, 0.05), lambda: [os.kill(pid, signal.SIGKILL) for pid in victims]
    )
    solves: list[Solve] = []

    def disturb(take: Callable[[], bool], solve: Solve) -> bool:
        solves.append(solve)
        if len(solves) == step and kind == "A worker added":
            client.cluster.scale(2)
            client.wait_for_workers(2, PATIENCE)  # or the fit would end first
        elif len(solves) == step:
            killer.start()
        return take()

    with around_steps(disturb):
        model = fit()
    return model, solves[0] is not solves[-1]


def worker_faults() -> str:
    # Or Dask gives up on a worker that is dead again 15 s after an earlier death.
    dask.config.set({"distributed.deploy.lost-worker-timeout": "1h"})
    problem, rng = problems.load("flights-sharp", ROWS), np.random.default_rng(0)
    results: dict[str, list[tuple[bool, float]]] = {}
    with tempfile.TemporaryDirectory() as folder, cluster_of(2) as client, client.as_current():
        data = store(folder, problem.X, problem.y, 10)
        reference = problem.model().fit(*data)
        for trial in range(TRIALS):
            kind = ("One worker killed", "All workers killed", "A worker added")[trial % 3]
            _scale(client, 1 if kind == "A worker added" else 2)
            step = int(rng.integers(1, 0.8 * reference.n_iter_))
            model, was_hit = _disturbed_fit(
                client, lambda: problem.model().fit(*data), kind, step, rng
            )
            results.setdefault(kind, []).append((was_hit, distance(problem, model, reference)))
    rows = [
        [kind, len(runs), sum(hit and gap <= 1 for hit, gap in runs), max(gap for _, gap in runs)]
        for kind, runs in results.items()
    ]
    header = ["Fault", "Trials", "Restarted, and ended within `tol`", "Largest distance, in `tol`"]
    return table(header, rows)


def _job(problem: problems.Problem, folder: str, clock: Any, die_writing: int) -> None:
    """A fit that shares when each step began and ended, and may die in its n-th array write."""
    write, writes = np.lib.format.write_array, itertools.count(1)

    def clocked(take: Callable[[], bool], solve: Solve) -> bool:
        clock[2 * solve.progress.steps] = time.monotonic()
        result = take()
        clock[2 * solve.progress.steps - 1] = time.monotonic()
        return result

    def dying(*arguments: Any) -> None:
        if next(writes) == die_writing:
            os.kill(os.getpid(), signal.SIGKILL)
        write(*arguments)

    np.lib.format.write_array = dying
    with dask.config.set({"krr-dask.checkpoint-interval": INTERVAL}), around_steps(clocked):
        problem.model(checkpoint=folder).fit(problem.X, problem.y)


def driver_kills() -> str:
    problem, rng = problems.load("flights-sharp", ROWS), np.random.default_rng(0)
    reference = problem.model().fit(problem.X, problem.y)
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(
        ["benchmarks.soak", "krr_dask.engines.numba_engine", "dask.array"]
    )
    resumed = torn = 0
    repeats, gaps = [], []
    for trial in range(TRIALS):
        with tempfile.TemporaryDirectory() as folder:
            clock = context.RawArray("d", 20 * reference.n_iter_)
            # A generation has at most 13 arrays, so the first is whole.
            die_writing = int(rng.integers(14, 60)) if trial % 3 == 0 else 0
            job = context.Process(target=_job, args=(problem, folder, clock, die_writing))
            job.start()
            if not die_writing:
                moment = rng.integers(reference.n_iter_ // 5, reference.n_iter_ * 4 // 5)
                while not clock[2 * moment] and job.is_alive():
                    time.sleep(0.005)
                time.sleep(rng.uniform(0, 0.02))
                job.kill()
            job.join()
            torn += any(Path(folder).glob("*.partial"))
            with step_clock() as steps:
                model = problem.model(checkpoint=folder).fit(problem.X, problem.y)
        first = model.n_iter_ - len(steps)
        resumed += job.exitcode == -signal.SIGKILL and first > 0 and model.converged_
        lost = [moment for moment in clock[2 * first :] if moment]
        repeats.append(lost[-1] - lost[0] if lost else 0.0)
        gaps.append(distance(problem, model, reference))
    header = [
        "Kills",
        "During a write",
        "Resumed and converged",
        "Most work repeated, in intervals",
    ]
    row = [TRIALS, torn, resumed, max(repeats) / INTERVAL, max(gaps)]
    return table([*header, "Largest distance, in `tol`"], [row])


if __name__ == "__main__":
    sections = {"worker-faults": worker_faults, "driver-kills": driver_kills}
    run_sections(sections)

"""Budgeted fits in which a worker or the driver is killed. Rewrites a table of the manual.

python -m benchmarks.budget_faults
"""

import multiprocessing
import os
import signal
import tempfile
import threading
import time
import warnings
from pathlib import Path
from typing import Any

import dask
import dask.array as da
import numpy as np
from distributed import Client
from sklearn.exceptions import ConvergenceWarning

from benchmarks.budgets import wide_table
from benchmarks.harness import run_sections, table
from benchmarks.scaling import cluster_of, store
from krr_dask import KRR
from krr_dask.fitting.budgeted.run import Run

warnings.filterwarnings("ignore", category=ConvergenceWarning)

SECONDS, TRIALS = 20.0, 5  # for each kind of fault


def _fit(data: list[da.Array], checkpoint: Path, seconds: float = SECONDS) -> KRR:
    model = KRR(max_time=seconds, checkpoint=checkpoint, verbose=False, random_state=0)
    return model.fit(*data)


def _doomed_fit(
    address: str, data: list[da.Array], checkpoint: Path, moment: float, kept: Any
) -> None:
    """It shares how many of its seconds the checkpoint holds."""
    save = Run.save

    def noting(run: Run) -> None:
        save(run)
        kept.value = time.monotonic() - began

    Run.save = noting
    with Client(address):
        began = time.monotonic()
        threading.Timer(moment, os.kill, (os.getpid(), signal.SIGKILL)).start()
        _fit(data, checkpoint)


def _kill_driver(client: Client, data: list[da.Array], checkpoint: Path, moment: float) -> KRR:
    context = multiprocessing.get_context("spawn")
    kept = context.RawValue("d", 0.0)
    arguments = client.scheduler.address, data, checkpoint, moment, kept
    (driver := context.Process(target=_doomed_fit, args=arguments)).start()
    driver.join()
    assert driver.exitcode == -signal.SIGKILL
    return _fit(data, checkpoint, SECONDS - kept.value)


def _kill_worker(client: Client, data: list[da.Array], checkpoint: Path, moment: float) -> KRR:
    victim = min(client.run(os.getpid).values())
    threading.Timer(moment, os.kill, (victim, signal.SIGKILL)).start()
    model = _fit(data, checkpoint)
    client.wait_for_workers(2, 60)
    assert victim not in client.run(os.getpid).values()
    return model


def budgeted_kills() -> str:
    dask.config.set({"distributed.deploy.lost-worker-timeout": "1h"})
    split, rng, rows = wide_table(9), np.random.default_rng(0), []
    with tempfile.TemporaryDirectory() as folder, cluster_of(2) as client, client.as_current():
        data = store(folder, split.X, split.y, 10)
        undisturbed = split.rmse(_fit(data, Path(folder, "undisturbed")).predict(split.X_test))
        for name, kill in (("A worker", _kill_worker), ("The driver", _kill_driver)):
            ratios = []
            for trial, moment in enumerate(rng.uniform(0, 0.9 * SECONDS, TRIALS)):
                model = kill(client, data, Path(folder, f"{name} {trial}"), moment)
                ratios.append(split.rmse(model.predict(split.X_test)) / undisturbed)
                print(name, moment, ratios[-1], flush=True)
            within = sum(ratio <= 1.01 for ratio in ratios)
            rows.append([name, TRIALS, within, f"{min(ratios):.3f} to {max(ratios):.3f}"])
    return table(["Killed", "Trials", "At most 1% worse", "RMSE over the undisturbed fit's"], rows)


if __name__ == "__main__":
    run_sections({"budgeted-kills": budgeted_kills})

"""Jobs on a local S3 server that fails or is slow. Rewrites tables of docs/performance.md.

python -m benchmarks.store_faults [SECTION...]
"""

from __future__ import annotations

import io
import json
import logging
import multiprocessing
import random
import signal
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from multiprocessing.process import BaseProcess
from pathlib import Path
from typing import Any
from unittest import mock

import dask
import numpy as np
import pandas as pd

from benchmarks import problems
from benchmarks.harness import DOCS, run_sections, table, timed
from krr_dask import load
from krr_dask.cli import main
from krr_dask.fitting.exact.snapshots import Snapshotter
from krr_dask.formats.checkpoint import GENERATION, Checkpoint
from krr_dask.storage import Location
from krr_dask.tables import open_dataset

sys.path.append(str(DOCS.parent / "tests"))
from oracle import direct_predict, make_data
from s3_server import faulty_proxy, s3_server

TRIALS = 20
FAILING = 0.05
LATENCY = 0.1  # seconds
JOB = """
workdir = "{at}/work"
[ingest]
sources = ["{at}/table.csv"]
target = "y"
[model]
alpha = 0.05
bandwidth = 1.5
tol = 1e-9
max_passes = 400
solver.block_size = 100
[publish]
model = "{at}/model"
[storage_options]
key = "{key}"
secret = "{secret}"
endpoint_url = "{endpoint_url}"
config_kwargs.retries.total_max_attempts = 1
"""


def _job(folder: Path) -> None:
    logging.getLogger("krr_dask").addHandler(logging.FileHandler(folder / "log", "w"))
    # The interval is short, so that a small fit writes many checkpoints.
    with (
        dask.config.set({"krr-dask.checkpoint-interval": "20ms"}),
        (folder / "out").open("w") as out,
    ):
        sys.stdout = sys.stderr = out
        sys.exit(main(["run", str(folder / "job.toml"), "--verbose"]))


def _newest_step(work: Location) -> int | None:
    """Of the newest checkpoint in a job's work folder."""
    names = [name for name in work.files() if GENERATION.fullmatch(name.rpartition("/")[2])]
    if not names:
        return None
    with np.load(io.BytesIO((work / max(names)).read())) as archive:
        return json.loads(archive["header"].tobytes())["progress"]["steps"]


def _trial(seed: int, bucket: str, options: dict[str, str]) -> Counter[str]:
    """Kill a job at one of its requests, run it again, and count what happened."""
    rng, seen = random.Random(seed), Counter[str]()
    at = Location(f"{bucket}/{seed}", options)
    text = io.BytesIO()
    np.savetxt(
        text, np.column_stack(make_data(seed=seed)), "%.17g", ",", header="a,b,c,y", comments=""
    )
    (at / "table.csv").write(text.getvalue())
    # Half die while they write or prune a checkpoint, and half at any request.
    counted, fatal = ("generation-", rng.randint(2, 6)) if seed % 2 else ("/", rng.randint(1, 700))
    jobs: list[BaseProcess] = []

    def fault(method: str, path: str) -> str | None:
        seen["requests"] += 1
        seen["counted"] += counted in path
        seen["pruned"] += len(jobs) == 1 and method == "DELETE" and "generation-" in path
        if len(jobs) == 1 and seen["counted"] >= fatal:
            jobs[0].kill()
        kind = rng.choice(["500", "503", "cut"]) if rng.random() < FAILING else None
        seen["faults"] += kind is not None
        return kind

    def run() -> int | None:
        jobs.append(multiprocessing.get_context("forkserver").Process(target=_job, args=[folder]))
        jobs[-1].start()
        jobs[-1].join()
        time.sleep(0.5)  # for the requests that a killed job had already sent
        with proxy.answering:
            return jobs[-1].exitcode

    with faulty_proxy(options) as proxy, tempfile.TemporaryDirectory() as name:
        proxy.fault, folder = fault, Path(name)
        (folder / "job.toml").write_text(JOB.format(at=at, **proxy.options))
        seen["killed"] += run() == -signal.SIGKILL
        step = _newest_step(at / "work")
        if run() != 0:
            print(f"Job {seed} failed: {(folder / 'out').read_text()}")
            return seen
        log = (folder / "log").read_text()
    if (step is not None or seen["pruned"]) and "fit: already done" not in log:
        seen["had a checkpoint"] += 1
        seen["resumed from it"] += f"at step {step}." in log and "damaged" not in log
    model = load(f"{at}/model", storage_options=options)
    X, y = dask.compute(*(getattr(open_dataset(f"{at}/work/train.zarr", options), n) for n in "Xy"))
    predicted = model.predict(pd.DataFrame(X, columns=[*"abc"]))
    seen["right"] += bool(np.abs(predicted - direct_predict(model, X, y, X)).max() < 1e-6)
    return seen


def failing_store() -> str:
    preload = ["krr_dask.jobs.pipeline", "krr_dask.engines.numba_engine", "matplotlib.figure"]
    multiprocessing.set_forkserver_preload([*preload, "benchmarks.problems", "s3fs", "zarr"])
    with s3_server() as (bucket, options), ThreadPoolExecutor(4) as pool:
        seen = sum(pool.map(lambda seed: _trial(seed, bucket, options), range(TRIALS)), Counter())
    columns = {
        "Requests": "requests",
        "Failed": "faults",
        "Jobs killed": "killed",
        "Right model after the rerun": "right",
        "Killed with a checkpoint to resume": "had a checkpoint",
        "Resumed from the newest": "resumed from it",
    }
    return table(["Jobs", *columns], [[TRIALS, *(seen[key] for key in columns.values())]])


def slow_store() -> str:
    """The time for which one fit stands still: at its start, between steps, and at its end."""
    problem, spent, depth = problems.load("flights-sharp", 230_000), Counter[str](), [0]

    def clock(owner: type, name: str) -> Any:
        original: Callable[..., object] = getattr(owner, name)

        def clocked(*arguments: object, **options: object) -> object:
            depth[0] += 1
            seconds, result = timed(lambda: original(*arguments, **options))
            depth[0] -= 1
            spent[name] += 0 if depth[0] else seconds
            return result

        return mock.patch.object(owner, name, clocked)

    def slow(method: str, path: str) -> None:
        spent["written"] += method == "PUT" and "generation-" in path
        time.sleep(LATENCY)

    with s3_server() as (bucket, options), faulty_proxy(options) as proxy:
        proxy.fault = slow
        model = problem.model(checkpoint=f"{bucket}/run", storage_options=proxy.options)
        with (
            clock(Checkpoint, "resume"),
            clock(Snapshotter, "keep_if_due"),
            clock(Snapshotter, "keep"),
        ):
            seconds, _ = timed(model.fit, problem.X, problem.y)
    waits = [spent[name] for name in ("resume", "keep_if_due", "keep")]
    header = ["Fit, s", "Checkpoints", "Wait at the start, s", "Between steps, s", "At the end, s"]
    row = [seconds, spent["written"], *waits, f"{sum(waits) / seconds:.1%}"]
    return table([*header, "Their share"], [row])


if __name__ == "__main__":
    run_sections({"failing-store": failing_store, "slow-store": slow_store})

"""A scheduled job over the green trips, on an S3 server in this process.

python -m benchmarks.monthly_job DATA [SECTION ...]
"""

from __future__ import annotations

import json
import shutil
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks import real_tables
from benchmarks.harness import DOCS, run_sections, table, timed
from krr_dask import KRR, load

sys.path.append(str(DOCS.parent / "tests"))
from s3_server import s3_server

COLUMNS = ["picked_up_at", "PULocationID", "DOLocationID", "miles", "seconds"]
KILOMETRES = 1.609344
STATE, TURNS = ("work", "model.zarr"), 3
JOB = """
workdir = "{at}/work"
[ingest]
sources = ["{at}/trips"]
target = "seconds"
categorical = ["PULocationID", "DOLocationID"]
[model]
kernel = "auto"
[publish]
model = "{at}/model.zarr"
report = "{at}/report.html"
max_regression = 0.02
"""
PREDICT = '[predict]\nsources = ["{at}/next.parquet"]\noutput = "{at}/predictions.parquet"\n'


def _months(folder: Path) -> dict[str, pd.DataFrame]:
    trips = real_tables.green_trips(folder)[COLUMNS]
    trips = trips[trips["picked_up_at"].between("2020-04-01", "2021-08-01", inclusive="left")]
    return {str(k): own for k, own in trips.groupby(trips["picked_up_at"].dt.to_period("M"))}


def _run(job: Path) -> tuple[float, dict[str, Any], list[str]]:
    """In a new process. Gives the seconds, the result and the warnings."""
    command = [sys.executable, "-m", "krr_dask.cli", "run", str(job), "--json", "--quiet"]
    seconds, done = timed(partial(subprocess.run, command, capture_output=True, text=True))
    if done.returncode not in (0, 3):
        raise RuntimeError(done.stderr)
    return seconds, json.loads(done.stdout), done.stderr.splitlines()


def _row(name: str, job: Path) -> list[Any]:
    _, result, warnings = _run(job)
    others = [text for text in warnings if "rows are later than any training row" not in text]
    print(name, *others, sep="\n  ", flush=True)
    found = result.get("comparison", {}) if result["stages"]["evaluate"] == "done" else {}
    scores = [found.get(key) for key in ("candidate", "published")]
    outcome = "published" if result["published"] else "kept out"
    return [name, result["ingest"]["rows"], *scores, outcome, len(others)]


def monthly(folder: Path) -> str:
    months, rows = _months(folder), []
    with s3_server() as (bucket, options), tempfile.TemporaryDirectory() as place:
        job, names = Path(place) / "job.toml", list(months)
        keys = "".join(f'{key} = "{value}"\n' for key, value in options.items())
        job.write_text(f"{JOB}{PREDICT}[storage_options]\n{keys}".format(at=bucket))

        def put(trips: pd.DataFrame, name: str) -> None:
            trips.to_parquet(f"{bucket}/{name}.parquet", index=False, storage_options=options)

        for name, following in zip(names, [*names[1:], names[-1]], strict=True):
            put(months[name], f"trips/{name}")
            put(months[following], "next")
            rows.append(_row(name, job))
            if name == names[2]:  # the job must get over both faults
                put(months[following].assign(miles=KILOMETRES * months[following]["miles"]), "next")
                rows.append(_row("The next month in kilometres", job))
                put(months[following], "next")
                for own in names[:3]:
                    shuffled = np.random.default_rng(0).permutation(months[own]["seconds"])
                    put(months[own].assign(seconds=shuffled), f"trips/{own}")
                rows.append(_row("All targets shuffled", job))
                for own in names[:3]:
                    put(months[own], f"trips/{own}")
    header = ["Run", "Rows", "New model's RMSE", "Published one's", "The new model is"]
    return table([*header, "Other warnings"], rows)


def more_rows(folder: Path) -> str:
    months = list(_months(folder).values())
    runs: dict[str, list[list[float]]] = {"After the first 11 months": [], "Afresh": []}
    with tempfile.TemporaryDirectory() as place:
        at, job = Path(place), Path(place) / "job.toml"
        job.write_text(JOB.format(at=at))
        (at / "trips").mkdir()
        for k, trips in enumerate(months[:12]):
            if k == 11:
                _run(job)
            trips.to_parquet(at / "trips" / f"{k:02}.parquet", index=False)
        kept = [shutil.copytree(at / name, at / f"kept-{name}") for name in STATE]
        for _ in range(TURNS):
            for name, own in runs.items():
                for part, copy in zip(STATE, kept, strict=True):
                    shutil.rmtree(at / part)
                    if name != "Afresh":
                        shutil.copytree(copy, at / part)
                seconds, result, _ = _run(job)
                own.append([seconds, result["fit"]["seconds"], result["metrics"]["rmse"]])
    medians = {name: np.median(own, axis=0).tolist() for name, own in runs.items()}
    rows = [
        [name, seconds, seconds / medians["Afresh"][0], fitting, f"{rmse:.1f}"]
        for name, (seconds, fitting, rmse) in medians.items()
    ]
    return table(
        ["A run on 12 months", "Seconds", "Ratio", "Seconds in the fit", "Test RMSE"], rows
    )


def answers(folder: Path) -> str:
    split, rows = real_tables.raw_green(folder), []
    for n in (100_000, len(split.y)):
        with tempfile.TemporaryDirectory() as place:
            KRR("auto", random_state=0).fit(split.X[:n], split.y[:n]).save(place)
            model, queries = load(place), [split.X_test[k : k + 1] for k in range(300)]
            explaining = timed(model.explain, split.X_test[:1000])[0]
            one = np.median([timed(model.predict, query)[0] for query in queries])
        rows.append([n, 1e3 * float(one), explaining])
    return table(["Training rows", "One raw row, ms", "Explaining 1,000 rows, s"], rows)


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    data = Path(sys.argv.pop(1))
    sections = {"monthly": monthly, "grown-job": more_rows, "answers": answers}
    run_sections({name: partial(section, data) for name, section in sections.items()})

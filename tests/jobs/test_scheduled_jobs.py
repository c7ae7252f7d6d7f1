"""What a job needs when it runs every night: an honest split, predictions, and a way back."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from commands import blank_figures, sales  # noqa: F401
from krr_dask import load
from krr_dask.cli import main
from krr_dask.jobs.job_file import load_job
from krr_dask.jobs.pipeline import JobRun
from krr_dask.tables import open_dataset

JOB = """
[ingest]
sources = "sales.csv"
target = "price"
features = ["size", "shop"]
[model]
kernel = "rbf"
alpha = {alpha}
[publish]
model = "model"
report = "report.html"
max_rmse = 2.0
keep = 1
[predict]
sources = "new"
output = "scored.csv"
id = "id"
keep_unseen = true
"""


def split(source, keys):
    """The split's result, and the targets of its two sides."""
    Path("job.toml").write_text(
        f'{source}\npublish.model = "m"\nmodel.kernel = "rbf"\n[split]\n{keys}'
    )
    run = JobRun(load_job("job.toml"), start_cluster=None)
    if run.ingested:
        run.ingest(run.ingested)
    result = run.split().result
    return result, *(open_dataset(f"job.run/{s}.zarr").y.compute() for s in ("train", "test"))


DROPPING_GAPS = "drop_invalid = true, keep_missing = false"
INGEST = f'ingest = {{sources = "t.csv", target = "y", features = "x", {DROPPING_GAPS}}}'
READY = 'dataset = "job.run/dataset.zarr"'


def test_a_split_by_time_tests_on_the_latest_rows(krr):
    hours = np.random.default_rng(0).permutation(np.repeat(np.arange(0, 1000, 10), 2))
    times = pd.Timestamp(2023, 12, 1) + pd.to_timedelta(hours, "h")
    table = pd.DataFrame({"t": times.strftime("%d/%m/%Y %H:%M"), "x": 1.0, "y": hours})
    table.loc[hours == 990, "x"] = np.nan
    table.loc[hours == 980, "t"] = ""
    table.to_csv("t.csv", index=False)
    result, train, test = split(INGEST, 'time = "t"')
    assert result["test_from"] == "2024-01-06T16:00:00"
    assert set(test) == set(range(880, 980, 10)) and set(train) == {*range(0, 880, 10), 980}

    krr("ingest t.csv job.run/dataset.zarr --target y --drop-invalid --no-keep-missing")
    assert split(READY, 'time = "t"')[2].tolist() == test.tolist()
    with pytest.raises(ValueError, match="all rows have the same time"):
        split(READY, 'time = "x"')


def test_a_split_by_year_and_month_folders(krr):
    for year, month in ((2023, 9), (2023, 12), (2024, 2), (2024, 10)):
        (folder := Path(f"in/year={year}/month={month}")).mkdir(parents=True)
        (folder / "0.csv").write_text(f"x,y\n1,{year}.{month:02}\n")
    result, _, test = split(INGEST.replace("t.csv", "in"), 'time = ["year", "month"]')
    assert (result["test_from"], test.tolist()) == ("2024, 10", [2024.1])


def test_a_split_by_group_keeps_each_group_on_one_side(krr):
    numbers = np.random.default_rng(0).permutation(np.repeat(np.arange(20), 3))
    table = pd.DataFrame({"who": [f"user {k}" for k in numbers], "x": numbers, "y": numbers})
    table.to_csv("t.csv", index=False)
    found = []
    for source, keys in ((INGEST, '"who"'), (READY, '"x"'), (READY, '"x"\nseed = 1')):
        _, train, test = split(source, f"test_fraction = 0.25\ngroup = {keys}")
        assert not set(train) & set(test) and (len(train), len(test)) == (45, 15)
        found.append(frozenset(test))
    assert len(set(found)) == 3


def test_a_job_predicts_keeps_its_models_and_goes_back(krr, capsys):
    def run(alpha, code=0):
        Path("job.toml").write_text(JOB.format(alpha=alpha))
        return krr("run job.toml", code=code)

    def states():
        return {v["version"]: v["state"] for v in krr("versions job.toml")["versions"]}

    def is_scored_by(model):
        krr("predict", model, "new", "expected.csv", "--id", "id", "--keep-unseen")
        return Path("scored.csv").read_text() == Path("expected.csv").read_text()

    sales(80).to_csv("sales.csv", index=False)
    Path("new").mkdir()
    sales(4, seed=1).assign(shop="west").to_csv("new/1.csv", index=False)
    first = run(0.01)
    assert first["version"] == 1 and "Z INFO predict: done in" in krr.log
    assert "no earlier version" in krr("rollback job.toml", code=1)
    # A model that was published before versions were kept is not lost.
    shutil.rmtree("job.run/versions")
    second = run(0.02)
    assert states() == {1: "kept", 2: "current"} and is_scored_by("job.run/versions/2/model.zarr")
    assert krr("versions job.toml")["versions"][1]["rmse"] == second["metrics"]["rmse"]
    assert load("job.run/versions/1/model.zarr").alpha_ == 0.01

    report = Path("report.html").read_text()
    run(0.03)
    assert states() == {2: "kept", 3: "current"} and not Path("job.run/versions/1").exists()
    assert krr("rollback job.toml")["version"] == 2 and Path("report.html").read_text() == report
    again = run(0.03)
    assert (again["published"], again["withdrawn"], load("model").alpha_) == (False, 3, 0.02)
    assert states() == {2: "current", 3: "withdrawn"} and is_scored_by("model")
    assert run(0.03)["stages"]["predict"] == "skipped"

    # New files are scored by the published model, though the new one is not good enough.
    sales(3, seed=2).to_csv("new/2.csv", index=False)
    assert run(1e4, code=3)["predict"]["rows"] == 7 and is_scored_by("model")
    assert "kept ones are: 2, 3" in krr("rollback job.toml --to 1", code=1)
    krr("rollback job.toml --to 3")
    assert load("model").alpha_ == 0.03
    assert main(["versions", "job.toml"]) == 0
    assert "  version: 3, state: current, published: 20" in capsys.readouterr().out


def test_min_workers_reaches_the_cluster(krr):
    cluster = "[cluster]\nworkers = 1\nmin_workers = 2\n"
    Path("job.toml").write_text(JOB.format(alpha=1) + cluster)
    assert "--min-workers is 2, but this starts only 1" in krr("run job.toml", code=1)
    assert "--min-workers is 3" in krr("run job.toml --min-workers 3", code=1)

"""The job keys of release 7235d80 stay, and its work folders and kept versions are still good.

The stored job has published three models. The second was rolled back, and the third is current.
"""

import json
from pathlib import Path

import pytest
from files_7235d80 import columns_of, copied, pinned, problem, recorded, uncertainty
from released_files import assert_holds, command, outputs

from krr_dask import load
from krr_dask.cli import main

SWITCH, TEXTS = [True, False], [["a", "b"], "a"]
TABLE_KEYS = {
    "keep_missing": SWITCH,
    "keep_unseen": SWITCH,
    "max_dropped": [0, 0.5],
    "encoding": ["cp1252"],
    "delimiter": [";", "tab"],
    "decimal": [",", "."],
    "day_first": SWITCH,
    "missing": TEXTS,
    "no_header": SWITCH,
}
# What this release added to the keys of the first.
KEYS = {
    **{f"{table}.{k}": v for table in ("ingest", "predict") for k, v in TABLE_KEYS.items()},
    "ingest.min_category_rows": [3],
    "split.time": TEXTS,
    "split.group": TEXTS,
    "model.kernel": ["learned"],
    "cluster.min_workers": [2],
    "publish.keep": [0, 5],
    "predict.sources": TEXTS,
    "predict.output": ["out.csv", "out.parquet", "out.zarr"],
    "predict.id": TEXTS,
    "predict.keep_invalid": SWITCH,
    "predict.std": SWITCH,
    "predict.interval": [0.5],
    "predict.proba": SWITCH,
}
SMALLEST = {
    "ingest.sources": '"a.csv"',
    "ingest.target": '"y"',
    "publish.model": '"model.zarr"',
    "predict.sources": '"b.csv"',
    "predict.output": '"out.csv"',
}
RELEASED = recorded("job")
SKIPPED = {"fit": "skipped", "evaluate": "skipped"}


@pytest.mark.parametrize("key", KEYS)
def test_a_key_takes_its_types(tmp_path, key):
    def exit_code(text):
        job, lines = tmp_path / "job.toml", SMALLEST | {key: text}
        job.write_text("".join(f"{name} = {value}\n" for name, value in lines.items()))
        return main(["versions", str(job)])

    assert [value for value in KEYS[key] if exit_code(json.dumps(value)) != 0] == []
    assert exit_code("2024-01-01") == 1  # no key takes a date


@pytest.fixture
def job(tmp_path, monkeypatch):
    monkeypatch.chdir(copied("job", tmp_path))
    return Path("job.toml")


def edit(job, old, new):
    assert old in job.read_text()
    job.write_text(job.read_text().replace(old, new))


def states():
    return {entry["version"]: entry["state"] for entry in command("versions job.toml")["versions"]}


def check_model(path, number):
    model, queries = load(path), problem("orders")[1]
    released = RELEASED[str(number)]
    assert_holds(outputs(model, queries)["predict"], released["predict"], tolerance=1e-6)
    assert_holds(uncertainty(model, queries)["90%"], released["90%"], tolerance=1e-2)


def test_the_kept_versions_are_listed_and_open(job):
    listed = command("versions", job)
    assert_holds(pinned(listed), RELEASED["versions"])
    assert states() == {1: "kept", 2: "withdrawn", 3: "current"}
    for entry in listed["versions"]:
        check_model(entry["model"], entry["version"])


@pytest.mark.parametrize(("flags", "number"), [("", 1), ("--to 2", 2)])
def test_a_rollback_publishes_a_kept_model_with_its_report(job, flags, number):
    report = Path(f"job.run/versions/{number}/report.html").read_bytes()
    result = pinned(command(f"rollback job.toml {flags}"))
    assert set(RELEASED["rollback"]) <= set(result) and result["version"] == number
    assert_holds(RELEASED["versions"]["versions"][number - 1]["rmse"], result["metrics"]["rmse"])
    check_model("published.zarr", number)
    assert Path("published.html").read_bytes() == report
    assert states()[number] == "current" and states()[3] == "withdrawn"


def test_a_finished_job_is_not_fitted_again_and_can_predict(job):
    job.write_text(job.read_text() + '\n[predict]\nsources = "orders.csv"\noutput = "out.csv"\n')
    same = {key: value for key, value in RELEASED["run"].items() if key != "stages"}
    assert_holds(pinned(command("run", job)), same | {"stages": SKIPPED})
    assert states() == {1: "kept", 2: "withdrawn", 3: "current"}
    check_model("published.zarr", 3)
    right = load("published.zarr").predict(problem("orders")[0][0])
    assert_holds(columns_of("out.csv")["prediction"], right.tolist(), tolerance=1e-6)


def test_a_withdrawn_model_is_not_published_again(job):
    command("rollback", job)
    assert_holds(command("run", job), {"stages": SKIPPED, "published": False, "withdrawn": 3})
    check_model("published.zarr", 1)


def test_a_new_model_follows_the_kept_ones(job):
    edit(job, 'kernel = "learned"', "alpha = 0.5")
    assert_holds(command("run", job), {"published": True, "version": 4})
    assert states() == {1: "kept", 3: "kept", 4: "current"}
    command("rollback", job)
    check_model("published.zarr", 3)


def test_a_missed_threshold_exits_with_3_and_keeps_the_published_model(job):
    edit(job, "keep = 2", "min_r2 = 1.0")
    assert main(["run", str(job)]) == 3
    check_model("published.zarr", 3)

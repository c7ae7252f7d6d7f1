"""The job files of every release are read as they were, and its work folders are still good.

A work folder records the times and absolute paths of a job's sources, and the absolute paths that
it published to. A copy has others, so that `ingest` and `publish` are skipped can't be pinned.
"""

import json
from pathlib import Path

import pytest
from released_files import assert_holds, columns_of, command, outputs, uncertainty
from releases import FIRST, SECOND, THIRD, each, since

from krr_dask import load
from krr_dask.cli import main
from krr_dask.jobs.job_file import load_job

SWITCH, NUMBER, TEXTS = [True, False], [2, 0.5], [["a", "b"], "a"]
PRESETS = (
    "acsincome aspirin benzene cifar10 click_prediction comet_mc covtype_binary ethanol "
    "fashion_mnist higgs malonaldehyde miniboone mnist naphthalene qm9 salicylic susy svhn taxi "
    "toluene uracil yearpredictionmsd yolanda"
)
# A value of each type that a key takes, and each word of its choices.
FIRST_KEYS = {
    "workdir": ["work"],
    "dataset": ["ready.zarr"],
    "storage_options": [{"anon": True}],
    "ingest.sources": TEXTS,
    "ingest.target": ["price"],
    "ingest.features": TEXTS,
    "ingest.exclude": TEXTS,
    "ingest.categorical": TEXTS,
    "ingest.max_categories": [7],
    "ingest.drop_invalid": SWITCH,
    "ingest.encoding": ["cp1252"],
    "ingest.delimiter": [";"],
    "ingest.decimal": [",", "."],
    "ingest.day_first": SWITCH,
    "ingest.missing": TEXTS,
    "split.test_fraction": [0.5],
    "split.max_test_rows": [7],
    "split.seed": [7],
    "model.preset": PRESETS.split(),
    "model.kernel": ["rbf", "laplacian", "matern12", "matern32", "matern52"],
    "model.precision": ["auto", "float32", "float64"],
    "model.engine": ["auto", "numba", "torch", "keops"],
    "model.classify": SWITCH,
    "model.tune": SWITCH,
    "model.standardize": SWITCH,
    "model.fit_intercept": SWITCH,
    "model.alpha_per_row": NUMBER,
    "model.tol": NUMBER,
    "model.max_passes": NUMBER,
    "model.max_time": NUMBER,
    "model.bandwidth": [*NUMBER, "median", [1, 2.5]],
    "model.alpha": [*NUMBER, "auto"],
    "model.class_weight": ["balanced", {"north": 2.0}],
    "model.random_state": [7],
    "model.solver.paper": SWITCH,
    "model.solver.block_size": [*NUMBER, "auto"],
    "model.solver.rank": [2, "full", "auto"],
    "model.solver.damping": [*NUMBER, "damped", "ridge"],
    "model.solver.sampling": ["auto", "uniform", "leverage", "local"],
    "model.solver.acceleration": ["auto", "nesterov", "subspace", "none"],
    "model.solver.sketch": ["gaussian", "sparse_sign"],
    "model.solver.mu": [1, 0.5],
    "model.solver.nu": [2, 1.5],
    "cluster.scheduler": ["tcp://scheduler.invalid:8786"],
    "cluster.workers": [2],
    "cluster.cuda": SWITCH,
    "publish.model": ["best.zarr"],
    "publish.report": ["best.html"],
    "publish.max_rmse": NUMBER,
    "publish.max_mae": NUMBER,
    "publish.min_r2": [1, 0.5],
    "publish.min_accuracy": [1, 0.5],
}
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
SECOND_KEYS = {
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
THIRD_KEYS = {
    "refit": SWITCH,
    "ingest.code_categories": SWITCH,
    "ingest.time_zone": ["local", "America/New_York"],
    "model.kernel": ["auto", "tanimoto", "linear"],
    "publish.max_regression": [0, 0.02],
}
KEYS = {FIRST: FIRST_KEYS, SECOND: SECOND_KEYS, THIRD: THIRD_KEYS}  # that each release added
SMALLEST = {
    "ingest.sources": '"a.csv"',
    "ingest.target": '"y"',
    "publish.model": '"model.zarr"',
    "predict.sources": '"b.csv"',
    "predict.output": '"out.csv"',
}
PATHS = {"workdir", "dataset", "publish.model", "publish.report", "predict.output"}
SKIPPED = {"fit": "skipped", "evaluate": "skipped"}
AS_STORED = {1: "kept", 2: "withdrawn", 3: "current"}
first_release = pytest.mark.parametrize("release", [FIRST], ids=str)  # it kept no versions


def toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {toml(item)}" for key, item in value.items()) + "}"
    return json.dumps(value)


def smallest_job(folder, key, text):
    lines = SMALLEST | {key: text}
    if key == "dataset":
        del lines["ingest.sources"], lines["ingest.target"]
    (folder / "job.toml").write_text("".join(f"{k} = {v}\n" for k, v in lines.items()))
    return str(folder / "job.toml")


@each(KEYS.get)
def test_a_key_takes_its_types(tmp_path, release, name):
    values = KEYS[release][name]
    for value in values:
        path = smallest_job(tmp_path, name, toml(value))
        found = load_job(path).given()
        for part in name.split("."):
            found = found[part]
        expected = [value] if values is TEXTS and isinstance(value, str) else value
        if name.endswith(".sources"):
            expected = [str(tmp_path / source) for source in expected]
        elif name in PATHS:
            expected = str(tmp_path / value)
        assert found == expected
        assert main(["versions", path]) == 0

    path = smallest_job(tmp_path, name, "2024-01-01")  # no key takes a date
    with pytest.raises(ValueError, match=name.rpartition(".")[2]):
        load_job(path)
    assert main(["versions", path]) == 1


def test_the_defaults(tmp_path):
    split = {"test_fraction": 0.1, "max_test_rows": 1_000_000, "seed": 0}
    job = load_job(smallest_job(tmp_path, "dataset", '"ready.zarr"'))
    assert_holds(job.model_dump(), {"workdir": str(tmp_path / "job.run"), "split": split})


@pytest.fixture
def job(tmp_path, monkeypatch, release):
    monkeypatch.chdir(release.lay_out_job(tmp_path))
    return Path("job.toml")


def edit(job, old, new):
    assert old in job.read_text()
    job.write_text(job.read_text().replace(old, new))


@first_release
def test_a_finished_job_is_published_and_not_fitted_again(job, release):
    released, skipped = release.recorded("job")["run"], SKIPPED | {"split": "skipped"}
    assert_holds(command("run", job), released | {"stages": skipped | {"publish": "done"}})
    assert load("published.zarr").residual_ == released["fit"]["residual"]
    assert Path("published.html").read_bytes() == Path("job.run/report.html").read_bytes()
    assert_holds(command("run", job)["stages"], skipped | {"publish": "skipped"})


@first_release
def test_ingesting_the_same_rows_again_repeats_no_later_stage(job, release):
    table = '[ingest]\nsources = "sales.csv"\ntarget = "price"\nexclude = ["id"]'
    table += "\nkeep_missing = false\nkeep_unseen = false"  # as that release had them
    edit(job, 'dataset = "prices.zarr"', table)
    result = command("run", job)
    assert_holds(result["stages"], SKIPPED | {"split": "skipped", "ingest": "done"})
    assert_holds(result["metrics"], release.recorded("job")["run"]["metrics"])
    assert_holds(result["ingest"], {"files": 1, "rows": 60, "rows_dropped": 0, "dropped": {}})


@first_release
def test_a_tighter_tol_continues_the_jobs_fit(job):
    earlier = load("job.run/model.zarr").history_
    edit(job, "tol = 1e-2", "tol = 1e-3")
    assert_holds(command("run", job)["stages"], {"split": "skipped", "fit": "done"})
    model = load("published.zarr")
    assert model.residual_ <= 1e-3 and len(model.history_) > len(earlier)
    assert_holds(model.history_[: len(earlier)], earlier)


@first_release
def test_a_missed_threshold_exits_with_3(job):
    edit(job, "min_r2 = 0.0", "min_r2 = 1.0")
    assert main(["run", str(job)]) == 3 and not Path("published.zarr").exists()


@since(FIRST)
def test_the_jobs_model_still_earns_its_recorded_metrics(job, release):
    model = "evaluated.zarr" if "refit = true" in job.read_text() else "model.zarr"
    result = command(f"evaluate --no-report job.run/{model} job.run/test.zarr")
    metrics = release.recorded("job")["run"]["metrics"]
    assert_holds(result, metrics, tolerance=release.result_rounding)


def states():
    return {entry["version"]: entry["state"] for entry in command("versions job.toml")["versions"]}


def check_model(release, path, number):
    model, released = load(path), release.recorded("job")[str(number)]
    _, queries = release.problem(release.job.rows)
    assert_holds(outputs(model, queries)["predict"], released["predict"], "", release.job.rounding)
    assert_holds(uncertainty(model, queries)["90%"], released["90%"], tolerance=1e-2)


@since(SECOND)
def test_the_kept_versions_are_listed_and_open(job, release):
    listed = command("versions", job)
    assert_holds(listed, release.recorded("job")["versions"])
    assert states() == AS_STORED
    for entry in listed["versions"]:
        check_model(release, entry["model"], entry["version"])


@since(SECOND)
@pytest.mark.parametrize(("flags", "number"), [("", 1), ("--to 2", 2)])
def test_a_rollback_publishes_a_kept_model_with_its_report(job, release, flags, number):
    released = release.recorded("job")
    report = Path(f"job.run/versions/{number}/report.html").read_bytes()
    result = command(f"rollback job.toml {flags}")
    assert set(released["rollback"]) <= set(result) and result["version"] == number
    assert_holds(result["metrics"]["rmse"], released["versions"]["versions"][number - 1]["rmse"])
    check_model(release, "published.zarr", number)
    assert Path("published.html").read_bytes() == report
    assert states()[number] == "current" and states()[3] == "withdrawn"


@since(THIRD)
def test_a_rollback_that_was_killed_is_finished(job, release):
    release.copied("intent.json", Path("job.run/versions"))
    assert main(["versions", str(job)]) == 1
    assert_holds(command("run", job), {"stages": SKIPPED, "published": False, "withdrawn": 3})
    assert states() == {1: "current", 2: "withdrawn", 3: "withdrawn"}
    check_model(release, "published.zarr", 1)


@since(SECOND)
def test_a_finished_job_is_not_fitted_again_and_can_predict(job, release):
    predict = f'\n[predict]\nsources = "{release.table}"\noutput = "out.csv"\n'
    job.write_text(job.read_text() + predict)
    assert_holds(command("run", job), release.recorded("job")["run"] | {"stages": SKIPPED})
    assert states() == AS_STORED
    check_model(release, "published.zarr", 3)
    (X, _), _ = release.problem(release.job.rows)
    right = load("published.zarr").predict(X)
    assert_holds(columns_of("out.csv")["prediction"], right.tolist(), tolerance=1e-6)


@since(SECOND)
def test_a_withdrawn_model_is_not_published_again(job, release):
    command("rollback", job)
    assert_holds(command("run", job), {"stages": SKIPPED, "published": False, "withdrawn": 3})
    check_model(release, "published.zarr", 1)


@since(THIRD)
def test_a_withdrawn_model_is_known_when_it_is_fitted_anew(job, release):
    _, withdrawn, current = release.job.settings
    edit(job, current, f'kernel = "rbf"\n{withdrawn}')  # which was the default
    edit(job, "keep = 2", "keep = 2\nmax_regression = inf")  # or it is kept out for being worse
    expected = {"stages": {"fit": "done"}, "published": False, "withdrawn": 2}
    assert_holds(command("run", job), expected)
    check_model(release, "published.zarr", 3)


@since(SECOND)
def test_a_new_model_follows_the_kept_ones(job, release):
    edit(job, release.job.settings[-1], 'kernel = "rbf"\nalpha = 0.5')
    assert_holds(command("run", job), {"published": True, "version": 4})
    assert states() == {1: "kept", 3: "kept", 4: "current"}
    command("rollback", job)
    check_model(release, "published.zarr", 3)


@since(SECOND)
def test_a_missed_threshold_exits_with_3_and_keeps_the_published_model(job, release):
    edit(job, "keep = 2", "min_r2 = 1.0")
    assert main(["run", str(job)]) == 3
    check_model(release, "published.zarr", 3)

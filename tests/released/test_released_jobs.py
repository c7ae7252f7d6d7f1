"""The job files of release 0.1.0 are read as they were, and its work folders are still good.

A work folder records the times and absolute paths of a job's sources, and the absolute paths that
it published to. A copy has others, so that `ingest` and `publish` are skipped can't be pinned.
"""

import json

import pytest
from released_files import assert_holds, command, copied, recorded

from krr_dask import load
from krr_dask.cli import main
from krr_dask.jobs.job_file import read_job

SWITCH, NUMBER, TEXTS = [True, False], [2, 0.5], [["a", "b"], "a"]
PRESETS = (
    "acsincome aspirin benzene cifar10 click_prediction comet_mc covtype_binary ethanol "
    "fashion_mnist higgs malonaldehyde miniboone mnist naphthalene qm9 salicylic susy svhn taxi "
    "toluene uracil yearpredictionmsd yolanda"
)
# A value of each type that a key takes, and each word of its choices.
KEYS = {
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
PATHS = {"workdir", "dataset", "ingest.sources", "publish.model", "publish.report"}
RELEASED = recorded("results")["run"]
SKIPPED = {"split": "skipped", "fit": "skipped", "evaluate": "skipped"}


def toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {toml(item)}" for key, item in value.items()) + "}"
    return json.dumps(value)


def read(folder, key, text):
    """The smallest job that has this key."""
    source = {"ingest.sources": '"a.csv"', "ingest.target": '"y"'}
    lines = ({} if key == "dataset" else source) | {"publish.model": '"model.zarr"', key: text}
    (folder / "job.toml").write_text("".join(f"{k} = {v}\n" for k, v in lines.items()))
    return read_job(str(folder / "job.toml"))


@pytest.mark.parametrize("key", KEYS)
def test_a_key_takes_its_types(tmp_path, key):
    for value in KEYS[key]:
        found = read(tmp_path, key, toml(value))
        for part in key.split("."):
            found = found[part]
        expected = [value] if KEYS[key] is TEXTS and isinstance(value, str) else value
        if key == "ingest.sources":
            expected = [str(tmp_path / name) for name in expected]
        elif key in PATHS:
            expected = str(tmp_path / value)
        assert found == expected
    with pytest.raises(ValueError, match=key.rpartition(".")[2]):
        read(tmp_path, key, "2024-01-01")  # no key takes a date


def test_the_defaults(tmp_path):
    split = {"test_fraction": 0.1, "max_test_rows": 1_000_000, "seed": 0}
    job = read(tmp_path, "dataset", '"ready.zarr"')
    assert_holds(job, {"workdir": str(tmp_path / "job.run"), "split": split})


@pytest.fixture
def job(tmp_path):
    for name in ("job.run", "prices.zarr", "sales.csv"):
        copied(name, tmp_path)
    return copied("job.toml", tmp_path)


def edit(job, old, new):
    assert old in job.read_text()
    job.write_text(job.read_text().replace(old, new))


def test_a_finished_job_is_not_fitted_again(job):
    model, report = job.with_name("published.zarr"), job.with_name("published.html")
    expected = {"stages": SKIPPED | {"publish": "done"}, "model": str(model), "report": str(report)}
    assert_holds(command("run", job), RELEASED | expected)
    assert load(model).residual_ == RELEASED["fit"]["residual"]
    assert report.read_bytes() == (job.parent / "job.run/report.html").read_bytes()
    assert_holds(command("run", job)["stages"], SKIPPED | {"publish": "skipped"})


def test_ingesting_the_same_rows_again_repeats_no_later_stage(job):
    table = '[ingest]\nsources = "sales.csv"\ntarget = "price"\nexclude = ["id"]'
    edit(job, 'dataset = "prices.zarr"', table)
    result = command("run", job)
    assert_holds(result, {"stages": SKIPPED | {"ingest": "done"}, "metrics": RELEASED["metrics"]})
    assert_holds(result["ingest"], {"files": 1, "rows": 60, "rows_dropped": 0, "dropped": {}})


def test_the_jobs_model_still_earns_its_recorded_metrics(tmp_path):
    work = copied("job.run", tmp_path)
    result = command("evaluate --no-report", work / "model.zarr", work / "test.zarr")
    assert_holds(result, RELEASED["metrics"], tolerance=1e-9)


def test_a_tighter_tol_continues_the_jobs_fit(job):
    earlier = load(job.parent / "job.run/model.zarr").history_
    edit(job, "tol = 1e-2", "tol = 1e-3")
    assert_holds(command("run", job)["stages"], {"split": "skipped", "fit": "done"})
    model = load(job.with_name("published.zarr"))
    assert model.residual_ <= 1e-3 and len(model.history_) > len(earlier)
    assert_holds(model.history_[: len(earlier)], earlier)


def test_a_missed_threshold_exits_with_3(job):
    edit(job, "min_r2 = 0.0", "min_r2 = 1.0")
    assert main(["run", str(job)]) == 3 and not job.with_name("published.zarr").exists()

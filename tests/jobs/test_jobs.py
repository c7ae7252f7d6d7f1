import json
import multiprocessing
import os
import runpy
import shutil
import signal
from pathlib import Path

import dask
import numpy as np
import pandas as pd
import pytest

from clusters import every_step
from commands import blank_figures, sales  # noqa: F401
from krr_dask import load, storage
from krr_dask.cli import main
from krr_dask.jobs.job_file import load_job
from krr_dask.jobs.ledger import Ledger
from krr_dask.jobs.presets import PRESETS
from krr_dask.tables import open_dataset
from s3_server import s3_server

ROOT = Path(__file__).parents[2]
STAGES = ["ingest", "split", "fit", "evaluate", "publish"]
JOB = """
workdir = "{at}work"
[ingest]
sources = ["{at}sales.csv"]
target = "price"
exclude = "id"
[split]
test_fraction = 0.2
[model]
kernel = "rbf"
alpha = 0.05
tol = 1e-8
solver.block_size = 160
[publish]
model = "{at}out/model"
report = "{at}out/report.html"
max_rmse = 1.0
"""


def write_job(old="", new=""):
    Path("job.toml").write_text(JOB.format(at="").replace(old, new, 1))


def done(result):
    return [name for name, action in result["stages"].items() if action == "done"]


def stamps():
    return {path: path.stat().st_mtime_ns for path in Path().rglob("*")}


def test_a_rerun_redoes_only_what_a_change_affects(krr):
    write_job()
    first = krr("run job.toml")
    assert done(first) == STAGES and first["metrics"]["rmse"] < 0.5
    train, test = (open_dataset(f"work/{name}.zarr").y.compute() for name in ("train", "test"))
    assert sorted([*train, *test]) == sorted(sales()["price"]) and 60 < len(test) < 100
    before = stamps()
    assert krr("run job.toml") == first | {"stages": dict.fromkeys(STAGES, "skipped")}
    assert stamps() == before
    os.utime("sales.csv", (1, 1))
    assert done(krr("run job.toml")) == ["ingest"]
    shutil.rmtree("out")
    assert done(krr("run job.toml")) == ["publish"]
    write_job("0.05", "0.1")
    assert done(krr("run job.toml --allow-worse")) == STAGES[2:] and load("out/model").alpha_ == 0.1
    assert len(list(Path("work").glob("checkpoint-*"))) == 1
    write_job("0.2", "0.3")
    assert done(krr("run job.toml")) == STAGES[1:]
    sales(seed=1).to_csv("sales.csv", index=False)
    assert done(krr("run job.toml")) == STAGES


def test_a_model_that_misses_the_threshold_is_not_published(krr):
    write_job()
    krr("run job.toml")
    report = Path("out/report.html").read_text()
    write_job("0.05", "500")
    for _ in range(2):
        result = krr("run job.toml", code=3)
        assert not result["published"] and "max_rmse is 1" in result["failed_thresholds"][0]
    assert load("out/model").alpha_ == 0.05 and Path("out/report.html").read_text() == report


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("alpha", "alhpa", "unknown key 'model.alhpa'. Did you mean 'alpha'?"),
        ("[split]", "[splt]", "Did you mean 'split'?"),
        ("test_fraction", "max_rmse", "It belongs under [publish]"),
        ("0.2", '"0.2"', "split.test_fraction must be a number"),
        ("0.2", "20", "between 0 and 1"),
        ("0.05", "-1", "'alpha' parameter"),
        ("0.05", "0,05", "line 11"),
        ('target = "price"', "", "ingest.target is missing"),
        ("max_rmse", "min_accuracy", "does not apply to a regressor"),
        ("[split]", '[split]\ntime = "size"\ngroup = "shop"', "not both"),
        ("[split]", '[split]\ntime = "shop"', "'shop' holds neither dates nor numbers"),
        ("[split]", '[split]\ngroup = "shpo"', "Did you mean 'shop'?"),
        ("[split]", '[predict]\nsources = "a"\n[split]', "predict.output is missing"),
        ("[split]", '[predict]\nsources = "a"\noutput = "b"\n[split]', "must end in .csv"),
        (
            "[split]",
            "max_categories = 2\nkeep_unseen = false\n[split]",
            "under [ingest]: min_category_rows = ",
        ),
        (
            "[split]",
            'missing = "north"\nkeep_missing = false\nmax_dropped = 0.1\n[split]',
            "--max-dropped is 0.1",
        ),
        ("out/model", "sales.csv", "not a model"),
        ("out/model", "work/model.zarr", "own draft"),
    ],
)
def test_a_bad_job_fails_before_the_fit(krr, old, new, message):
    write_job(old, new)
    assert message in krr("run job.toml", code=1)
    assert not Path("work/train.zarr").exists()


@pytest.mark.parametrize(
    ("encoding", "newline"),
    [("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("utf-8", "\r")],
)
def test_a_job_file_as_editors_save_it(tmp_path, encoding, newline):
    text, path = JOB.format(at="süd/"), tmp_path / "job.toml"
    path.write_text(text, "utf-8")
    expected = load_job(path)
    path.write_text(text.replace(" = ", "\xa0= "), encoding, newline=newline)
    assert load_job(path) == expected and expected.workdir == str(tmp_path / "süd/work")


def run_and_die(stage, writes):
    """Run the job, and be killed just before the given write of `stage`."""

    left = [-1]

    def counting(write):
        def counted(*arguments, **options):
            left[0] -= 1
            if left[0] == 0:
                os.kill(os.getpid(), signal.SIGKILL)
            return write(*arguments, **options)

        return counted

    def stage_that_counts(ledger, name, inputs, work, outputs):
        def counted_work():
            if name == stage:
                left[0] = writes
            return work()

        return plain_stage(ledger, name, inputs, counted_work, outputs)

    plain_stage = Ledger.stage
    Ledger.stage = stage_that_counts
    storage.Location.writing = counting(storage.Location.writing)
    with dask.config.set(every_step):
        main(["run", "job.toml"])


@pytest.mark.soak
def test_on_s3_and_killed_in_every_stage_it_ends_with_the_same_result(krr, caplog):
    write_job()
    expected = krr("run job.toml")
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(
        ["krr_dask.jobs.pipeline", "s3fs", "xarray", "matplotlib.figure"]
    )
    with s3_server() as (bucket, options):
        root = storage.Location(bucket, options)
        (root / "sales.csv").write(Path("sales.csv").read_bytes())
        keys = "".join(f'{key} = "{value}"\n' for key, value in options.items())
        Path("job.toml").write_text(JOB.format(at=f"{bucket}/") + "[storage_options]\n" + keys)
        for stage, writes in zip(STAGES, [3, 4, 6, 2, 5], strict=True):
            job = context.Process(target=run_and_die, args=(stage, writes))
            job.start()
            job.join()
            assert job.exitcode == -signal.SIGKILL
            ledger = root / "work/krr-dask-job.json"
            finished = list(json.loads(ledger.read())["stages"]) if ledger.exists() else []
            assert finished == STAGES[: STAGES.index(stage)]
        result = krr("run job.toml")
        assert done(result) == ["publish"] and not done(krr("run job.toml"))
        assert result["metrics"] == pytest.approx(expected["metrics"])
        model = load(f"{bucket}/out/model", storage_options=options)
        np.testing.assert_allclose(model.dual_coef_, load("out/model").dual_coef_, atol=1e-4)
        assert b"Predicting price" in (root / "out/report.html").read()
        contents = root.fs.cat(root.fs.find(root.path)).values()
        assert not any(options["secret"].encode() in content for content in contents)


@pytest.mark.soak
def test_the_papers_tasks_are_presets(krr):
    assert len(PRESETS) == 23 and sum(task["classify"] for task in PRESETS.values()) == 10
    write_job('kernel = "rbf"\nalpha = 0.05', 'preset = "ethanol"')
    rows = krr("run job.toml")["split"]["train_rows"]
    model = load("out/model")
    assert (model.kernel, model.bandwidth_, model.alpha_) == ("matern52", 6, 1e-9 * rows)


@pytest.fixture
def pipelines(krr):
    return shutil.copytree(ROOT / "pipelines", Path("pipelines"))


@pytest.mark.soak
def test_the_flights_job(krr, pipelines):
    runpy.run_path("pipelines/flights.py", run_name="__main__")
    pd.read_csv("runs/flights.csv")[:1_500].to_csv("runs/flights.csv", index=False)
    job = pipelines / "flights.toml"
    job.write_text(job.read_text().replace("11.0", "13.0"))  # for so few rows
    assert main(["run", str(job)]) == 0
    assert load("runs/published/flights.zarr").n_features_in_ == 6


@pytest.mark.parametrize("source", ["made up", pytest.param("published", marks=pytest.mark.soak)])
def test_the_taxi_job_trains_and_predicts(krr, pipelines, capsys, source):
    files = ROOT.parent / "shared/data/tlc"
    if source == "made up":
        rng = np.random.default_rng(0)
        start = pd.Timestamp(2015, 1, 1) + pd.to_timedelta(rng.integers(0, 10**6, 300), "s")
        ends = {
            f"{end}_{axis}": rng.normal(at, 0.01, 300)
            for end in ("pickup", "dropoff")
            for axis, at in (("latitude", 40.7), ("longitude", -74))
        }
        trips = pd.DataFrame(
            {"pickup_datetime": start, "trip_distance": rng.uniform(1, 5, 300), **ends}
        )
        trips["dropoff_datetime"] = start + pd.to_timedelta(
            (200 * trips["trip_distance"]).round(), "s"
        )
        trips.to_csv("trips.csv", index=False)
        arguments = ["trips.csv", "runs/taxi.zarr"]
    elif files.exists():
        arguments = [f"{files}/*.csv", "runs/taxi.zarr", "--zones", f"{files}/zones/taxi_zones.shp"]
    else:
        pytest.skip("the Commission's files are not here")
    assert runpy.run_path("pipelines/taxi.py")["main"](["ingest", *arguments]) == 0
    capsys.readouterr()
    job = pipelines / "taxi.toml"
    job.write_text(job.read_text().replace("max_time = 86_400", "max_passes = 20"))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("warnings.filters", [])
        assert krr("run", job)["metrics"]["r2"] > 0
    krr("predict runs/published/taxi.zarr runs/taxi.zarr out.parquet")
    assert len(pd.read_parquet("out.parquet").dropna()) == len(open_dataset("runs/taxi.zarr").X)

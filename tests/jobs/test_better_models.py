"""A job's new model against the published one."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from commands import blank_figures, sales  # noqa: F401
from krr_dask import KRR, load
from krr_dask.data.frames.table import Frame
from krr_dask.features.decoding import Recoder
from krr_dask.features.frames.encoding import encode
from krr_dask.features.frames.fitting import fit_encoding
from krr_dask.jobs.comparison import Comparison
from krr_dask.tables import open_dataset

JOB = """
workdir = "work"
{top}
[ingest]
sources = ["sales.csv"]
target = "{target}"
features = {features}
[split]
test_fraction = 0.25
seed = {seed}
[model]
kernel = "rbf"
alpha = {alpha}
[publish]
model = "model"
report = "report.html"
{gate}
[predict]
sources = ["sales.csv"]
output = "out.csv"
"""
NO_GATE = "max_regression = inf"


@pytest.fixture
def run(krr):
    def run(code=0, flags="", **given):
        usual = {"top": "", "target": "price", "features": '["size", "shop"]', "seed": 0}
        Path("job.toml").write_text(JOB.format(**usual | {"alpha": 0.01, "gate": ""} | given))
        result = krr(f"run job.toml {flags}", code=code)
        run.log = krr.log
        return result

    return run


def version_of_predictions():
    return json.loads(Path("out.csv.origin.json").read_text())["krr_dask_origin"]["version"]


def test_a_worse_model_is_kept_out_until_the_job_allows_it(run):
    first = run()
    assert "comparison" not in first
    worse = run(3, alpha=1.0)
    found = worse["comparison"]
    assert found["published"] == pytest.approx(first["metrics"]["rmse"]) and found["version"] == 1
    assert found["candidate"] == pytest.approx(worse["metrics"]["rmse"])
    assert not worse["published"] and "max_regression is 0.02" in worse["failed_thresholds"][0]
    assert load("model").alpha_ == 0.01 and version_of_predictions() == 1
    page = Path("work/report.html").read_text()
    assert "The published model (version 1)" in page and f"{found['published']:.4g}" in page
    assert "They are drawn at random" in page and "The new model is worse" in run.log
    assert run(3, alpha=1.0)["stages"]["evaluate"] == "skipped"
    assert run(alpha=1.0, flags="--allow-worse")["version"] == 2 == version_of_predictions()
    again = run(alpha=1.0)
    assert set(again["stages"].values()) == {"skipped"} and again["comparison"] == found


def test_a_better_model_is_published_without_a_warning(run):
    run(alpha=1.0)
    result = run()
    assert result["comparison"]["regression"] < -0.2 and result["version"] == 2
    assert "WARNING" not in run.log


@pytest.mark.parametrize("has_record", [True, False])
def test_rows_that_the_published_model_was_fitted_on_are_left_out(run, has_record):
    run()
    if not has_record:
        shutil.rmtree("work/trained")
    trained = set(load("model")._model.submodels[0].expansion.chunks[0].X.read()[:, 0])
    table = sales()
    table.assign(shop=table["shop"].replace("süd", "east").where(table.index < 9, table["shop"]))[
        ::-1
    ].to_csv("sales.csv")
    found = run(seed=1, gate=NO_GATE)["comparison"]

    tested = open_dataset("work/test.zarr").X[:, 0].compute()
    assert found["rows"] + found["rows_left_out"] == len(tested) and found["rows"] > 10
    assert found["rows_left_out"] == pytest.approx(sum(size in trained for size in tested), abs=2)


def test_shuffled_targets_are_not_published_though_they_spoil_the_test_rows_too(run):
    run()
    table = sales()
    table.assign(price=np.random.default_rng(0).permutation(table["price"])).to_csv("sales.csv")
    result = run(3)
    assert result["comparison"]["regression"] < 0 and "may be spoiled" in run.log
    assert version_of_predictions() == 1
    assert run(gate=NO_GATE)["version"] == 2


def test_only_a_limit_that_is_set_holds_against_chance():
    found = Comparison(published=1.0, candidate=1.05, regression=0.05, is_chance=True)
    assert found.shortfall() is None and "5.0% worse" in found.shortfall(0.02)
    assert "5.0% worse" in replace(found, is_chance=False).shortfall()
    assert replace(found, regression=0.015, is_chance=False).shortfall() is None


def test_another_sample_of_noisy_rows_is_published_though_its_scores_differ(run):
    for seed in range(4):
        table = sales(120, seed)
        noise = np.random.default_rng(seed).normal(0, 6, len(table))
        table.assign(price=table["price"] + noise).to_csv("sales.csv")
        assert run(alpha=3.0)["published"]


@pytest.mark.parametrize("keep", [0, 3])
def test_a_model_that_has_lost_a_column_is_judged_by_the_recorded_scores(run, keep):
    first = run(gate=f"keep = {keep}")
    found = run(3, features='["size"]', gate=f"keep = {keep}")["comparison"]
    assert "it needs the columns 'shop'" in found["obstacle"]
    assert found["published"] == first["metrics"]["rmse"] and found["regression"] > 2
    assert "own test rows" in Path("work/report.html").read_text()
    assert load("model").n_features_in_ > 1


def test_a_refit_that_is_kept_out_stays_out(run):
    run(top="refit = true")
    for _ in range(2):
        assert not run(3, top="refit = true", alpha=1.0)["published"]
    assert run(top="refit = true", alpha=1.0, flags="--allow-worse")["version"] == 2
    assert run(top="refit = true", alpha=1.0)["published"]


def test_classifiers_are_compared_by_their_log_loss(run):
    run(target="shop", features='["size", "price"]')
    found = run(3, target="shop", features='["size", "price"]', alpha=1e4)["comparison"]
    assert found["metric"] == "log_loss" and found["candidate"] > found["published"]


def test_after_a_refit_only_new_rows_compare(run):
    run(top="refit = true")
    found = run(top="refit = true", alpha=0.011)["comparison"]
    assert "it was fitted on" in found["obstacle"]
    Path("sales.csv").write_text(
        sales().to_csv(index=False) + sales(200, 1).to_csv(header=False, index=False)
    )
    found = run(top="refit = true", gate=NO_GATE)["comparison"]
    assert 30 < found["rows"] < 70 and found["rows_left_out"] > 70
    assert set(run(top="refit = true", gate="")["stages"].values()) == {"skipped"}


def damage():
    next(Path("model").rglob("dual_coef/c/0/0")).write_bytes(b"")


@pytest.mark.parametrize(
    ("spoil", "change", "why"),
    [
        (damage, {"alpha": 0.011}, "it is damaged"),
        (lambda: Path("model/zarr.json").write_text("{"), {"alpha": 0.011}, "it is damaged"),
        (list, {"target": "size", "features": '["price", "shop"]'}, "it predicts 'price'"),
    ],
)
def test_what_cannot_be_compared_is_published_unless_its_score_is_worse(run, spoil, change, why):
    run()
    spoil()
    result = run(**change)
    assert result["published"] and why in result["comparison"]["obstacle"] and why in run.log


def test_a_model_from_elsewhere_is_compared_too(run):
    table = sales(300, 5)
    KRR("rbf", alpha=0.01).fit(table[["shop", "size"]], table["price"]).save("model")
    assert run(3, alpha=3.0)["comparison"]["rows_left_out"] == 0


def test_a_negative_limit_is_refused(run):
    assert "max_regression must not be negative" in run(1, gate="max_regression = -1")


@pytest.mark.parametrize("seed", range(8))
def test_recoding_gives_what_the_other_encoding_makes_of_the_raw_rows(seed):

    rng = np.random.default_rng(seed)

    def table(levels, has_gaps):
        frame = pd.DataFrame(
            {
                "size": rng.normal(size=200),
                "at": pd.Timestamp(2024, 1, 1) + pd.to_timedelta(rng.integers(0, 9000, 200), "h"),
                "shop": rng.choice(list(levels), 200),
            }
        )
        return frame.mask(rng.random(frame.shape) < 0.1 * has_gaps)

    ours, theirs = table("abcd", seed & 1), table("cdef", seed & 2).iloc[:, ::-1]
    encodings = [fit_encoding(Frame(own, "X"), rng.choice([0, 64])) for own in (ours, theirs)]
    given, expected = (encode(Frame(ours, "X"), own, tells=False) for own in encodings)
    np.testing.assert_array_equal(Recoder(*encodings)(given), expected)

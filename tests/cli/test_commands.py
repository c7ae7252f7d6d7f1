import base64
import contextlib
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from sklearn import metrics

from commands import LOGGED, features, sales
from krr_dask import KRR, KRRCV, KRRClassifier, load
from krr_dask.cli import COMMANDS, main
from oracle import direct_predict

TABLE = sales()


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    folder = tmp_path_factory.mktemp("trained")
    with contextlib.chdir(folder):
        TABLE.to_csv("sales.csv", index=False)
        TABLE[TABLE["shop"] != "north"].to_csv("other.csv", index=False)
        for line in (
            "ingest sales.csv data --target price --exclude id --no-keep-missing --no-keep-unseen",
            "ingest other.csv other --target price --exclude id",
            "fit data model --alpha 0.01 --bandwidth 2 --kernel matern52 --tol 1e-9",
        ):
            assert main(line.split()) == 0
    X = features(TABLE)
    return folder, direct_predict(load(folder / "model"), X, TABLE["price"], X)


@pytest.fixture
def fitted(trained, krr, capsys):
    """Copies the datasets and the model here. Gives the exact predictions for the table."""
    shutil.copytree(trained[0], ".", dirs_exist_ok=True)
    capsys.readouterr()
    return trained[1].copy()


@pytest.mark.parametrize("command", COMMANDS)
def test_help(command, capsys):
    with pytest.raises(SystemExit) as stop:
        main([command, "--help"])
    assert stop.value.code == 0 and "--json" in capsys.readouterr().out


def test_help_and_predict_load_no_schema_library(krr, fitted):
    code = """
import contextlib, sys
from krr_dask.cli import main
with contextlib.suppress(SystemExit):
    main(["--help"])
assert main(["predict", "model", "sales.csv", "out.csv"]) == 0
assert "pydantic" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", code], check=True, capture_output=True)


def test_flags_become_parameters(krr, fitted, two_workers):
    flags = "--no-standardize --bandwidth 1,2,2,2 --alpha-per-row 0.01 --block-size 0.25 --rank 30"
    result = krr(
        f"fit data model {flags} --acceleration none --validation data --checkpoint run",
        "--scheduler",
        two_workers.scheduler.address,
    )
    model = load("model")
    assert result["converged"] and result["alpha"] == 4 and result["bandwidth"] == [1, 2, 2, 2]
    assert (model.solver.rank, model.solver.acceleration, model.standardize) == (30, None, False)
    assert "validation_score" in model.history_[0] and list(Path("run").iterdir())


@pytest.mark.parametrize("output", ["out.csv", "out.parquet", "out.zarr"])
def test_predict_matches_columns_by_name_and_keeps_the_order(krr, fitted, output):
    TABLE[["shop", "id", "size"]].rename(columns=str.upper)[:150].to_csv(
        "a.csv", sep=";", decimal=",", index=False
    )
    TABLE[150:].to_parquet("b.parquet")
    assert krr(f"predict model a.csv b.parquet {output} --id id")["rows"] == 400
    read = {
        "csv": lambda p: pd.read_csv(p, dtype={"id": str}),
        "parquet": pd.read_parquet,
        "zarr": lambda p: xr.open_zarr(p).to_dataframe(),
    }
    found = read[output.partition(".")[2]](output)
    assert found["id"].tolist() == TABLE["id"].tolist()
    np.testing.assert_allclose(found["prediction"], fitted, atol=1e-6)


def test_predict_a_store(krr, fitted):
    krr("predict model data out.csv --id price")
    np.testing.assert_allclose(pd.read_csv("out.csv"), np.c_[TABLE["price"], fitted], atol=1e-6)


def test_no_input_row_vanishes(krr, fitted):
    table = TABLE.copy()
    table.loc[3, "size"], table.loc[7, "shop"] = np.nan, "west"
    table.to_csv("new.csv", index=False)
    assert re.search("new.csv.*size.*--keep-invalid", krr("predict model new.csv out.csv", code=1))
    assert not Path("out.csv").exists()
    assert krr("predict model new.csv out.csv --keep-invalid")["rows_without_prediction"] == 2
    fitted[[3, 7]] = np.nan
    np.testing.assert_allclose(pd.read_csv("out.csv")["prediction"], fitted, atol=1e-6)
    assert "2 of 400 rows (0.5%)" in krr("predict model new.csv out.csv --max-dropped 0", code=1)


def test_predict_may_keep_gaps_and_categories_that_training_did_not_have(krr, fitted):
    Path("new.csv").write_text("size,shop\n,north\n1,west\n1,\n")
    flags = krr("predict model new.csv out.csv", code=1).partition("To go on, add: ")[2]
    assert flags == "--keep-missing --keep-unseen"
    krr(f"predict model new.csv out.csv {flags}")
    rows = np.array([[TABLE["size"].mean(), 1, 0, 0], [1, 0, 0, 0], [1, 0, 0, 0]])
    expected = direct_predict(load("model"), features(TABLE), TABLE["price"], rows)
    np.testing.assert_allclose(pd.read_csv("out.csv")["prediction"], expected, atol=1e-6)
    assert "WARNING" in krr.log and "'west'" in krr.log


def test_the_model_carries_the_reading_choices(krr):
    rows = [f"01/0{month}/2024;{month}.000;{month}\n" for month in range(1, 7)]
    Path("t.csv").write_text("t;x;y\n" + "".join(rows) + "01/01/2024;-1;9\n")
    krr("ingest t.csv data --target y --day-first --decimal , --missing=-1 --keep-missing")
    krr("fit data model --kernel rbf")
    krr("predict model t.csv raw.csv")
    krr("predict model data stored.csv")
    np.testing.assert_allclose(pd.read_csv("raw.csv"), pd.read_csv("stored.csv"), rtol=1e-12)


def test_evaluate_raw_tables(krr, fitted):
    table = TABLE.assign(size=TABLE["size"].mask(TABLE.index == 0)).rename(
        columns={"price": "paid"}
    )
    table[:150].to_csv("a.csv", sep=";", decimal=",", index=False)
    table[150:].to_parquet("b.parquet")
    line = "evaluate model a.csv b.parquet --no-report --target paid"
    assert "--drop-invalid" in krr(line, code=1)
    scores = krr(line, "--drop-invalid")
    assert (scores["rows"], scores["rows_dropped"]) == (399, 1)
    assert scores["r2"] == pytest.approx(metrics.r2_score(TABLE["price"][1:], fitted[1:]))


@pytest.mark.parametrize("labels", [["no", "yes"], [False, True], [3, 7]])
def test_evaluate_a_classifier_from_python_on_a_raw_table(krr, labels):
    X, y = TABLE[["size"]][:60], np.take(labels, TABLE["price"][:60].gt(10).astype(int))
    model = KRRClassifier("rbf").fit(X, y)
    model.save("model")
    X.assign(dear=y).to_csv("t.csv")
    assert "--target" in krr("evaluate model t.csv", code=1)
    scores = krr("evaluate model t.csv --no-report --target dear")
    assert scores["accuracy"] == np.mean(model.predict(X) == y)


def test_without_a_terminal_progress_is_lines_with_times(krr, fitted, monkeypatch, configure):
    configure(progress_interval=0)
    krr("fit data model --kernel rbf")
    lines = krr.log.splitlines()
    assert all(map(LOGGED.match, lines)) and "\r" not in krr.log and "s so far" in lines[0]
    assert re.search(r"INFO Fitting: .* passes, residual .* s in all$", lines[-1])
    krr("evaluate model data --no-report")
    assert "Evaluating: 400 of 400 rows" in krr.log
    krr("evaluate model data --no-report --quiet")
    assert not krr.log
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    krr("evaluate model data --no-report")
    assert "Evaluating: 100%" in krr.log and "INFO" not in krr.log


def test_a_model_from_python_and_a_plain_group(krr, configure):
    X, y = TABLE[["size"]].to_numpy(), np.c_[TABLE["price"], TABLE["size"]]
    model = KRR("rbf").fit(X, y)
    model.save("model")
    group = zarr.open_group("plain", mode="w")
    group.create_array("X", data=X, chunks=(150, 1))
    group.create_array("y", data=y, chunks=(150, 2))
    configure(chunk_size=8)  # a batch for each chunk
    scores = krr("evaluate model plain --no-report")
    assert scores["r2"] == pytest.approx(model.score(X, y)) and not Path("report.html").exists()
    assert "--features" in krr("predict model sales.csv out.csv", code=1)
    krr("predict model sales.csv out.csv --features size")
    np.testing.assert_allclose(pd.read_csv("out.csv"), model.predict(X), atol=1e-8)


def test_evaluate(krr, fitted):
    scores, actual = krr("evaluate model data"), TABLE["price"]
    assert scores["rmse"] == pytest.approx(metrics.root_mean_squared_error(actual, fitted))
    assert scores["mae"] == pytest.approx(metrics.mean_absolute_error(actual, fitted))
    assert scores["r2"] == pytest.approx(metrics.r2_score(actual, fitted))
    page = Path("report.html").read_text()
    assert (
        page.count('<img alt="') + page.count('class="bars"') == 7
        and '<h2>Effect of shop</h2>\n<table class="bars">' in page
        and "matern52" in page
        and "http" not in page.partition("base64")[0]
    )


def test_names_stay_text_in_the_report(krr):
    name = "<script>$\\x$</script>"
    TABLE.assign(shop=TABLE["shop"] + name).rename(columns={"shop": name, "size": "<b>"}).to_csv(
        "odd.csv", index=False
    )
    krr("ingest odd.csv data --exclude id --target", name)
    krr("fit data model --kernel rbf")
    krr("evaluate model data")
    page = Path("report.html").read_text()
    images = b"".join(map(base64.b64decode, re.findall('base64,([^"]+)', page)))
    assert "<script>" not in page and "&lt;b&gt;" in page and "&lt;script&gt;$\\x$" in page
    assert b"script" not in images and "<th>north&lt;script&gt;$\\x$" in page


@pytest.mark.parametrize("flags", ["", "--tune --class-weight balanced"])
def test_classification(krr, flags):
    TABLE.assign(dear=np.where(TABLE["price"] > 10, "yes", "no")).to_csv("c.csv", index=False)
    krr("ingest c.csv data --target dear --features size,shop")
    krr(f"fit data model {flags}")
    assert type(load("model")) is KRRClassifier and hasattr(load("model"), "cv_results_") == bool(
        flags
    )
    krr("predict model c.csv out.csv --id dear")
    found = pd.read_csv("out.csv")
    accuracy = (found["dear"] == found["prediction"]).mean()
    assert 0.9 < krr("evaluate model data" + " --no-report" * bool(flags))["accuracy"] == accuracy
    assert krr("evaluate model c.csv --no-report")["accuracy"] == accuracy


def test_tune_keeps_a_given_value(krr, fitted):
    assert krr("fit data model --tune --alpha 0.5")["alpha"] == 0.5
    assert type(load("model")) is KRRCV


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit nowhere new", "no dataset at"),
        ("fit data data", "not a model"),
        ("fit data new --alpha -1", "'alpha' parameter"),
        ("fit data new --rank some", "'rank' parameter"),
        ("fit data new --preset higs", "Did you mean 'higgs'"),
        ("fit data new --classify", "continuous"),
        ("fit data new --checkpoint new/run", "outside the model"),
        ("fit data new --workers 2 --scheduler tcp://127.0.0.1:1", "--scheduler uses"),
        ("predict data sales.csv out.csv", "not a krr-dask model"),
        ("predict model sales.csv sales.csv", "left alone"),
        ("predict model data out.csv --id id", "no column 'id'"),
        ("evaluate model data --report sales.csv", "left alone"),
        ("evaluate model other", "--like"),
        ("evaluate model data --min-workers 2", "needs a cluster"),
        ("predict model data out.csv --min-workers 2", "needs a cluster"),
    ],
)
def test_an_error_is_one_line_and_changes_nothing(krr, fitted, line, message):
    def contents():
        return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}

    before = contents()
    assert message in krr(line, code=1)
    assert contents() == before


def test_the_examples_in_the_manuals_page_on_tables(krr):
    table = TABLE.assign(size=TABLE["size"].mask(TABLE.index % 40 == 0))
    table.assign(shop=table["shop"].mask(table.index % 50 == 1)).to_csv("sales.csv", index=False)
    Path("new.csv").write_text("id,size,shop\n1,1.5,north\n2,,west\n3,1,\n")
    page = (Path(__file__).parents[2] / "docs/tables.md").read_text()
    for line in re.findall(r"^krr-dask (.*)", page, re.MULTILINE):
        krr(line)
    names = {}
    exec("".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), names)
    for found in (pd.read_csv("predictions.csv")["prediction"], names["predictions"]):
        found = np.asarray(found)
        assert np.isfinite(found).sum() == 3 and abs(found[0] - (10 * np.sin(1.5) + 5)) < 1

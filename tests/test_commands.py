import base64
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from sklearn import metrics

from commands import features, sales
from krr_dask import KRR, KRRCV, KRRClassifier, load
from krr_dask.cli import COMMANDS, main
from krr_dask.jobs import arrays
from oracle import direct_predict

TABLE = sales()


@pytest.fixture
def fitted(krr):
    krr("ingest sales.csv data --target price --exclude id")
    krr("fit data model --alpha 0.01 --bandwidth 2 --kernel matern52 --tol 1e-9")
    return direct_predict(load("model"), features(TABLE), TABLE["price"], features(TABLE))


@pytest.mark.parametrize("command", COMMANDS)
def test_help(command, capsys):
    with pytest.raises(SystemExit) as stop:
        main([command, "--help"])
    assert stop.value.code == 0 and "--json" in capsys.readouterr().out


def test_flags_become_parameters(krr, two_workers):
    krr("ingest sales.csv data --target price --exclude id")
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


def test_a_model_from_python_and_a_plain_group(krr, monkeypatch):
    monkeypatch.setattr(arrays, "BATCH_ENTRIES", 1)
    X, y = TABLE[["size"]].to_numpy(), np.c_[TABLE["price"], TABLE["size"]]
    model = KRR().fit(X, y)
    model.save("model")
    group = zarr.open_group("plain", mode="w")
    group.create_array("X", data=X), group.create_array("y", data=y)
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
        page.count('<img alt="') == 3
        and "matern52" in page
        and "http" not in page.partition("base64")[0]
    )


def test_names_stay_text_in_the_report(krr):
    name = "<script>$\\x$</script>"
    TABLE.assign(shop=TABLE["shop"] + name).rename(columns={"shop": name, "size": "<b>"}).to_csv(
        "odd.csv", index=False
    )
    krr("ingest odd.csv data --exclude id --target", name)
    krr("fit data model")
    krr("evaluate model data")
    page = Path("report.html").read_text()
    images = b"".join(map(base64.b64decode, re.findall('base64,([^"]+)', page)))
    assert "<script>" not in page and "&lt;b&gt;" in page and "&lt;script&gt;$\\x$" in page
    assert b"<script>" not in images and b"&lt;script&gt;$\\x$" in images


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
    assert (
        0.9
        < krr("evaluate model data")["accuracy"]
        == (found["dear"] == found["prediction"]).mean()
    )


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
    ],
)
def test_an_error_is_one_line_and_changes_nothing(krr, fitted, line, message):
    TABLE[TABLE["shop"] != "north"].to_csv("other.csv", index=False)
    krr("ingest other.csv other --target price --exclude id")

    def contents():
        return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}

    before = contents()
    assert message in krr(line, code=1)
    assert contents() == before

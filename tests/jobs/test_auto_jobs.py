"""Coded categories and kernel="auto", between files, commands, jobs and Python."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from commands import blank_figures  # noqa: F401
from krr_dask import KRR, load
from krr_dask.features.fitter import MAX_CATEGORIES
from krr_dask.tables import open_dataset
from raw_tables import orders, rmse
from stored_models import stamp_of

FORMATS = Path(__file__).parents[1] / "fixtures"
X, y = orders(300)
X_new, y_new = orders(100, seed=1, n_shops=42)


@pytest.fixture
def files(krr):
    X.assign(cost=y).to_csv("orders.csv", index=False)
    X_new.assign(cost=y_new).to_csv("new.csv", index=False)


@pytest.fixture(scope="module")
def model():
    return KRR("auto", random_state=0).fit(X, y)


def written(name="out.csv"):
    return pd.read_csv(name)["prediction"]


def test_a_model_of_a_frame_takes_files(krr, files, model):
    model.save("model.zarr")
    krr("predict model.zarr new.csv out.csv --interval 0.8")
    np.testing.assert_allclose(written(), model.predict(X_new), rtol=1e-6)
    np.testing.assert_allclose(
        pd.read_csv("out.csv")["upper"], model.predict_interval(X_new, 0.8)[:, 1], rtol=1e-5
    )
    found = krr("evaluate model.zarr new.csv --target cost --report report.html")
    assert found["rmse"] == pytest.approx(rmse(written(), y_new))
    assert "<th>shop</th>" in Path("report.html").read_text()


@pytest.mark.parametrize("flag", ["", "--code-categories"])
def test_a_file_gives_as_good_a_model_as_its_frame_and_that_takes_frames(krr, files, model, flag):
    krr(f"ingest orders.csv orders.zarr --target cost --keep-missing {flag}")
    krr("fit orders.zarr model.zarr")
    krr("predict model.zarr new.csv out.csv")
    loaded = load("model.zarr")
    assert list(loaded.feature_names_in_) == list(X)
    np.testing.assert_allclose(loaded.predict(X_new), written(), rtol=1e-6)
    assert rmse(written(), y_new) == pytest.approx(rmse(model.predict(X_new), y_new), rel=0.03)


def test_a_fixed_kernel_of_a_file_takes_raw_and_encoded_frames(krr, files):
    krr("ingest orders.csv orders.zarr --target cost --no-keep-unseen")
    krr("fit orders.zarr model.zarr --kernel rbf")
    loaded, dataset = load("model.zarr"), open_dataset("orders.zarr")
    encoded = pd.DataFrame(dataset.X.compute(), columns=dataset.feature_names)
    np.testing.assert_allclose(loaded.predict(X), loaded.predict(encoded), atol=1e-5)
    with pytest.raises(ValueError, match=r"column 'shop': 'shop 4\d' is an unseen category"):
        loaded.predict(X_new)


def test_many_levels_are_coded_and_ids_left_out(krr):
    X, y = orders(1200, n_shops=700)
    X_new, y_new = orders(1200, seed=1, n_shops=702)
    assert min(X["shop"].nunique(), X_new["shop"].nunique()) > MAX_CATEGORIES
    X.assign(cost=y, order=[f"A{k}" for k in range(len(X))]).to_csv("orders.csv", index=False)
    X_new.assign(cost=y_new).to_csv("new.csv", index=False)
    flags = "--target cost --keep-missing"
    result = krr(f"ingest orders.csv orders.zarr {flags}")
    assert "shop.code" in result["features"] and "colour=red" in result["features"]
    assert any("'order' differs in nearly every row" in note for note in result["notes"])
    krr("fit orders.zarr model.zarr --kernel rbf --alpha 0.1")
    krr("ingest new.csv like.zarr --like orders.zarr")
    krr("predict model.zarr like.zarr out.csv")
    np.testing.assert_allclose(written(), load("model.zarr").predict(X_new), atol=1e-5)
    krr(f"ingest new.csv apart.zarr {flags}")
    assert "numbers the levels of 'shop' in another way" in krr(
        "predict model.zarr apart.zarr o.csv", code=1
    )


def test_a_job_codes_its_categories_and_publishes_once(krr, files):
    Path("job.toml").write_text(
        '[ingest]\nsources = "orders.csv"\ntarget = "cost"\nkeep_missing = true\n'
        '[publish]\nmodel = "model.zarr"\n'
        '[predict]\nsources = "new.csv"\noutput = "out.csv"\n'
    )
    assert krr("run job.toml")["published"]
    assert rmse(written(), load("model.zarr").predict(X_new)) < 1e-6
    assert "colour.code" in stamp_of(Path("model.zarr"))["model"]["features"]["names"]


def test_a_model_of_version_5_and_its_encoding_of_version_4_open(tmp_path):
    stored = json.loads((FORMATS / "model-v5.json").read_text())
    rows, model = pd.DataFrame(stored["rows"]), load(FORMATS / "model-v5")
    np.testing.assert_allclose(model.predict(rows), stored["predictions"], rtol=1e-6)
    np.testing.assert_allclose(model.predict_interval(rows, 0.8), stored["intervals"], rtol=1e-2)
    stamp = stamp_of(FORMATS / "model-v5")
    assert stamp["format_version"] == 5
    assert stamp["model"]["estimator"]["annotations"]["encoding"]["version"] == 4

    model.save(tmp_path)  # in the newest format, and with nothing lost
    again = load(tmp_path)
    np.testing.assert_array_equal(again.predict(rows), model.predict(rows))
    np.testing.assert_allclose(again.predict_interval(rows, 0.8), model.predict_interval(rows, 0.8))

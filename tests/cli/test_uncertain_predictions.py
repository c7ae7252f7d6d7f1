"""`predict --std`, `--interval` and `--proba` write what the estimators' methods return."""

from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from commands import blank_figures, sales  # noqa: F401
from krr_dask import KRR, KRRClassifier, load
from krr_dask.tables import write_dataset

TABLE = sales(60)
X, y = TABLE[["size"]], TABLE["price"]
NEW = pd.DataFrame({"id": ["a", "b", "c"], "size": [0.5, np.nan, 7.0]})
LABELS = ["=1+1", 'a/../b,"c"\n', "zarr.json"]
JOB = """
ingest = {sources = "sales.csv", target = "price", features = "size", keep_missing = false}
model.kernel = "rbf"
publish.model = "published"
predict = {sources = "new.csv", output = "out.csv", keep_invalid = true, %s}
"""


@pytest.fixture(autouse=True)
def inputs(krr):
    NEW.to_csv("new.csv", index=False)
    write_dataset(
        "new.zarr", [(NEW[["size"]].dropna().to_numpy(), np.zeros(2))], feature_names=["size"]
    )


def written(krr, ending, source, flags):
    """The output's valid rows: a frame, or for Zarr a dataset."""
    ids = "--keep-invalid --id id" * (source == "new.csv")
    krr(f"predict model {source} out.{ending} {flags} {ids}")
    if ending == "zarr":
        found = xr.open_zarr("out.zarr").load()
        assert found["valid"].values.tolist() == [True, *[False] * bool(ids), True]
        return found.isel(sample=found["valid"].values)
    found = getattr(pd, f"read_{ending}")(f"out.{ending}")
    if ids:
        assert found.pop("id").tolist() == ["a", "b", "c"] and found.iloc[1].isna().all()
    return found.dropna()


@pytest.mark.parametrize(
    ("ending", "source"),
    [
        ("csv", "new.csv"),
        ("parquet", "new.zarr"),
        ("zarr", "new.csv"),
        pytest.param("csv", "new.zarr", marks=pytest.mark.soak),
        pytest.param("parquet", "new.csv", marks=pytest.mark.soak),
        pytest.param("zarr", "new.zarr", marks=pytest.mark.soak),
    ],
)
def test_each_kind_in_each_format(krr, ending, source):
    queries = NEW[["size"]].dropna()
    targets = y if source == "new.csv" else np.c_[y, y**2]
    (model := KRR("matern32", alpha=0.1).fit(X, targets)).save("model")
    found = written(krr, ending, source, "--std --interval 0.8")
    bounds = model.predict_interval(queries, 0.8)
    expected = *model.predict(queries, return_std=True), bounds[:, 0], bounds[:, 1]
    for name, values in zip(["prediction", "std", "lower", "upper"], expected, strict=True):
        is_whole = ending == "zarr" or targets.ndim == 1
        np.testing.assert_allclose(found[name if is_whole else [f"{name}_0", f"{name}_1"]], values)

    (model := KRRClassifier("rbf", alpha=0.1).fit(X, np.take(LABELS, X["size"].astype(int)))).save(
        "model"
    )
    found = written(krr, ending, source, "--proba")
    if ending == "zarr":
        probabilities = found["probability"].sel(class_label=LABELS)
    else:
        probabilities = found[[f"probability_{label}" for label in LABELS]]
    np.testing.assert_allclose(probabilities, model.predict_proba(queries))
    assert found["prediction"].values.tolist() == ["'" * (ending == "csv") + LABELS[0], LABELS[2]]


def test_what_a_model_cannot_give_is_refused_and_nothing_is_written(krr):
    KRR("rbf").fit(X, y).save("model")
    KRRClassifier("rbf").fit(X, y > 9).save("classifier")
    old = Path(__file__).parents[1] / "released/fixtures/67a805d/models/command.zarr"
    for line, message in {
        "model new.csv out.csv --proba": "proba needs a classifier",
        "classifier new.csv out.csv --interval 0.9": "interval needs a regressor",
        "model new.csv out.csv --interval 90": "between 0 and 1",
        "model new.csv out.csv --interval 0": "between 0 and 1",
        "model new.zarr out.csv --interval 0.999": "too high for the 60 rows",
    }.items():
        assert message in krr(f"predict {line}", code=1)
    assert krr("predict", old, "new.zarr", "out.csv", "--std", code=1).endswith("one pass.")
    NEW.dropna().assign(std=1).to_csv("clash.csv")
    assert "named 'std'" in krr("predict model clash.csv out.csv --std --id std", code=1)
    assert not Path("out.csv").exists()


def test_a_job(krr):
    TABLE.to_csv("sales.csv")
    for keys, message in {
        "proba = true": "a classifier",
        "interval = 1": "predict.interval",
    }.items():
        Path("job.toml").write_text(JOB % keys)
        assert message in krr("run job.toml", code=1) and not Path("job.run/model.zarr").exists()
    Path("job.toml").write_text(JOB % "std = true, interval = 0.5")
    krr("run job.toml")
    found = pd.read_csv("out.csv").dropna()
    assert list(found) == ["prediction", "std", "lower", "upper"]
    expected = load("published").predict_interval(NEW[["size"]].dropna(), 0.5)
    np.testing.assert_allclose(found[["lower", "upper"]], expected)


def test_every_lazy_answer_can_become_a_column_of_its_frame(anywhere):
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(200, 2)), columns=["a", "b"])
    model, classifier = (
        KRR("rbf").fit(frame, np.sin(frame.a)),
        KRRClassifier("rbf").fit(frame, frame.a > 0),
    )

    def answers(X):
        return {
            "mean": model.predict(X),
            "std": model.predict(X, return_std=True)[1],
            "low": model.predict_interval(X)[:, 0],
            "label": classifier.predict(X),
            "chance": classifier.predict_proba(X)[:, 1],
        }

    right, lazy = frame.assign(**answers(frame)), dd.from_pandas(frame, 3)
    pd.testing.assert_frame_equal(lazy.assign(**answers(lazy)).compute(), right)

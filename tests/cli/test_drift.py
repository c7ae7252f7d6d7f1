"""What a prediction says of rows that are unlike the training rows, and of the model behind it."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
import zarr

from commands import blank_figures  # noqa: F401
from krr_dask import KRR

MILES = "<miles> =1"


def trips(n=1000, seed=0, month=1):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(
        {
            "at": pd.Timestamp(2024, month, 1)
            + pd.to_timedelta(rng.uniform(0, 27, n), "D").round("s"),
            MILES: rng.lognormal(size=n).round(2),
            "zone": rng.choice(["a", "b", "c"], n),
            "tip": np.where(rng.random(n) < 0.1, np.nan, rng.integers(0, 3, n)),
        }
    )
    return table.assign(minutes=3 * table[MILES] + rng.normal(size=n))


@pytest.fixture(params=["command", "python"])
def predict(krr, request):
    """Predicts a table. Gives the drift by column, and the warnings."""
    training = trips()
    training.loc[0, MILES] = 300  # so that no other unit leaves the range
    if request.param == "python":
        KRR("rbf").fit(training.drop(columns="minutes"), training["minutes"]).save("model")
    else:
        training.to_csv("trips.csv", index=False)
        krr("ingest trips.csv data --target minutes --keep-missing --keep-unseen")
        krr("fit data model --kernel rbf")

    def run(table):
        table.to_csv("new.csv", index=False)
        found = krr("predict model new.csv out.csv").get("drift", [])
        return {own.pop("column"): own for own in found}, [
            line.partition("WARNING ")[2] for line in krr.log.splitlines() if "drifted" in line
        ]

    return run


def test_fair_samples_draw_no_warning(predict):
    for seed, n in enumerate([60, 300, 3000], 1):
        assert predict(trips(n, seed))[1] == []


def test_each_kind_of_drift_is_measured_in_its_column(predict):
    table = trips(2000, 1, month=2)
    table.loc[:399, "zone"], table.loc[:199, MILES], table.loc[:999, "tip"] = "new", np.nan, 9
    drift, warnings = predict(table)
    assert drift["at"]["outside"] == 1 and drift["tip"]["outside"] == 0.5
    assert drift["zone"] == {"outside": 0, "new_levels": 0.2, "new_gaps": 0, "shift": 0}
    assert drift[MILES]["new_gaps"] == 0.1 and drift["tip"]["new_gaps"] == 0
    assert len(warnings) == 4 and "100% of the rows are later than any training" in warnings[0]


def test_another_unit_is_noticed_within_the_range(predict):
    table = trips(3000, 1)
    table[MILES] *= 1.609
    drift, (warning,) = predict(table)
    assert drift[MILES]["outside"] < 0.01 and drift[MILES]["shift"] == pytest.approx(0.19, abs=0.04)
    assert repr(MILES) in warning and "unit" in warning


def test_a_dataset_is_watched_as_its_table_is(krr):
    trips().to_csv("trips.csv", index=False)
    trips(500, 1, month=3).to_csv("new.csv", index=False)
    krr("ingest trips.csv data --target minutes --keep-missing")
    krr("ingest new.csv new --like data")
    krr("fit data model --kernel rbf")
    assert krr("predict model new a.csv")["drift"] == krr("predict model new.csv b.csv")["drift"]


def test_every_format_records_the_model_and_keeps_its_columns(krr):
    krr("ingest sales.csv data --target price --exclude id")
    krr("fit data model --kernel rbf")
    for ending in "csv", "parquet", "zarr", "csv":
        krr(f"predict model sales.csv out.{ending}")
    origins = [
        json.loads(Path("out.csv.origin.json").read_text())["krr_dask_origin"],
        json.loads(pq.read_metadata("out.parquet").metadata[b"krr_dask_origin"]),
        zarr.open_group("out.zarr").attrs["krr_dask_origin"],
    ]
    digest = zarr.open_group("model").attrs["krr_dask_model"]["sha256"]
    assert (
        origins == [{"model": str(Path("model").absolute()), "sha256": digest, "version": None}] * 3
    )
    assert list(pd.read_csv("out.csv")) == list(pd.read_parquet("out.parquet")) == ["prediction"]
    Path("out.csv.origin.json").write_text("mine")
    krr("predict model sales.csv out.csv")
    assert Path("out.csv.origin.json").read_text() == "mine" and "is not recorded" in krr.log

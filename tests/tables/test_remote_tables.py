"""Tables and datasets behind URLs, on servers of the tests' own."""

import gzip
import json
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import s3fs
import xarray
from deltalake import write_deltalake
from table_helpers import contents, run_ingest, save

from commands import blank_figures, sales  # noqa: F401
from krr_dask.tables.read.files import source_fingerprint
from krr_dask.tables.store.predictions import PredictionBatch, write_predictions
from s3_server import s3_server

FILES = {
    "1.csv.gz": gzip.compress(b"x,y\n1.5,2\n"),
    "2.parquet": pd.DataFrame({"y": [4], "x": [3]}).to_parquet(),
}
EXPECTED = {"x": [1.5, 3], "y": [2, 4]}


@pytest.fixture(scope="module")
def s3():
    with s3_server() as (bucket, options):
        yield bucket, options, s3fs.S3FileSystem(**options, use_listings_cache=False)


@pytest.mark.soak
def test_ingest_from_and_to_s3(s3):
    bucket, options, fs = s3
    fs.pipe({f"{bucket}/raw/{name}": content for name, content in FILES.items()})
    store, flags = f"{bucket}/data", ("--target", "y", "--storage-options", json.dumps(options))
    result = run_ingest(f"{bucket}/raw/*", store, *flags)
    assert contents(store, options) == EXPECTED
    assert xarray.open_zarr(store, storage_options=options).y.values.tolist() == [2, 4]
    assert result["source_fingerprint"] == source_fingerprint(f"{bucket}/raw", options)
    assert b"dummy" not in b"".join(fs.cat(fs.find(store)).values()) + json.dumps(result).encode()

    fs.pipe(f"{bucket}/raw/3.csv", b"x,y\n5,6\nfive,7\n")
    with pytest.raises(ValueError, match=r"s3://.*3\.csv, row 3"):
        run_ingest(f"{bucket}/raw", store, *flags)
    assert contents(store, options) == EXPECTED
    run_ingest(f"{bucket}/raw", store, *flags, "--max-dropped", "0.25")
    assert contents(store, options)["y"] == [2, 4, 6]
    assert len(fs.ls(store)) == 4
    with pytest.raises(FileExistsError):
        run_ingest(f"{bucket}/raw", f"{bucket}/raw", *flags)


@pytest.mark.parametrize("ending", ["csv", "parquet", pytest.param("zarr", marks=pytest.mark.soak)])
def test_predictions_on_s3(s3, ending):
    bucket, options, _ = s3
    url = f"{bucket}/out.{ending}"
    for value in (1.5, 2.5):
        write_predictions(url, [PredictionBatch(np.full(2, value))], options)
    read = {"csv": pd.read_csv, "parquet": pd.read_parquet, "zarr": xarray.open_zarr}[ending]
    assert read(url, storage_options=options).prediction.values.tolist() == [2.5, 2.5]


JOB = """
workdir = "{at}/work"
[ingest]
sources = "{at}/sales"
target = "price"
features = ["size", "shop"]
keep_missing = true
[split]
time = {time}
test_fraction = 0.25
[model]
kernel = "rbf"
[publish]
model = "{at}/model"
report = "{at}/report.html"
[predict]
sources = "new.csv"
output = "{at}/scored.parquet"
id = "id"
[storage_options]
"""


@pytest.mark.soak
@pytest.mark.parametrize("form", ["delta", "folders"])
def test_a_scheduled_job_on_s3(s3, krr, form):
    bucket, options, fs = s3
    at, time = f"{bucket}/{form}", '"day"' if form == "delta" else '["year", "month"]'
    keys = "".join(f'{key} = "{value}"\n' for key, value in options.items())
    Path("job.toml").write_text(JOB.format(at=at, time=time) + keys)
    sales(5, seed=9).to_csv("new.csv", index=False)

    def deliver(months, mode):
        days = pd.to_datetime(np.repeat(months, 20))
        table = sales(len(days), seed=len(months)).assign(
            day=days, year=days.year, month=days.month
        )
        if form == "delta":
            write_deltalake("sales", table, mode=mode)
        else:
            table.to_parquet("sales", partition_cols=["year", "month"])
        files = [path for path in Path("sales").rglob("*") if path.is_file()]
        fs.pipe(
            {f"{at}/{path}": path.read_bytes() for path in files if not fs.exists(f"{at}/{path}")}
        )

    def scored():
        return pd.read_parquet(f"{at}/scored.parquet", storage_options=options).prediction.tolist()

    if form == "delta":
        deliver(["2030-01"], "append")
    deliver(["2023-09", "2023-10", "2023-11", "2023-12"], "overwrite")
    first, before = krr("run job.toml"), scored()
    start = "2023-12-01T00:00:00" if form == "delta" else "2023, 12"
    assert first["split"] == {"test_from": start, "train_rows": 60, "test_rows": 20}
    deliver(["2024-01", "2024-02", "2024-03"], "append")
    second = krr("run job.toml")
    assert (second["version"], second["split"]["test_rows"]) == (2, 40) and scored() != before
    assert krr("rollback job.toml")["metrics"] == first["metrics"]
    third = krr("run job.toml")
    assert [name for name, action in third["stages"].items() if action == "done"] == ["predict"]
    assert scored() == before and b"Predicting price" in fs.cat(f"{at}/report.html")
    assert not any(b"dummy-secret" in content for content in fs.cat(fs.find(at)).values())


def test_signed_web_urls_are_read_and_never_shown(tmp_path):
    for name, content in FILES.items():
        save(tmp_path / name, content)
    handler = partial(SimpleHTTPRequestHandler, directory=tmp_path)
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        url = f"http://me:hunter2@127.0.0.1:{server.server_port}/{{}}?signature=hunter2".format
        try:
            result = run_ingest(*map(url, FILES), tmp_path / "s", "--target", "y")
            with pytest.raises(OSError, match=r"absent\.csv") as failure:
                run_ingest(url("absent.csv"), tmp_path / "s", "--target", "y")
        finally:
            server.shutdown()
    assert contents(tmp_path / "s") == EXPECTED
    assert "hunter2" not in f"{failure.value}{result}{(tmp_path / 's/zarr.json').read_text()}"

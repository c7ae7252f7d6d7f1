"""Tables and datasets behind URLs, on servers of the tests' own."""

import gzip
import json
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pandas as pd
import pytest
import s3fs
import xarray
from table_helpers import contents, run_ingest, save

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
    run_ingest(f"{bucket}/raw", store, *flags, "--drop-invalid")
    assert contents(store, options)["y"] == [2, 4, 6]
    assert len(fs.ls(store)) == 4
    with pytest.raises(FileExistsError):
        run_ingest(f"{bucket}/raw", f"{bucket}/raw", *flags)


@pytest.mark.parametrize("ending", ["csv", "parquet", "zarr"])
def test_predictions_on_s3(s3, ending):
    bucket, options, _ = s3
    url = f"{bucket}/out.{ending}"
    for value in (1.5, 2.5):
        write_predictions(url, [PredictionBatch(np.full(2, value))], options)
    read = {"csv": pd.read_csv, "parquet": pd.read_parquet, "zarr": xarray.open_zarr}[ending]
    assert read(url, storage_options=options).prediction.values.tolist() == [2.5, 2.5]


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

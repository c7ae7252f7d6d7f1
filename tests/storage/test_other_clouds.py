"""The real gcsfs and adlfs, before servers that fail. `make soak` installs them."""

import itertools

import numpy as np
import pandas as pd
import pytest
from test_store_faults import USES, X, two_generations, y

from cloud_servers import BUCKET, cloud_server
from clusters import crash
from krr_dask import KRR, config, load
from krr_dask.formats.checkpoint import Checkpoint
from krr_dask.storage import Location
from krr_dask.tables import ReadOptions, ingest, open_dataset
from krr_dask.tables.store.predictions import PredictionBatch, write_predictions
from oracle import check_model, tight

pytestmark = pytest.mark.soak


@pytest.fixture(params=["gs", "az"])
def cloud(request, configure, monkeypatch, caplog):
    """A folder's URL and its server. The clients' own retries are off, or they would hide ours."""
    caplog.set_level("INFO", "krr_dask")
    configure(retry_pauses=(0,) * len(config.retry_pauses()))
    if request.param == "gs":
        # Or gcsfs asks another service what kind of bucket it is.
        monkeypatch.setenv("GCSFS_EXPERIMENTAL_ZB_HNS_SUPPORT", "false")
        monkeypatch.setattr(pytest.importorskip("gcsfs.retry"), "is_retriable", lambda _: False)
    else:
        pytest.importorskip("adlfs")
        policy = "azure.storage.blob._shared.policies.StorageRetryPolicy"
        monkeypatch.setattr(f"{policy}.increment", lambda *_, **__: False)
    with cloud_server(request.param) as server:
        yield f"{request.param}://{BUCKET}/folder", server


@pytest.mark.parametrize("fault", ["429", "500", "502", "503", "cut"])
def test_every_request_is_tried_again(cloud, fault):
    url, server = cloud
    folder, copy = (Location(f"{url}/{name}", server.options) for name in "ab")
    for action, expected in [
        (lambda: (folder / "file").write(b"content"), None),
        ((folder / "file").read, b"content"),
        ((folder / "file").is_file, True),
        ((folder / "absent").exists, False),
        (folder.exists, True),
        (folder.names, ["file"]),
        (folder.files, ["file"]),
        ((folder / "file").files, [""]),
        (lambda: folder.copy_to(copy), None),
    ]:
        for failing in range(3):  # an action may take several requests
            count = itertools.count()
            server.fault = lambda *_, at=failing, count=count: next(count) == at and fault
            assert action() == expected
    failed = []
    server.fault = lambda method, _: (
        method == "DELETE" and not failed and (failed.append(1) or fault)
    )
    folder.remove()
    assert failed and server.files == {"folder/b/file": b"content"}


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_from_a_table_to_predictions_with_a_crash(cloud, caplog, suffix):
    url, server = cloud
    table, options = pd.DataFrame(X).add_prefix("x").assign(y=y), server.options
    source = Location(f"{url}/tables/a.{suffix}", options)
    source.write(lambda file: getattr(table, f"to_{suffix}")(file, index=False))
    faults = itertools.cycle(
        [one for kind in ("500", "503", "cut") for one in [kind] + [None] * 19]
    )
    server.fault = lambda *_: next(faults)
    ingest(f"{url}/tables", f"{url}/data", target="y", options=ReadOptions(storage_options=options))
    dataset = open_dataset(f"{url}/data", options)
    model = KRR(**tight(checkpoint=f"{url}/run", storage_options=options))
    crash(model, dataset.X, dataset.y, 4)
    model.fit(dataset.X, dataset.y).save(f"{url}/model", storage_options=options)
    assert "at step 3." in caplog.text and "damaged" not in caplog.text
    check_model(load(f"{url}/model", storage_options=options), X, y)
    write_predictions(f"{url}/out.csv", [PredictionBatch(y)], options)
    np.testing.assert_allclose(np.array(server.files["folder/out.csv"].split()[1:], float), y)


@pytest.mark.parametrize("failing", ["generation-00000002", "prefix=", "/"])
def test_an_outage_during_a_resume_is_an_error_and_deletes_nothing(cloud, caplog, failing):
    url, server = cloud
    two_generations(Location(url, server.options))
    before = dict(server.files)
    server.fault = lambda _, path: failing in path and "500"
    with pytest.raises(OSError, match=f"{url}.*the store kept failing"):
        Checkpoint(Location(url, server.options), {}).resume()
    assert server.files == before and "damaged" not in caplog.text


@pytest.mark.parametrize("use", USES)
def test_wrong_credentials_and_a_missing_bucket_are_named(cloud, use):
    url, server = cloud
    with pytest.raises(OSError, match="the bucket no-such-bucket does not exist"):
        USES[use](url.replace(BUCKET, "no-such-bucket") + "/a.csv", server.options)
    server.fault = lambda *_: "403"
    with pytest.raises(OSError, match=f"://{BUCKET}/folder.*check the credentials") as failure:
        USES[use](f"{url}/a.csv", server.options)
    assert "c2VjcmV0" not in str(failure.value)


def test_a_data_lake_keeps_no_emptied_folder():
    pytest.importorskip("adlfs")
    url, weights = f"az://{BUCKET}/model", np.arange(len(X)) % 3
    with cloud_server("az", is_data_lake=True) as server:
        for given in (weights, None, weights):
            KRR("rbf").fit(X, y, given).save(url, storage_options=server.options)
            check_model(load(url, storage_options=server.options), X, y, given)
            assert all(any(key.startswith(f"{f}/") for key in server.files) for f in server.folders)

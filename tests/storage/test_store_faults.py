"""A store that fails is tried again or named, and is never taken for damage."""

import errno
import itertools
import os
import sys
import threading

import aiohttp
import botocore.exceptions
import dask
import numpy as np
import pandas as pd
import pytest
from fsspec.implementations.local import LocalFileSystem
from fsspec.implementations.memory import MemoryFileSystem
from s3fs.errors import translate_boto_error

from clusters import crash
from krr_dask import KRR, config, load
from krr_dask.formats.checkpoint import Checkpoint
from krr_dask.solver.state import Progress, Snapshot
from krr_dask.storage import Location, errors, is_transient
from krr_dask.tables import open_dataset, write_dataset
from krr_dask.tables.store.predictions import PredictionBatch, write_predictions
from oracle import check_model, make_data, tight
from s3_server import faulty_proxy, s3_server

X, y = make_data(300)


@pytest.fixture(scope="module")
def server():
    with s3_server() as (bucket, options), faulty_proxy(options) as proxy:
        yield bucket, options, proxy


@pytest.fixture
def s3(server, tmp_path):
    """An empty folder's URL, the options that reach it directly, and the proxy."""
    bucket, options, proxy = server
    proxy.fault = lambda *_: None
    return f"{bucket}/{tmp_path.name}", options, proxy


@pytest.fixture(autouse=True)
def no_pauses(configure, caplog):
    caplog.set_level("INFO", "krr_dask")
    configure(retry_pauses=(0,) * len(config.retry_pauses()))


def from_s3(status, code):
    reply = {"Error": {"Code": code}, "ResponseMetadata": {"HTTPStatusCode": status}}
    return translate_boto_error(botocore.exceptions.ClientError(reply, "GetObject"))


def like(name, **attributes):
    """An error of the same form as one of gcsfs or Azure, which the tests do not install."""
    return type(name, (Exception,), attributes)()


def missing_because(cause):
    error = FileNotFoundError("http://127.0.0.1/a")
    error.__cause__ = cause
    return error


def test_errors_are_told_apart():
    passing = [
        *itertools.starmap(from_s3, [(500, "InternalError"), (503, "SlowDown"), (502, "502")]),
        *itertools.starmap(from_s3, [(400, "RequestTimeout"), (404, "NoSuchUpload")]),
        from_s3(200, "InternalError"),
        aiohttp.ClientPayloadError(),
        aiohttp.ServerDisconnectedError(),
        missing_because(aiohttp.ServerDisconnectedError()),
        OSError(errno.ESTALE, "Stale file handle"),
        *(like("HttpError", code=code) for code in (429, 500, "503")),
        like("HttpResponseError", status_code=503),
        *map(like, ["ChecksumError", "ServiceResponseError", "IncompleteReadError"]),
    ]
    denied = [
        from_s3(403, "InvalidAccessKeyId"),
        from_s3(401, "Unauthorized"),  # s3fs gives EIO for any code that it does not know
        botocore.exceptions.NoCredentialsError(),
        like("HttpError", code=401),
        OSError("Forbidden: b/bucket/o"),
        like("ClientAuthenticationError", status_code=None),
    ]
    others = [from_s3(404, "NoSuchKey"), from_s3(400, "Novel"), OSError(errno.ENOSPC, "Full")]
    assert [error for error in passing + denied + others if is_transient(error)] == passing
    assert [error for error in passing + denied + others if errors.is_denied(error)] == denied


@pytest.mark.parametrize("fault", ["500", "503", "cut"])
def test_every_kind_of_request_is_tried_again(s3, fault):
    url, _, proxy = s3
    file, failed = Location(f"{url}/a/file", proxy.options), []
    folder, copy = (Location(f"{url}/{name}", proxy.options) for name in "ab")
    for method, action, expected in [
        ("PUT", lambda: file.write(b"content"), None),
        ("GET", file.read, b"content"),
        ("HEAD", file.is_file, True),
        ("GET", folder.exists, True),
        ("GET", folder.names, ["file"]),
        ("PUT", lambda: folder.copy_to(copy), None),
        ("DELETE", folder.remove, None),
    ]:
        failed.clear()
        proxy.fault = lambda m, _, at=method: m == at and not failed and (failed.append(m) or fault)
        assert action() == expected and failed
    assert (copy / "file").read() == b"content" and not folder.exists()


@pytest.mark.soak
def test_a_fit_that_crashes_on_a_failing_store_resumes_and_is_saved(s3, caplog):
    url, options, proxy = s3
    faults = itertools.cycle(
        [one for kind in ("500", "503", "cut") for one in [kind] + [None] * 19]
    )
    proxy.fault, flaky = lambda *_: next(faults), {"storage_options": proxy.options}
    dataset = write_dataset(f"{url}/data", [(X, y)], **flaky)
    model = KRR(**tight(checkpoint=f"{url}/run", **flaky))
    crash(model, dataset.X, dataset.y, 4)
    model.fit(dataset.X, dataset.y).save(f"{url}/model", **flaky)
    assert "at step 3." in caplog.text and "damaged" not in caplog.text
    check_model(load(f"{url}/model", **flaky), X, y)
    write_predictions(f"{url}/out.csv", [PredictionBatch(y)], proxy.options)
    np.testing.assert_allclose(pd.read_csv(f"{url}/out.csv", storage_options=options).prediction, y)


def two_generations(folder):
    checkpoint = Checkpoint(folder, {})
    for steps in (1, 2):
        checkpoint.write(Snapshot(y, y), Progress(0, steps=steps))
    return folder.names()


@pytest.mark.parametrize("failing", ["generation-00000002", "list-type", "/"])
def test_an_outage_during_a_resume_is_an_error_and_deletes_nothing(s3, caplog, failing):
    url, options, proxy = s3
    names = two_generations(Location(url, options))
    proxy.fault = lambda _, path: "500" if failing in path else None
    with pytest.raises(OSError, match=f"{url}.*the store kept failing"):
        Checkpoint(Location(url, proxy.options), {}).resume()
    assert Location(url, options).names() == names and "damaged" not in caplog.text


def test_a_checkpoint_that_was_garbled_on_its_way_is_read_again(tmp_path, monkeypatch):
    two_generations(Location(tmp_path))
    read, lost = Location.read, iter([9, 0, 9, 8])
    monkeypatch.setattr(Location, "read", lambda path: read(path)[: -next(lost) or None])
    assert Checkpoint(Location(tmp_path), {}).resume()[1].steps == 2
    with pytest.raises(OSError, match="two different replies"):
        Checkpoint(Location(tmp_path), {}).resume()


USES = {
    "checkpoint": lambda url, options: KRR("rbf", checkpoint=url, storage_options=options).fit(
        X, y
    ),
    "save": lambda url, options: KRR("rbf").fit(X, y).save(url, storage_options=options),
    "load": lambda url, options: load(url, storage_options=options),
    "open": open_dataset,
    "write": lambda url, options: write_dataset(url, [(X, y)], storage_options=options),
    "predict": lambda url, options: write_predictions(url, [PredictionBatch(y)], options),
}


@pytest.mark.parametrize("use", USES)
def test_wrong_credentials_and_a_missing_bucket_fail_at_once_by_name(s3, use):
    url, _, proxy = s3
    requests = []
    proxy.fault = lambda *request: requests.append(request)
    with pytest.raises(OSError, match="the bucket no-such-bucket does not exist"):
        USES[use]("s3://no-such-bucket/a.csv", proxy.options)
    proxy.fault = lambda *request: requests.append(request) or "403"
    with pytest.raises(OSError, match=f"{url}.*check the credentials") as failure:
        USES[use](f"{url}/a.csv", proxy.options)
    assert len(requests) == len(set(requests)) and "dummy" not in str(failure.value)


def test_an_empty_bucket_is_not_a_missing_one(monkeypatch):
    def as_older_s3fs(path):
        raise FileNotFoundError(path)

    with s3_server() as (bucket, options):
        file = Location(f"{bucket}/file", options)
        monkeypatch.setattr(file.fs, "info", as_older_s3fs)
        assert not file.exists()


def test_credentials_need_no_right_to_the_whole_bucket(s3):
    url, _, proxy = s3
    proxy.fault = lambda method, _: "403" if method == "HEAD" else None
    folder = Location(url, proxy.options | {"skip_instance_cache": True})
    assert not folder.exists() and not folder.is_file()


def test_an_outage_is_not_taken_for_a_damaged_model_or_dataset(s3):
    url, options, proxy = s3
    dataset = write_dataset(f"{url}/data", [(X, y)], storage_options=proxy.options)
    KRR("rbf").fit(X, y).save(f"{url}/model", storage_options=options)
    reload = lambda: load(f"{url}/model", storage_options=proxy.options)  # noqa: E731
    with dask.config.set({"krr-dask.model-size": 0}):
        model = reload()
    for failing in ("/c/", "zarr.json"):
        proxy.fault = lambda _, path, failing=failing: "503" if failing in path else None
        reopen = lambda: open_dataset(f"{url}/data", proxy.options)  # noqa: E731
        use_dataset = dataset.X.compute if failing == "/c/" else reopen
        for use in (reload, lambda: model.predict(X), use_dataset):
            with pytest.raises(OSError, match="the store kept failing") as failure:
                use()
            assert "damaged" not in str(failure.value)


def test_a_folder_is_copied_many_files_at_a_time(s3):
    url, _, proxy = s3
    root, together = Location(url, proxy.options), threading.Barrier(4, timeout=30)
    for name in "abcd":
        (root / "from" / name).write(b"")
    proxy.fault = lambda method, _: together.wait() if method == "PUT" else None
    (root / "from").copy_to(root / "to")
    assert (root / "to").names() == [*"abcd"]


def test_a_draft_that_cannot_be_listed_in_full_is_not_deleted(tmp_path, monkeypatch, caplog):
    ls = LocalFileSystem.ls

    def failing(fs, path, **options):
        if "staging" in path and path.endswith("X/c"):
            raise OSError(errno.EMFILE, os.strerror(errno.EMFILE))
        return ls(fs, path, **options)

    monkeypatch.setattr(LocalFileSystem, "ls", failing)
    np.testing.assert_array_equal(write_dataset(tmp_path, [(X, y)]).X, X)
    assert "xarray may not open it" in caplog.text


@pytest.mark.parametrize("protocol", ["memory", "abfs"])
def test_a_write_that_fails_keeps_the_old_file_where_closing_would_commit(monkeypatch, protocol):
    """adlfs commits an open file when it is closed, even after an error, and so does this."""
    fs, path = MemoryFileSystem(), f"/{protocol}/file"
    monkeypatch.setattr("fsspec.core.url_to_fs", lambda *_, **__: (fs, path))
    monkeypatch.setattr("fsspec.registry", {protocol: MemoryFileSystem})
    file = Location(f"{protocol}:/{path}")
    file.write(b"old")
    with pytest.raises(ZeroDivisionError), file.writing() as new:
        new.write(b"half")
        new.write(1 / 0)
    assert file.read() == b"old" and fs.ls(f"/{protocol}", detail=False) == [path]


@pytest.mark.parametrize(
    ("protocol", "module", "extra"),
    [("s3", "s3fs", "s3"), ("gs", "gcsfs", "gcs"), ("abfss", "adlfs", "azure")],
)
def test_a_missing_file_system_names_the_install_command(monkeypatch, protocol, module, extra):
    monkeypatch.setitem(sys.modules, module, None)
    monkeypatch.setattr("fsspec.registry", {})
    monkeypatch.delattr("fsspec.core.url_to_fs")
    with pytest.raises(ImportError, match=rf"pip install '\.\[{extra}\]'"):
        Location(f"{protocol}://bucket/a")

"""The dataset store keeps its values, and never passes off a broken one as whole."""

import json
import multiprocessing
import os
import pickle
import signal

import numpy as np
import pytest
import xarray
import zarr
from table_helpers import save

from krr_dask.tables import open_dataset, write_dataset
from krr_dask.tables.read.files import source_fingerprint

X = np.random.default_rng(0).normal(size=(25, 3))
y = np.arange(25.0)


def write(store, X=X, y=y, pieces=4, **keywords):
    batches = zip(np.array_split(X, pieces), np.array_split(y, pieces), strict=True)
    return write_dataset(store, batches, chunk_rows=10, **keywords)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("features", "targets"),
    [(X, y), (X.astype(np.float32), y), (np.eye(25, 3), np.arange(50).reshape(25, 2) + 2**60)],
)
def test_values_and_types_survive_also_in_xarray(tmp_path, features, targets):
    dataset = write(tmp_path / "s", features, targets, pieces=30, feature_names=["a", "é", "=c"])
    assert dataset.X.chunks == ((10, 10, 5), (3,))
    opened = xarray.open_zarr(tmp_path / "s")
    assert opened.X.dims == ("sample", "feature")
    assert list(opened.feature.values) == dataset.feature_names == ["a", "é", "=c"]
    for source in (pickle.loads(pickle.dumps(dataset)), opened):
        np.testing.assert_array_equal(np.asarray(source.X), features, strict=True)
        np.testing.assert_array_equal(np.asarray(source.y), targets, strict=True)


def test_fingerprint_follows_the_content_only(tmp_path):
    first = write(tmp_path / "a").fingerprint
    assert write(tmp_path / "b", pieces=7, provenance={"by": "b"}).fingerprint == first
    assert write(tmp_path / "b", y=np.nextafter(y, 99)).fingerprint != first
    assert write(tmp_path / "b", feature_names=["a", "b", "c"]).fingerprint != first


def test_source_fingerprint_follows_edits_and_new_files(tmp_path):
    file = save(tmp_path / "a.csv", "x\n1\n")
    before = source_fingerprint(tmp_path)
    assert source_fingerprint(tmp_path) == before
    os.utime(file, (1, 1))
    touched = source_fingerprint(tmp_path)
    save(tmp_path / "b.csv", "x\n1\n")
    assert len({before, touched, source_fingerprint(tmp_path)}) == 3


@pytest.mark.parametrize("features", [X, np.zeros((25, 3))], ids=["plain", "compressed"])
@pytest.mark.parametrize("damage", ["remove", "cut", "flip"])
def test_a_damaged_chunk_is_an_error(tmp_path, features, damage):
    dataset = write(tmp_path, features)
    chunk = tmp_path / "X/c/1/0"
    content = chunk.read_bytes()
    chunk.unlink()
    if damage != "remove":
        chunk.write_bytes(
            content[:-8] if damage == "cut" else bytes([content[0] ^ 1]) + content[1:]
        )
    with pytest.raises(OSError, match="rows 10 to 19 of X"):
        dataset.X.compute()


def test_arrays_of_a_replaced_dataset_refuse_the_new_values(tmp_path):
    old = write(tmp_path)
    write(tmp_path, X + 1)
    with pytest.raises(OSError, match="replaced"):
        old.X.compute()


@pytest.mark.parametrize(
    ("second", "message"),
    [
        ((X * [1, np.nan, 1], y), "X is NaN or infinite at row 25, column 1"),
        ((X[:, :2], y), "does not fit"),
        ((X, y), "does not fit the float32"),
        ((X, y[1:]), "shape"),
    ],
)
def test_a_failed_write_keeps_the_earlier_dataset(tmp_path, second, message):
    fingerprint = write(tmp_path).fingerprint
    first = (X, y.astype(np.float32))
    with pytest.raises(ValueError, match=message):
        write_dataset(tmp_path, [first, second], chunk_rows=10)
    assert open_dataset(tmp_path).fingerprint == fingerprint
    assert sorted(os.listdir(tmp_path)) == ["X", "feature", "y", "zarr.json"]


def write_until_killed(store, *others):
    """Die in the middle of writing every one of the stores."""

    def batches():
        yield X + 1, y
        if others:
            write_until_killed(*others)
        os.kill(os.getpid(), signal.SIGKILL)

    write_dataset(store, batches(), chunk_rows=2)


def test_a_killed_write_leaves_nothing_that_looks_finished(tmp_path):
    stores = replaced, new = tmp_path / "replaced", tmp_path / "new"
    write(replaced)
    process = multiprocessing.get_context("spawn").Process(target=write_until_killed, args=stores)
    process.start()
    process.join()
    assert process.exitcode == -signal.SIGKILL
    np.testing.assert_array_equal(open_dataset(replaced).X, X)
    with pytest.raises(ValueError, match="unfinished"):
        open_dataset(new)
    for store in stores:
        np.testing.assert_array_equal(write(store, X + 2).X, X + 2)
        assert len(os.listdir(store)) == 4


def test_the_earlier_of_two_writers_gives_way(tmp_path):
    def batches():
        yield X[:1], y[:1]
        write(tmp_path, X + 1)
        yield X, y

    with pytest.raises((ValueError, OSError), match="Another process"):
        write_dataset(tmp_path, batches())
    np.testing.assert_array_equal(open_dataset(tmp_path).X, X + 1)


def test_only_its_own_files_are_replaced(tmp_path):
    notes = save(tmp_path / "folder/notes.txt", "mine")
    zarr.save_group(tmp_path / "group", X=X, y=y)
    for store in (notes, notes.parent, tmp_path / "group"):
        with pytest.raises(FileExistsError, match="not a krr-dask dataset"):
            write(store)
    write(tmp_path / "own")
    added = save(tmp_path / "own/notes.txt", "mine")
    write(tmp_path / "own")
    assert notes.read_text() == added.read_text() == "mine"


def test_what_is_no_dataset_says_so(tmp_path):
    with pytest.raises(FileNotFoundError, match="no dataset at"):
        open_dataset(tmp_path / "typo")
    assert not (tmp_path / "typo").exists()
    write(tmp_path)
    root = json.loads((tmp_path / "zarr.json").read_text())
    root["attributes"]["krr_dask"]["version"] = 99
    save(tmp_path / "zarr.json", json.dumps(root))
    with pytest.raises(ValueError, match=r"format 99.*Upgrade"):
        open_dataset(tmp_path)


@pytest.mark.parametrize(
    "layout", [{"zarr_format": 2}, {"zarr_format": 3}, {"zarr_format": 3, "shards": (20, 4)}]
)
def test_a_plain_group_opens_but_a_missing_chunk_is_not_zeros(tmp_path, layout):
    group = zarr.create_group(tmp_path, zarr_format=layout["zarr_format"])
    array = group.create_array("X", data=X, chunks=(10, 2), shards=layout.get("shards"))
    group.create_array("y", data=y, chunks=(7,))
    dataset = open_dataset(tmp_path)
    assert (dataset.X.chunks[0], dataset.fingerprint) == (dataset.y.chunks[0], None)
    np.testing.assert_array_equal(dataset.X, X)
    (tmp_path / "X" / array.metadata.encode_chunk_key((1, 0))).unlink()
    with pytest.raises(OSError, match=r"is missing.*write_empty_chunks"):
        dataset.X.compute()
    assert open_dataset(tmp_path, allow_missing_chunks=True).X.compute().min() < 0

"""Writing to file systems that have real folders, that lock open files, or that are full."""

import errno
import os
import re
import signal
import tempfile
from contextlib import contextmanager

import fsspec
import numpy as np
import psutil
import pytest

from krr_dask import KRR, load
from krr_dask.storage import Location
from krr_dask.tables import open_dataset, write_dataset
from krr_dask.tables.store.predictions import PredictionBatch, write_predictions
from oracle import check_model, make_data, tight

X, y = make_data(200)
WEIGHTS = np.arange(len(X)) % 3


def empty_folders(root):
    return [path for path in root.rglob("*") if path.is_dir() and not any(path.iterdir())]


@pytest.mark.parametrize("layer", ["dir", "simplecache"])
def test_folders_are_made_and_removed(tmp_path, layer):
    url = f"{layer}::file://{tmp_path}/new/deep"
    write_dataset(f"{url}/data", [(X, y)])
    data = open_dataset(f"{url}/data")
    for weights in (WEIGHTS, None, WEIGHTS):
        KRR("rbf").fit(data.X, data.y, weights).save(f"{url}/model")
        check_model(load(f"{url}/model"), X, y, weights)
    check_model(KRR(**tight(checkpoint=f"{url}/run")).fit(X, y), X, y)
    assert any((tmp_path / "new/deep/run").iterdir()) and empty_folders(tmp_path) == []


def test_an_emptied_folder_is_in_nobodys_way(tmp_path):
    KRR("rbf").fit(X, y).save(tmp_path)
    (tmp_path / "sample_weight/c/0").mkdir(parents=True)
    KRR("rbf").fit(X, y, WEIGHTS).save(tmp_path)
    check_model(load(tmp_path), X, y, WEIGHTS)


def test_an_upload_opens_no_file_that_is_open_already(monkeypatch):
    """Windows would refuse to."""
    memory = type(fsspec.filesystem("memory"))
    put_file = memory.put_file

    def put_closed_file(self, local, remote):
        assert os.path.realpath(local) not in {file.path for file in psutil.Process().open_files()}
        put_file(self, local, remote)

    monkeypatch.setattr(memory, "put_file", put_closed_file)
    place = Location("memory://uploads/file")
    place.write(b"content")
    assert place.read() == b"content"


@contextmanager
def room_for(size):
    """Larger files fail as on a full disk: in the middle of a write, and with no name."""
    resource = pytest.importorskip("resource")
    assert signal.getsignal(signal.SIGXFSZ) == signal.SIG_IGN
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


WRITERS = {
    "model": lambda path: KRR("rbf").fit(X, y).save(path),
    "data": lambda path: write_dataset(path, [(X, y)]),
    "run": lambda path: KRR(**tight(checkpoint=path)).fit(X, y),
    "out.csv": lambda path: write_predictions(path, [PredictionBatch(y)]),
    "out.parquet": lambda path: write_predictions(path, [PredictionBatch(y)]),
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_full_disk_names_the_file(tmp_path, name):
    WRITERS[name](str(tmp_path / f"warm-{name}"))  # Python and Numba write files of their own
    path = str(tmp_path / name)
    with pytest.raises(OSError, match=re.escape(path)) as failure, room_for(1500):
        WRITERS[name](path)
    assert failure.value.errno == errno.EFBIG


def test_a_full_temporary_folder_is_named():
    with pytest.raises(OSError, match=re.escape(tempfile.gettempdir())), room_for(1500):
        Location("memory://uploads/large").write(bytes(2000))

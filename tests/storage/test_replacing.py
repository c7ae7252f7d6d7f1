"""Whichever write fails, or is the last before a kill, the old thing or the new one is left."""

import errno
import itertools
import json
import os
import shutil
import threading
from contextlib import contextmanager, suppress
from functools import cache

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

from krr_dask import KRR, load
from krr_dask.formats.checkpoint import Checkpoint
from krr_dask.solver.state import Progress, Snapshot, SweepPlace
from krr_dask.storage import Location, zarr_internals
from krr_dask.tables import open_dataset, write_dataset
from krr_dask.tables.store.predictions import PredictionBatch, write_predictions

OLD, NEW = np.arange(4.0), -np.arange(1.0, 7.0)


@cache
def model(*values):
    return KRR("rbf").fit(np.c_[list(values)], values)


def read_model(path):
    loaded = load(path)
    values = OLD if len(loaded.dual_coef_) == len(OLD) else NEW
    np.testing.assert_allclose(loaded.predict([[0.5]]), model(*values).predict([[0.5]]))
    return values


def read_dataset(path):
    dataset = open_dataset(path)
    np.testing.assert_array_equal(dataset.X[:, 0], dataset.y)
    return dataset.y.compute()


def read_prediction_store(path):
    folder = json.loads((path / "zarr.json").read_text())["attributes"]["krr_dask"]["arrays_in"]
    assert not folder or not xr.open_zarr(path).variables
    return xr.open_zarr(path / folder, chunks=None).prediction.values


def write_checkpoint(path, values):
    checkpoint = Checkpoint(Location(path), {})
    checkpoint.resume()
    checkpoint.write(Snapshot(values, values, SweepPlace(), None), Progress(seed=0))


def predictions(path, values):
    write_predictions(path, [PredictionBatch(values)])


KINDS = {
    "model": (lambda path, values: model(*values).save(path), read_model),
    "dataset": (lambda path, v: write_dataset(path, [(np.c_[v], v)], chunk_rows=4), read_dataset),
    "checkpoint": (write_checkpoint, lambda path: Checkpoint(Location(path), {}).resume()[0].u),
    "predictions.zarr": (predictions, read_prediction_store),
    "predictions.csv": (predictions, lambda path: pd.read_csv(path).prediction),
    "predictions.parquet": (predictions, lambda path: pd.read_parquet(path).prediction),
}


@contextmanager
def failing(first, fault):
    """Fail the given change to the disk. After a "kill", no clean-up can change anything."""
    count, lock, failed = itertools.count(), threading.Lock(), []

    def guard(change):
        def guarded(*arguments, **options):
            if change.__name__ == "remove" and not os.path.exists(arguments[0]):
                return change(*arguments, **options)
            with lock:
                number = next(count)
                if number < first or (number > first and fault != "kill"):
                    return change(*arguments, **options)
                failed.append(number)
                if fault == "lost reply":
                    change(*arguments, **options)
                raise OSError(errno.ENOSPC, "No space left on device")

        return guarded

    with pytest.MonkeyPatch.context() as patch:
        for name in ("replace", "link", "remove", "unlink") if fault == "kill" else ["replace"]:
            patch.setattr(os, name, guard(getattr(os, name)))
        yield failed


SLOW_KINDS = "dataset", "predictions.zarr"


@pytest.mark.parametrize("fault", ["kill", pytest.param("lost reply", marks=pytest.mark.soak)])
@pytest.mark.parametrize(
    "kind",
    [pytest.param(kind, marks=[pytest.mark.soak] if kind in SLOW_KINDS else []) for kind in KINDS],
)
def test_a_fault_at_any_write_leaves_the_old_or_the_new(tmp_path, monkeypatch, kind, fault):
    monkeypatch.setattr(os, "fsync", lambda _: None)
    write, read = KINDS[kind]
    (tmp_path / "old").mkdir()
    write(tmp_path / "old" / kind, OLD)
    seen = set()
    for first in itertools.count():
        path = shutil.copytree(tmp_path / "old", tmp_path / str(first)) / kind
        with failing(first, fault) as failed, suppress(OSError):
            write(path, NEW)
            seen.add(("reported", first))
        found = list(read(path))
        assert found == list(NEW) or (found == list(OLD) and ("reported", first) not in seen)
        seen.add(len(found))
        if not failed:
            break
        if first % 6 == 0:  # what is left never stands in the way of the next write
            write(path, OLD)
            assert list(read(path)) == list(OLD)
            if path.is_dir() and kind != "checkpoint":
                assert sorted(os.listdir(path)) == sorted(os.listdir(tmp_path / "old" / kind))
    assert len(NEW) in seen and (len(OLD) in seen or fault != "kill")


def test_zarr_still_has_the_insides_that_we_use(tmp_path):
    """If this fails after an upgrade of Zarr, mend krr_dask/storage/zarr_internals.py."""
    root = Location(tmp_path)
    array = zarr_internals.open_group(root, "a").create_array(
        "a", shape=(2**40,), chunks=(2,), shards=(4,), dtype=float
    )
    array[:6] = NEW
    zarr_internals.with_length(array, 12).update_attributes({"note": 1})
    stored = zarr_internals.open_array(root / "a")
    zarr_internals.forget_attributes(stored)
    assert stored.shape == (12,) and not stored.attrs and list(stored[2:6]) == list(NEW[2:])
    assert zarr.open_array(tmp_path / "a").attrs["note"] == 1
    with pytest.raises(zarr_internals.MissingChunkError, match="a/c/2"):
        zarr_internals.open_group(root, strict=True)["a"][:]

import json
import pickle
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

from krr_dask import KRR, ASkotch, load, storage
from krr_dask.data.chunks import Chunk, Piece
from krr_dask.estimators.fitted import model_of
from krr_dask.model.model import Model
from krr_dask.model.submodel import Submodel
from krr_dask.parts.expansion import Expansion
from oracle import check_model, make_data, tight, to_zarr
from s3_server import s3_server

X, y = make_data(300, targets=2)
FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.fixture(autouse=True)
def several_chunks(configure):
    configure(batch_size=8 * 3 * 128)


@pytest.fixture
def saved(tmp_path):
    KRR(**tight()).fit(X, y).save(tmp_path / "model")
    return tmp_path / "model"


def files(folder):
    return sorted(path for path in Path(folder).rglob("*") if path.is_file())


def test_a_saved_model_needs_nothing_else(anywhere, tmp_path):
    parameters = tight(
        solver=ASkotch(150, "full"), bandwidth=np.array([1, 2, 3.0]), max_passes=np.inf
    )
    model = KRR("matern32", **parameters).fit(*to_zarr(tmp_path / "data", X, y, rows=70))
    model.save(tmp_path / "model")
    shutil.rmtree(tmp_path / "data")
    loaded = load((tmp_path / "model").rename(tmp_path / "moved"))
    check_model(loaded, X, y)
    assert repr(loaded) == repr(model)
    for name in (name for name in vars(model) if name.endswith("_")):
        np.testing.assert_equal(getattr(loaded, name), getattr(model, name))
    check_model(pickle.loads(pickle.dumps(loaded)), X, y)


@pytest.mark.filterwarnings("error")
def test_xarray_opens_it(tmp_path):
    model = KRR("rbf").fit(pd.DataFrame(X, columns=["a", "b", "c"]), y)
    model.save(tmp_path / "model")
    dataset = xr.open_zarr(tmp_path / "model")
    assert dataset.X.dims == ("sample", "feature") and dataset.X.feature_names == ["a", "b", "c"]
    np.testing.assert_array_equal(dataset.X, X)
    np.testing.assert_array_equal(dataset.dual_coef, model.dual_coef_)


def test_a_model_without_its_chunks_still_shows_its_attributes(saved):
    shutil.rmtree(saved / "X" / "c")
    shutil.rmtree(saved / "dual_coef" / "c")
    assert load(saved).n_features_in_ == 3


@pytest.mark.parametrize("damage", ["delete", "truncate", "empty", "flip"])
def test_damage_to_any_file_is_named_or_harmless(saved, damage):
    def answers():
        model = load(saved)
        return model.predict(X), model_of(model).submodels[0].calibration.read()

    expected = answers()
    assert len(files(saved)) == 13
    for path in files(saved):
        content = path.read_bytes()
        middle = len(content) // 2
        flipped = content[:middle] + bytes([content[middle] ^ 1]) + content[middle + 1 :]
        path.unlink()
        if damage != "delete":
            path.write_bytes({"truncate": content[:middle], "empty": b"", "flip": flipped}[damage])
        try:
            np.testing.assert_equal(answers(), expected)
        except (ValueError, FileNotFoundError) as error:
            assert str(path) in str(error)
        path.write_bytes(content)


def test_a_loaded_model_can_be_saved_over_itself(saved):
    model = load(saved)
    model.save(saved)
    check_model(model, X, y)
    check_model(load(saved), X, y)


def test_a_small_loaded_model_needs_its_store_no_more(anywhere, saved, tmp_path):
    right = load(saved).predict_interval(X)
    served = load(saved)
    shutil.rmtree(saved)
    check_model(served, X, y)
    np.testing.assert_allclose(served.predict_interval(X), right)
    served.save(tmp_path / "again")
    check_model(load(tmp_path / "again"), X, y)


def check_that_a_large_model_outlives_a_save(url, options=None):
    def load_it():
        return load(url, storage_options=options)

    first, second = KRR(**tight()).fit(X, y), KRR(**tight()).fit(X[:100], -y[:100])
    first.save(url, storage_options=options)
    served, unused, right = load_it(), load_it(), load_it().predict_interval(X)
    second.save(url, storage_options=options)
    check_model(served, X, y)
    np.testing.assert_allclose(served.predict_interval(X), right)
    check_model(load_it(), X[:100], -y[:100])
    second.save(url, storage_options=options)
    with pytest.raises(ValueError, match="saved over more than once"):
        unused.predict(X)


@pytest.fixture
def all_are_large(configure):
    configure(model_size=0)


def test_a_large_loaded_model_outlives_the_next_save(all_are_large, tmp_path):
    check_that_a_large_model_outlives_a_save(tmp_path / "model")
    assert xr.open_zarr(tmp_path / "model").X.shape == (100, 3)


@pytest.mark.soak
def test_a_large_loaded_model_outlives_the_next_save_on_s3(all_are_large):
    with s3_server() as (bucket, options):
        check_that_a_large_model_outlives_a_save(f"{bucket}/model", options)


def test_a_large_models_cells_outlive_the_next_save(all_are_large, tmp_path):
    shutil.copytree(FIXTURES / "model-v4", tmp_path / "model")
    served, queries = load(tmp_path / "model"), np.random.default_rng(0).uniform(size=(50, 2))
    KRR("rbf").fit(X, y).save(tmp_path / "model")
    right = load(FIXTURES / "model-v4").predict(queries)
    np.testing.assert_array_equal(served.predict(queries), right)


def test_saving_over_anything_else_is_refused(tmp_path):
    model = KRR("rbf").fit(X, y)
    (tmp_path / "notes").mkdir()
    (tmp_path / "notes" / "todo.txt").write_text("keep")
    zarr.open_group(tmp_path / "group", mode="w").create_array("X", data=X)
    before = {path: path.read_bytes() for path in files(tmp_path)}
    for name in ("notes", "notes/todo.txt", "group", "group/X"):
        with pytest.raises(FileExistsError, match="not a model"):
            model.save(tmp_path / name)
    with pytest.raises(FileNotFoundError, match="no saved model"):
        load(tmp_path / "typo")
    assert {path: path.read_bytes() for path in files(tmp_path)} == before


def test_a_newer_format_gets_a_clear_message(saved):
    metadata = json.loads((saved / "zarr.json").read_text())
    metadata["attributes"]["krr_dask_model"]["format_version"] = 99
    (saved / "zarr.json").write_text(json.dumps(metadata))
    with pytest.raises(ValueError, match=r"format version 99.*Upgrade"):
        load(saved)


def version_1_data():
    """Exact in binary, so that it hashes alike everywhere."""
    rows = np.arange(60)
    return np.c_[rows % 7, rows * 11 % 13] / 4, (rows * rows % 17) / 8


def version_1_model(**parameters):
    return KRR("matern52", 1.0, 0.1, solver=ASkotch(20), random_state=0, **parameters)


def test_a_version_1_model_opens():
    model = load(FIXTURES / "model-v1")
    assert model.get_params()["solver__block_size"] == 20 and model.converged_
    check_model(model, *version_1_data())


def test_a_version_1_checkpoint_with_its_optional_members_retraces(tmp_path):
    folder = shutil.copytree(FIXTURES / "checkpoint-v1-with-memory", tmp_path / "checkpoint")
    model = version_1_model(tol=1e-9, max_passes=500, precision="float64")
    undisturbed = model.fit(*version_1_data()).history_
    model.set_params(checkpoint=folder, random_state=1).fit(*version_1_data())
    residuals = [
        [entry["residual"] for entry in each[:6]] for each in (model.history_, undisturbed)
    ]
    np.testing.assert_allclose(*residuals, rtol=1e-6)
    check_model(model, *version_1_data())


def test_a_version_1_checkpoint_resumes(tmp_path):
    folder = shutil.copytree(FIXTURES / "checkpoint-v1", tmp_path / "checkpoint")
    model = version_1_model(tol=1e-9, max_passes=500, checkpoint=folder).set_params(random_state=1)
    model.fit(*version_1_data())
    assert model.history_[0]["residual"] == json.loads((FIXTURES / "first-sweep.json").read_text())
    check_model(model, *version_1_data())


@pytest.mark.parametrize("change", ["edit", "swap rows", "lose a chunk"])
def test_a_changed_store_behind_an_unsaved_model_is_an_error(anywhere, tmp_path, change):
    model = KRR("rbf").fit(*to_zarr(tmp_path, X, y))
    stored = zarr.open_array(tmp_path / "X")
    if change == "edit":
        stored[150, 1] = np.nextafter(X[150, 1], 9)
    elif change == "swap rows":
        stored[150:152] = X[[151, 150]]
    else:
        (tmp_path / "X/c/1/0").unlink()
    for use in (
        lambda: model.predict(X),
        lambda: model.save(tmp_path / "m"),
        lambda: pickle.dumps(model),
    ):
        with pytest.raises(ValueError, match="Rows 100 to 199 of X have changed"):
            use()


def test_pickling_a_large_model_points_to_save():
    model, many = KRR("rbf").fit(X, y), np.broadcast_to(X[:1], (2**25, 3))
    rows = Piece.holding("X", 0, many)
    model._model = Model([Submodel([Expansion(model.kernel_, [Chunk(rows, rows)])])])
    with pytest.raises(pickle.PicklingError, match=r"model\.save\(url\)"):
        pickle.dumps(model)


@pytest.mark.parametrize("failures", [2, 99])
def test_transient_store_errors_are_retried_with_a_bound(tmp_path, configure, failures):
    configure(retry_pauses=(0, 0, 0))
    attempts = []

    def flaky(block):
        attempts.append(1)
        if len(attempts) <= failures:
            raise ConnectionResetError
        return block

    lazy = to_zarr(tmp_path, X, y, rows=300)[0].map_blocks(flaky, meta=X[:0])
    if failures == 2:
        check_model(KRR("rbf").fit(lazy, y), X, y)
    else:
        with pytest.raises(ConnectionResetError):
            KRR("rbf").fit(lazy, y)
        assert len(attempts) == 4


PREDICT_ELSEWHERE = """
import json, sys, numpy, krr_dask
model = krr_dask.load(sys.argv[1], storage_options=json.loads(sys.argv[2]))
print(json.dumps(model.predict(numpy.eye(3)).tolist()))
"""


@pytest.mark.soak
def test_from_s3_to_s3_and_no_credential_is_kept(client, caplog):
    import fsspec

    with s3_server() as (bucket, options), caplog.at_level("DEBUG", "krr_dask"):
        stored = to_zarr(f"{bucket}/data", X, y, storage_options=options)
        model = KRR(**tight(checkpoint=f"{bucket}/run", storage_options=options, max_passes=3))
        with pytest.warns(UserWarning, match="max_passes"):
            model.fit(*stored).save(f"{bucket}/model", storage_options=options)
        model.set_params(max_passes=100).fit(*stored).save(
            f"{bucket}/model", storage_options=options
        )
        command = [sys.executable, "-c", PREDICT_ELSEWHERE, f"{bucket}/model", json.dumps(options)]
        predicted = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
        fs = fsspec.filesystem("s3", use_listings_cache=False, **options)
        kept = [*fs.cat(fs.find(bucket)).values(), pickle.dumps(model)]
        kept += [text.encode() for text in (caplog.text, repr(model), model._repr_html_())]
    assert "Resuming" in caplog.text
    np.testing.assert_allclose(predicted, KRR(**tight()).fit(X, y).predict(np.eye(3)), atol=1e-7)
    assert not any(options["secret"].encode() in content for content in kept)


def test_credentials_in_a_url_are_neither_printed_nor_pickled():
    from sklearn.base import clone
    from sklearn.pipeline import make_pipeline

    url = "s3://me:hunter2@bucket/run?token=hunter2"
    model = clone(KRR("rbf", checkpoint=url, storage_options={"secret": "hunter2"}))
    assert model.checkpoint == url and model.storage_options == {"secret": "hunter2"}
    assert "hunter2" not in repr(make_pipeline(model)) and b"hunter2" not in pickle.dumps(model)


@pytest.mark.parametrize("query", ["hunter2", "a=hunter2&b", "it's-hunter2", "a?hunter2"])
def test_no_query_is_printed_whatever_its_form(query):
    url = f"https://host.invalid/a.csv?{query}"
    assert storage.redact(f"url='{url}', or {url} failed") == (
        "url='https://host.invalid/a.csv', or https://host.invalid/a.csv failed"
    )
    model = KRR("rbf", checkpoint=url)
    assert "hunter2" not in repr(model) and b"hunter2" not in pickle.dumps(model)
    with pytest.raises(FileNotFoundError, match="memory://absent") as error:
        storage.Location(f"memory://absent?{query}").read()
    assert "hunter2" not in str(error.value)

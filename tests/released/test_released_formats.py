"""The models, pickles and datasets that every release wrote still work."""

import pickle

import numpy as np
import pandas as pd
import pytest
from released_files import (
    assert_close,
    assert_holds,
    columns_of,
    command,
    features,
    keep_the_learned_factor,
    outputs,
    uncertainty,
)
from released_rows import problem
from releases import THIRD, Release, each, european_options, summed_kernel
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

import krr_dask
from krr_dask import KRR, ASkotch, Kernel, load
from krr_dask.tables import Dataset, ReadOptions, ingest, open_dataset

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")

ROUNDING, REFITTED = 1e-9, 1e-6
CALIBRATED = 1e-3  # of the largest value. An optimizer calibrates.
MAPPED = 1e-5  # of a feature's largest value, which is rounded to float32


def sources_where(is_wanted):
    """Parametrizes a test by every form of each model of which this is true."""

    def sources(release):
        return [s for s in release.sources() if is_wanted(release.models[s.partition(".")[0]])]

    return each(sources)


def pickles_of(kind):
    """Parametrizes a test by the files of this kind of object."""

    def files(release):
        is_kept = kind in ("unfitted", "encoding", *release.objects)
        return [f"{kind}.{pickler}" for pickler in release.picklers if is_kept]

    return each(files)


def check(model, release, name):
    released, stored = release.recorded("models")[name], release.models[name]
    _, queries = release.problem(stored.rows)
    assert type(model) is getattr(krr_dask, released["class"])
    assert_holds(model.get_params(deep=False), released["parameters"], "parameters")
    assert_close(outputs(model, queries), released["outputs"], stored.rounding)
    if "uncertainty" in released:
        assert_close(uncertainty(model, queries), released["uncertainty"], CALIBRATED)
    if stored.has_features:
        for found, expected in zip(features(model, queries), released["features"], strict=True):
            assert list(found) == list(expected)
            assert_close(found, expected, MAPPED)
    for attribute, value in released["attributes"].items():
        tolerance = 1e-12 if attribute == "kernel_" else 0  # format 1 holds its reciprocals
        assert_holds(getattr(model, attribute), value, attribute, tolerance)
    assert isinstance(model.dual_coef_, np.ndarray)


@each(Release.sources)
def test_a_model_is_as_recorded_and_can_be_pickled_and_cloned(tmp_path, release, name):
    model, name = release.opened(name, tmp_path)
    check(pickle.loads(pickle.dumps(model)), release, name)
    check(model, release, name)
    if "uncertainty" in release.recorded("models")[name]:  # now it is calibrated
        check(pickle.loads(pickle.dumps(model)), release, name)

    released, twin = release.recorded("models")[name], clone(model)
    assert repr(model).startswith(released["class"])
    assert_holds(twin.get_params(deep=False), released["parameters"])
    with pytest.raises(NotFittedError):
        twin.predict(release.problem(release.models[name].rows)[1])


@each(lambda release: release.saved_again)
def test_a_model_can_be_saved_again(tmp_path, release, name):
    """Over the one that the release saved."""
    model, name = release.opened(name, tmp_path)
    path = tmp_path / f"{name}.zarr"
    if not path.exists():
        release.copied(f"models/{name}.zarr", tmp_path)
    model.save(path)
    check(load(path), release, name)


@sources_where(lambda model: model.is_exact)
def test_an_exact_model_can_be_refitted(tmp_path, release, name):
    model, name = release.opened(name, tmp_path)
    arguments, queries = release.problem(release.models[name].rows)
    given, released = model.get_params(deep=False), release.recorded("models")[name]["outputs"]
    # From zero, a few steps on five rows each would come nowhere near the solution.
    model.set_params(warm_start=True, solver=ASkotch(5), tol=1e-3, max_passes=3)
    assert_holds(outputs(model.fit(*arguments), queries), released, name, 1e-3)
    model.set_params(**given | {"solver": None})
    assert_holds(outputs(model.fit(*arguments), queries), released, name, REFITTED)


@each(lambda release: release.warm_starts)
def test_a_model_is_a_warm_start(tmp_path, release, name):
    model, name = release.opened(name, tmp_path)
    arguments, queries = release.problem(release.models[name].rows)
    given = {"kernel": model.kernel_, "alpha": 0.5, "tol": 1e-9, "max_passes": 100}
    right = KRR(**given).fit(*arguments).predict(queries)
    model.set_params(**given, warm_start=True).fit(*arguments)
    np.testing.assert_allclose(model.predict(queries), right, atol=1e-5)


@pytest.mark.parametrize(
    "source",
    ["auto.zarr", "auto-classifier.calibrated.pickle", "time.pickle", "separate.zarr", "grid.zarr"],
)
def test_a_warm_start_keeps_what_was_learned(tmp_path, source, monkeypatch):
    """Learning afresh, with this seed or by a later method, could find another kernel."""
    model, name = THIRD.opened(source, tmp_path)
    stored, released = THIRD.models[name], THIRD.recorded("models")[name]
    arguments, queries = problem(stored.rows)
    keep_the_learned_factor(monkeypatch)
    model.set_params(warm_start=True, random_state=1).fit(*arguments, **stored.options)
    assert_holds(model.alpha_, released["attributes"]["alpha_"], "alpha_", 1e-12)
    assert_close(outputs(model, queries), released["outputs"], stored.rounding)


@pytest.mark.parametrize("name", ["auto", "frame"])
def test_a_model_of_a_frame_is_explained_and_has_slopes_by_its_raw_columns(tmp_path, name):
    model, _ = THIRD.opened(f"{name}.zarr", tmp_path)
    _, queries = problem(THIRD.models[name].rows)
    rows = queries[:2]
    parts = model.explain(rows)
    assert list(parts) == list(model.feature_names_in_)
    released = THIRD.recorded("models")[name]["outputs"]["predict"][:2]
    np.testing.assert_allclose(parts.sum(axis=1) + parts.attrs["constant"], released, rtol=1e-4)

    above, below = (model.predict(rows.assign(size=rows["size"] + step)) for step in (1e-3, -1e-3))
    slopes = pd.DataFrame(model.predict_gradient(rows), columns=model.feature_names_in_)
    np.testing.assert_allclose(slopes["size"], (above - below) / 2e-3, rtol=0.02)
    assert slopes["shop"].isna().all()


@sources_where(lambda model: model.flags)
def test_a_model_keeps_its_table_encoding(tmp_path, release, name):
    model, name = release.opened(name, tmp_path)
    path, output = tmp_path / f"{name}.zarr", tmp_path / "out.csv"
    if not path.exists():
        model.save(path)
    command("predict", path, release.copied(f"tables/{release.new_table}", tmp_path), output)
    expected = {"prediction": release.recorded("models")[name]["table"]}
    assert_close(columns_of(output), expected, release.models[name].rounding)


@pickles_of("unfitted")
def test_an_unfitted_estimator_with_a_solver(release, name):
    model, released = release.unpickled(name), release.recorded("others")["unfitted"]
    assert type(model.solver) is ASkotch
    for twin in (model, clone(model), pickle.loads(pickle.dumps(model))):
        assert_holds(twin.get_params(deep=False), released["parameters"])
    arguments, queries = problem(release.unfitted.rows)
    assert_holds(outputs(model.fit(*arguments), queries), released["outputs"], tolerance=REFITTED)


@pickles_of("pipeline")
def test_a_pipeline(tmp_path, release, name):
    pipeline, released = release.unpickled(name), release.recorded("others")["pipeline"]
    arguments, queries = problem("plain")
    for attribute, value in released["attributes"].items():
        assert_holds(getattr(pipeline[-1], attribute), value, attribute)
    for twin in (pipeline, pickle.loads(pickle.dumps(pipeline))):
        assert_holds(outputs(twin, queries), released["outputs"], tolerance=ROUNDING)

    pipeline[-1].save(tmp_path / "last.zarr")
    found = outputs(load(tmp_path / "last.zarr"), pipeline[0].transform(queries))
    assert_holds(found, released["outputs"], tolerance=ROUNDING)
    for twin in (clone(pipeline), pipeline.set_params(krr__warm_start=True)):
        found = outputs(twin.fit(*arguments), queries)
        assert_holds(found, released["outputs"], tolerance=REFITTED)


@pickles_of("summed-kernel")
def test_a_pickled_kernel(release, name):
    kernel = release.unpickled(name)
    assert type(kernel) is Kernel and kernel == summed_kernel()


@pickles_of("named-kernel")
def test_a_pickled_kernel_knows_its_features(release, name):
    """It was made for the features c, a and b."""
    fitted = KRR(release.unpickled(name), alpha=0.1).fit(*problem("named")[0])
    metric = np.diag([1 / 2, 1 / 4, 1.0]).tolist()
    assert_holds(fitted.kernel_, [{"name": "matern52", "weight": 1.0, "metric": metric}])


@pickles_of("read-options")
def test_read_options(tmp_path, release, name):
    options, released = release.unpickled(name), release.recorded("others")["read-options"]
    assert_holds({field: getattr(options, field) for field in released}, released)
    assert options == ReadOptions(**released | {"missing": tuple(released["missing"])})
    assert options == release.objects["read-options"]() == pickle.loads(pickle.dumps(options))
    if options == european_options():
        (tmp_path / "rows.csv").write_bytes("größe;y\n1,5;2\n?;3\n2,5;4\n".encode("cp1252"))
        store = tmp_path / "rows.zarr"
        ingest(tmp_path / "rows.csv", store, target="y", options=options)
        dataset = open_dataset(store)
        assert dataset.feature_names == ["größe", "größe.missing"]
        assert dataset.X.compute().tolist() == [[1.5, 0], [2, 1], [2.5, 0]]


@each(lambda release: release.datasets)
def test_a_dataset_and_its_encoding(tmp_path, release, name):
    store, released = release.copied(f"{name}.zarr", tmp_path), release.recorded("datasets")[name]
    dataset = open_dataset(store)
    assert isinstance(dataset, Dataset)
    for field in ("feature_names", "target_name", "classes", "fingerprint", "provenance"):
        assert_holds(getattr(dataset, field), released[field], field)
    assert dataset.X.compute().tolist() == released["X"]
    assert dataset.y.compute().tolist() == released["y"]

    new_table = release.copied(f"tables/{release.new_table}", tmp_path)
    command("ingest", new_table, tmp_path / "new.zarr", "--like", store)
    assert open_dataset(tmp_path / "new.zarr").X.compute().tolist() == released["new X"]


@pickles_of("encoding")
def test_a_pickled_encoding_makes_the_same_dataset_again(tmp_path, release, name):
    encoding, first = release.unpickled(name), next(iter(release.datasets))
    stored = open_dataset(release.copied(f"{first}.zarr", tmp_path))
    assert encoding == stored.encoding == pickle.loads(pickle.dumps(encoding))
    table = release.copied(f"tables/{release.table}", tmp_path)
    ingest(table, tmp_path / "again.zarr", encoding=encoding)
    again, released = open_dataset(tmp_path / "again.zarr"), release.recorded("datasets")[first]
    assert again.X.compute().tolist() == released["X"]
    assert again.fingerprint == released["fingerprint"]

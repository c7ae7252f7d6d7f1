"""The models, pickles, checkpoints and datasets that release 7235d80 wrote still work."""

import io
import pickle
import zipfile

import joblib
import numpy as np
import pytest
from files_7235d80 import (
    DATASETS,
    FIXTURES,
    MODELS,
    WITH_SUBSETS,
    as_json,
    columns_of,
    copied,
    interrupted,
    parameters_of,
    problem,
    recorded,
    summed_kernel,
    terms,
    uncertainty,
)
from released_files import assert_holds, command, outputs
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

import krr_dask
from krr_dask import KRR, Kernel, load
from krr_dask.tables import ReadOptions, ingest, open_dataset

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")

RELEASED, CHECKPOINTS, TABLES = map(recorded, ("models", "checkpoints", "datasets"))
# Pickled once uncertainty had been asked for, and dumped by joblib after `load`.
TWICE = ["learned", "learned-classifier", "own-kernel"]
SOURCES = [f"{name}.{form}" for name in MODELS for form in ("zarr", "pickle")]
SOURCES += [f"{name}.{form}" for name in TWICE for form in ("calibrated.pickle", "joblib")]
# Of the largest value. Neighbours are solved for in float32, and an optimizer calibrates.
ROUNDING, FROM_NEIGHBOURS, CALIBRATED = 1e-8, 1e-4, 1e-3


def unpickled(name):
    with zipfile.ZipFile(FIXTURES / "pickles.zip") as archive:
        content = io.BytesIO(archive.read(name))
    return (joblib if name.endswith(".joblib") else pickle).load(content)


def opened(source, folder):
    """The estimator in a saved model or a pickle, and the name that it is recorded under."""
    name, _, form = source.partition(".")
    return load(copied(f"models/{source}", folder)) if form == "zarr" else unpickled(source), name


def assert_close(found, expected, share):
    for key, values in expected.items():
        is_numeric = np.array(values).dtype.kind == "f"
        assert_holds(found[key], values, key, share * np.abs(values).max() if is_numeric else 0)


def check(model, name):
    released, queries = RELEASED[name], problem(MODELS[name][0])[1]
    assert type(model) is getattr(krr_dask, released["class"])
    assert_holds(parameters_of(model), released["parameters"], "parameters")
    has_neighbours = name.startswith(("neighbours", "own-kernel"))
    share = FROM_NEIGHBOURS if has_neighbours else ROUNDING
    assert_close(outputs(model, queries), released["outputs"], share)
    assert_close(uncertainty(model, queries), released["uncertainty"], CALIBRATED)
    for attribute, value in released["attributes"].items():
        assert_holds(as_json(getattr(model, attribute)), value, attribute, 1e-12)


@pytest.mark.parametrize("source", SOURCES)
def test_a_model_is_as_recorded_and_can_be_pickled_again(tmp_path, source):
    model, name = opened(source, tmp_path)
    check(model, name)
    check(pickle.loads(pickle.dumps(model)), name)
    assert repr(model).startswith(RELEASED[name]["class"])
    assert_holds(parameters_of(clone(model)), RELEASED[name]["parameters"])


@pytest.mark.parametrize("source", [*(f"{name}.pickle" for name in MODELS), "own-kernel.zarr"])
def test_a_model_can_be_saved_again(tmp_path, source):
    """Over the one that the release saved."""
    path = copied(f"models/{source.partition('.')[0]}.zarr", tmp_path)
    model, name = opened(source, tmp_path)
    model.save(path)
    check(load(path), name)


@pytest.mark.parametrize("source", ["learned.zarr", "subset.pickle", "own-kernel.pickle"])
def test_a_model_is_a_warm_start(tmp_path, source):
    model, name = opened(source, tmp_path)
    arguments, queries = problem(MODELS[name][0])
    given = {"kernel": model.kernel_, "alpha": 0.5, "tol": 1e-9, "max_passes": 100}
    right = KRR(**given).fit(*arguments).predict(queries)
    model.set_params(**given, warm_start=True).fit(*arguments)
    np.testing.assert_allclose(model.predict(queries), right, atol=1e-5)


@pytest.mark.parametrize("name", ["command", "command-classifier"])
def test_a_pickled_model_keeps_its_table_encoding(tmp_path, name):
    path, output = tmp_path / "model.zarr", tmp_path / "out.csv"
    unpickled(f"{name}.pickle").save(path)
    command("predict", path, copied("tables/new.csv", tmp_path), output)
    results = recorded("results")
    (line,) = [line for line in results if line.startswith(f"predict {name}.zarr")]
    expected = results[line]["predictions"]["prediction"]
    assert_holds(columns_of(output)["prediction"], expected, name, 1e-6)


def test_pickled_kernels():
    kernel, named = unpickled("summed-kernel.pickle"), unpickled("named-kernel.pickle")
    assert type(kernel) is Kernel and kernel == summed_kernel()
    # It was made for the features c, a and b.
    fitted = KRR(named, alpha=0.1).fit(*problem("named")[0]).kernel_
    assert_holds(terms(fitted), terms(Kernel("matern52", [2.0, 4.0, 1.0])))


def test_an_unfitted_estimator_with_a_kernel():
    model, released = unpickled("unfitted.pickle"), recorded("exact-fits")["sum"]
    assert_holds(parameters_of(model), released["parameters"])
    arguments, queries = problem("two targets")
    assert_holds(outputs(model.fit(*arguments), queries), released["outputs"], tolerance=1e-5)


def test_read_options():
    options, released = unpickled("read-options.pickle"), recorded("others")["read-options"]
    assert_holds({field: getattr(options, field) for field in released}, released)
    assert options == ReadOptions(delimiter=",", no_header=True)


@pytest.mark.parametrize("name", DATASETS)
def test_a_dataset_and_its_encoding_of_version_2(tmp_path, name):
    store, released = copied(f"{name}.zarr", tmp_path), TABLES[name]
    dataset = open_dataset(store)
    for field in ("feature_names", "target_name", "classes", "fingerprint", "provenance"):
        assert_holds(getattr(dataset, field), released[field], field)
    assert dataset.X.compute().tolist() == released["X"]
    assert dataset.y.compute().tolist() == released["y"]
    command("ingest", copied("tables/new.csv", tmp_path), tmp_path / "new.zarr", "--like", store)
    assert open_dataset(tmp_path / "new.zarr").X.compute().tolist() == released["new X"]


def test_a_pickled_encoding_makes_the_same_dataset_again(tmp_path):
    encoding = unpickled("encoding.pickle")
    assert encoding == open_dataset(copied("orders.zarr", tmp_path)).encoding
    ingest(copied("tables/orders.csv", tmp_path), tmp_path / "again.zarr", encoding=encoding)
    assert open_dataset(tmp_path / "again.zarr").fingerprint == TABLES["orders"]["fingerprint"]


def resuming(name, folder, **changes):
    """With its new seed, a fresh fit would learn another kernel and take other steps."""
    checkpoint = copied(f"checkpoints/{name}", folder)
    return interrupted(name, checkpoint=checkpoint, random_state=1, **changes)


def check_resumed(model, name, *attributes):
    for attribute in ("kernel_", "alpha_", *attributes):
        expected = CHECKPOINTS[name][attribute]
        assert_holds(as_json(getattr(model, attribute)), expected, attribute, 1e-9)


def test_a_learned_fits_checkpoint_holds_its_steps_and_resumes_to_the_solution(tmp_path):
    model, (arguments, queries) = resuming("learned", tmp_path), problem("plain")
    with pytest.warns(ConvergenceWarning):  # its budget is spent, so this takes no step
        model.fit(*arguments)
    check_resumed(model, "learned", "n_iter_", "dual_coef_")
    model.set_params(solver=None, max_passes=100).fit(*arguments)
    released = CHECKPOINTS["learned"]
    earlier = released["history_"][:-1]  # the last entry goes on counting
    assert_holds(model.history_[: len(earlier)], earlier, "history_")
    assert_holds(model.predict(queries), released["finished"], tolerance=1e-5)


@pytest.mark.parametrize("name", WITH_SUBSETS)
def test_a_checkpoints_subsets_are_not_solved_again(tmp_path, name):
    """This budget could not pay for one pass over the subset that the release solved."""
    solved, (arguments, _) = CHECKPOINTS[name]["n_rows_solved_"], problem("many")
    model = resuming(name, tmp_path, max_passes=0.9 * (solved / len(arguments[0])) ** 2)
    with pytest.warns(ConvergenceWarning):
        model.fit(*arguments)
    check_resumed(model, name)
    assert model.n_rows_solved_ >= solved and model.score(*arguments) > 0.8


@pytest.mark.soak
@pytest.mark.parametrize("name", WITH_SUBSETS)
def test_a_checkpoint_with_subsets_resumes_to_the_solution(tmp_path, name):
    arguments, queries = problem("many")
    model = resuming(name, tmp_path, max_passes=100, tol=1e-6).fit(*arguments)
    check_resumed(model, name)
    assert model.n_rows_solved_ == len(arguments[0])
    assert_holds(model.predict(queries), CHECKPOINTS[name]["finished"], tolerance=1e-4)


@pytest.mark.parametrize("name", WITH_SUBSETS)
def test_a_checkpoint_with_subsets_is_refused_to_other_rows_and_left_intact(tmp_path, name):
    model, ((X, y), _) = resuming(name, tmp_path), problem("many")
    before = set(tmp_path.rglob("*"))
    with pytest.raises(ValueError, match="checkpoint"):
        model.fit(X, -y)
    assert set(tmp_path.rglob("*")) == before

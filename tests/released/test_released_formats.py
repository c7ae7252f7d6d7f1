"""The models, pickles, checkpoints and datasets that release 0.1.0 wrote still work."""

import io
import pickle

import joblib
import numpy as np
import pandas as pd
import pytest
from released_files import (
    BY_COMMAND,
    FITTED,
    FIXTURES,
    INTERRUPTED,
    assert_holds,
    command,
    copied,
    interrupted,
    outputs,
    problem,
    recorded,
)
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning, NotFittedError

import krr_dask
from krr_dask import ASkotch, load
from krr_dask.tables import Dataset, ReadOptions, ingest, open_dataset

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")

MODELS, CHECKPOINTS, DATASETS = map(recorded, ("models", "checkpoints", "datasets"))
SAVED = [*FITTED, *BY_COMMAND]
PICKLED = [f"fitted-{name}" for name in FITTED] + [f"loaded-{name}" for name in SAVED]
PICKLERS = ["pickle", "joblib"]
ROUNDING, REFITTED = 1e-9, 1e-6
either_pickler = pytest.mark.parametrize("pickler", PICKLERS)


def unpickled(name, pickler):
    content = io.BytesIO((FIXTURES / f"pickles/{name}.{pickler}").read_bytes())
    return (pickle if pickler == "pickle" else joblib).load(content)


def opened(source, folder):
    """The estimator in a saved model or a pickle, and the name that it is recorded under."""
    name, form = source.split(".")
    if form == "zarr":
        return load(copied(f"models/{source}", folder)), name
    return unpickled(name, form), name.partition("-")[2]


def check_outputs(model, name, tolerance):
    assert_holds(outputs(model, problem(name)[1]), MODELS[name]["outputs"], name, tolerance)


def check(model, name):
    released = MODELS[name]
    assert type(model) is getattr(krr_dask, released["class"])
    assert_holds(model.get_params(deep=False), released["parameters"], "parameters")
    check_outputs(model, name, ROUNDING)
    for attribute, value in released["attributes"].items():
        assert_holds(getattr(model, attribute), value, attribute)
    assert isinstance(model.dual_coef_, np.ndarray)


SOURCES = [f"{name}.zarr" for name in SAVED] + [f"{n}.{p}" for n in PICKLED for p in PICKLERS]


@pytest.mark.parametrize("source", SOURCES)
def test_a_model_is_as_recorded_and_can_be_pickled_again(tmp_path, source):
    model, name = opened(source, tmp_path)
    check(pickle.loads(pickle.dumps(model)), name)
    check(model, name)
    assert repr(model).startswith(MODELS[name]["class"])


# Saving is slow, so each kind is saved from one form.
@pytest.mark.parametrize(
    "source",
    [
        "krr.zarr",
        "command.zarr",
        "fitted-weighted.pickle",
        "fitted-classifier.joblib",
        "loaded-binary.joblib",
        "loaded-cv.pickle",
    ],
)
def test_a_model_can_be_saved_again(tmp_path, source):
    """A saved model is written over itself."""
    model, name = opened(source, tmp_path)
    model.save(tmp_path / f"{name}.zarr")
    check(load(tmp_path / f"{name}.zarr"), name)


@pytest.mark.parametrize("source", SOURCES)
def test_a_model_can_be_cloned_and_refitted(tmp_path, source):
    model, name = opened(source, tmp_path)
    arguments, queries = problem(name)
    twin = clone(model)
    assert_holds(twin.get_params(deep=False), MODELS[name]["parameters"])
    with pytest.raises(NotFittedError):
        twin.predict(queries)
    # From zero, a few steps on five rows each would come nowhere near the solution.
    model.set_params(warm_start=True, solver=ASkotch(5), tol=1e-3, max_passes=3)
    check_outputs(model.fit(*arguments), name, 1e-3)
    model.set_params(**twin.get_params(deep=False) | {"solver": None})
    check_outputs(model.fit(*arguments), name, REFITTED)


@pytest.mark.parametrize(
    "source",
    [
        "command.zarr",
        "command-classifier.zarr",
        "loaded-command.pickle",
        "loaded-command-classifier.joblib",
    ],
)
def test_a_model_keeps_its_table_encoding(tmp_path, source):
    model, name = opened(source, tmp_path)
    path, output = tmp_path / f"{name}.zarr", tmp_path / "predictions.csv"
    if not path.exists():
        model.save(path)
    command("predict", path, copied("sales.csv", tmp_path), output)
    assert_holds(pd.read_csv(output)["prediction"].tolist(), MODELS[name]["table"], name, ROUNDING)


@either_pickler
def test_an_unfitted_estimator_with_a_solver(pickler):
    model, released = unpickled("unfitted", pickler), MODELS["unfitted"]
    assert type(model.solver) is ASkotch
    for twin in (model, clone(model), pickle.loads(pickle.dumps(model))):
        assert_holds(twin.get_params(deep=False), released["parameters"])
    check_outputs(model.fit(*problem("unfitted")[0]), "unfitted", REFITTED)


@either_pickler
def test_a_pipeline(tmp_path, pickler):
    pipeline, (arguments, queries) = unpickled("pipeline", pickler), problem("pipeline")
    for attribute, value in MODELS["pipeline"]["attributes"].items():
        assert_holds(getattr(pipeline[-1], attribute), value, attribute)
    check_outputs(pipeline, "pipeline", ROUNDING)
    check_outputs(pickle.loads(pickle.dumps(pipeline)), "pipeline", ROUNDING)
    pipeline[-1].save(tmp_path / "last.zarr")
    found = outputs(load(tmp_path / "last.zarr"), pipeline[0].transform(queries))
    assert_holds(found, MODELS["pipeline"]["outputs"], tolerance=ROUNDING)
    check_outputs(clone(pipeline).fit(*arguments), "pipeline", REFITTED)
    check_outputs(pipeline.set_params(krr__warm_start=True).fit(*arguments), "pipeline", REFITTED)


@either_pickler
def test_read_options(tmp_path, pickler):
    options, released = unpickled("read-options", pickler), MODELS["read-options"]
    assert_holds({field: getattr(options, field) for field in released}, released)
    assert options == ReadOptions(**released | {"missing": ("?",)})
    assert pickle.loads(pickle.dumps(options)) == options
    (tmp_path / "rows.csv").write_bytes("größe;y\n1,5;2\n?;3\n2,5;4\n".encode("cp1252"))
    store = tmp_path / "rows.zarr"
    ingest(tmp_path / "rows.csv", store, target="y", drop_invalid=True, options=options)
    dataset = open_dataset(store)
    assert dataset.feature_names == ["größe"] and dataset.X.compute().tolist() == [[1.5], [2.5]]


@pytest.mark.parametrize(("name", "store"), BY_COMMAND.items())
def test_a_dataset(tmp_path, name, store):
    dataset, ((X, y), _) = open_dataset(copied(store, tmp_path)), problem(name)
    assert isinstance(dataset, Dataset)
    assert_holds({field: getattr(dataset, field) for field in DATASETS[store]}, DATASETS[store])
    np.testing.assert_array_equal(dataset.X.compute(), X)
    codes = dataset.y.compute()
    np.testing.assert_array_equal(np.take(dataset.classes, codes) if dataset.classes else codes, y)


def test_an_encoding_makes_the_same_dataset_again(tmp_path):
    stored = open_dataset(copied("prices.zarr", tmp_path)).encoding
    encoding, twin = (unpickled("encoding", pickler) for pickler in PICKLERS)
    assert encoding == twin == stored == pickle.loads(pickle.dumps(encoding))
    ingest(copied("sales.csv", tmp_path), tmp_path / "again.zarr", encoding=encoding)
    again = open_dataset(tmp_path / "again.zarr")
    np.testing.assert_array_equal(again.X.compute(), problem("command")[0][0])
    assert again.fingerprint == DATASETS["prices.zarr"]["fingerprint"]


@pytest.mark.parametrize("name", INTERRUPTED)
def test_a_checkpoint_holds_its_steps(tmp_path, name):
    """Its budget is spent, so this fit takes no step. With its new seed, a fresh one differs."""
    model = interrupted(name, checkpoint=copied(f"checkpoints/{name}", tmp_path), random_state=1)
    with pytest.warns(ConvergenceWarning):
        model.fit(*problem(name)[0])
    for attribute in ("n_iter_", "dual_coef_", "alpha_", "bandwidth_"):
        expected = CHECKPOINTS[name]["attributes"][attribute]
        assert_holds(getattr(model, attribute), expected, attribute, ROUNDING)


@pytest.mark.parametrize("name", INTERRUPTED)
def test_a_checkpoint_resumes_to_the_solution(tmp_path, name):
    folder, released = copied(f"checkpoints/{name}", tmp_path), CHECKPOINTS[name]
    arguments, queries = problem(name)
    model = interrupted(name, checkpoint=folder, max_passes=5, random_state=1)
    with pytest.warns(ConvergenceWarning):
        model.fit(*arguments)
    assert model.n_iter_ > released["attributes"]["n_iter_"]
    # One block finishes it quickly.
    model.set_params(solver=None, max_passes=100).fit(*arguments)
    earlier = released["attributes"]["history_"]
    assert_holds(model.history_[: len(earlier)], earlier, "history_")
    assert_holds(outputs(model, queries), released["finished"], tolerance=REFITTED)


def test_a_checkpoints_search_is_not_repeated(tmp_path):
    """Another seed holds out other rows, so a new search would give other scores."""
    released, arguments = CHECKPOINTS["cv"]["attributes"]["cv_results_"], problem("cv")[0]
    model = interrupted("cv", random_state=1, solver=None, tol=1e-3, max_passes=100)
    assert model.fit(*arguments).cv_results_["mean_test_score"][0] != pytest.approx(
        released["mean_test_score"][0]
    )
    model.set_params(checkpoint=copied("checkpoints/cv", tmp_path))
    assert_holds(model.fit(*arguments).cv_results_, released)

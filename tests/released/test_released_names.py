"""The public names of release 0.1.0 stay, and every call that worked means the same."""

import importlib
from operator import attrgetter

import pytest
from matplotlib.figure import Figure
from released_files import FITTED, assert_holds, copied, parameters, problem, recorded

import krr_dask
import krr_dask.datasets
import krr_dask.tables

SIGNATURES = recorded("signatures")


@pytest.mark.parametrize(("module", "names"), recorded("names").items())
def test_the_names_are_exported(module, names):
    assert set(names) <= set(importlib.import_module(module).__all__)


@pytest.mark.parametrize("name", SIGNATURES)
def test_the_parameters_keep_their_positions_kinds_and_defaults(name):
    found, released = parameters(attrgetter(name)(krr_dask)), SIGNATURES[name]
    by_position = [p for p in released if p[1].startswith("POSITIONAL")]
    assert found[: len(by_position)] == by_position
    assert [p for p in released if p not in found] == []
    added = [p for p in found if p not in released and not p[1].startswith("VAR")]
    assert [p for p in added if p[2] is None] == [], "a new parameter needs a default"


def test_the_papers_solver():
    expected = {"block_size": 0.01, "rank": 100, "sampling": "uniform", "acceleration": "nesterov"}
    assert_holds(krr_dask.ASkotch.paper(), expected | {"damping": "damped", "sketch": "gaussian"})


@pytest.mark.parametrize("name", FITTED)
def test_a_new_fit_has_the_attributes(name):
    released = recorded("models")[name]
    given = released["parameters"] | {"solver": None}
    model = getattr(krr_dask, released["class"])(**given).fit(*problem(name)[0])
    for attribute, value in released["attributes"].items():
        found = getattr(model, attribute)
        if attribute == "history_":
            assert set(value[-1]) <= set(found[-1])
        elif attribute == "cv_results_":
            assert set(value) <= set(found)
        elif attribute not in ("n_iter_", "n_passes_"):  # a better solver may change these
            assert_holds(found, value, attribute, 1e-6)


def test_the_display_has_its_attributes():
    (X, y), _ = problem("krr")
    model, ax = krr_dask.KRR().fit(X, y, X_val=X, y_val=y), Figure().subplots()
    display = krr_dask.ConvergenceDisplay.from_estimator(model, ax=ax)
    assert display.ax_ is ax and display.figure_ is ax.figure
    assert list(display.line_.get_ydata()) == [entry["residual"] for entry in model.history_]
    scores = [entry["validation_score"] for entry in model.history_]
    assert list(display.score_ax_.lines[0].get_ydata()) == scores


def test_a_table_finds_and_reads_columns(tmp_path):
    (table,) = krr_dask.tables.open_tables(copied("sales.csv", tmp_path))
    assert isinstance(table, krr_dask.tables.Table) and table.find("cost", "PRICE") == "price"
    (batch,) = table.read({"price": "number"}, verbatim=["id"])
    assert batch.values["price"].tolist() == problem("command")[0][1].tolist()
    assert batch.valid.all() and not batch.invalid and batch.verbatim["id"][1].as_py() == "00001"

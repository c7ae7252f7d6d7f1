"""The public names of every release stay, and every call that worked means the same."""

import importlib
from operator import attrgetter

import dask.array as da
import numpy as np
import pytest
from matplotlib.figure import Figure
from released_files import assert_holds, outputs, parameters, plain
from released_rows import problem
from releases import FIRST, SECOND, THIRD, each, since, summed_kernel
from sklearn.callback import FitCallback

import krr_dask
import krr_dask.datasets
import krr_dask.tables
from krr_dask import KRR, Kernel, KRRClassifier, kernel_product

# Each has its upgrade step in the changelog.
CHANGED_DEFAULTS = {
    "tables.ingest": {"keep_missing": "None", "keep_unseen": "None"},
    "KRR": {"kernel": "'auto'"},
    "KRRClassifier": {"kernel": "'auto'"},
}


@each(lambda release: release.recorded("names"))
def test_the_names_are_exported(release, name):
    assert set(release.recorded("names")[name]) <= set(importlib.import_module(name).__all__)


@each(lambda release: release.recorded("signatures"))
def test_the_parameters_keep_their_positions_kinds_and_defaults(release, name):
    found, released = parameters(attrgetter(name)(krr_dask)), release.recorded("signatures")[name]
    changed = CHANGED_DEFAULTS.get(name, {})
    released = [[key, kind, changed.get(key, default)] for key, kind, default in released]
    by_position = [p for p in released if p[1].startswith("POSITIONAL")]
    assert found[: len(by_position)] == by_position
    assert [p for p in released if p not in found] == []
    added = [p for p in found if p not in released and not p[1].startswith("VAR")]
    assert [p for p in added if p[2] is None] == [], "a new parameter needs a default"


def test_the_papers_solver():
    expected = {"block_size": 0.01, "rank": 100, "sampling": "uniform", "acceleration": "nesterov"}
    assert_holds(krr_dask.ASkotch.paper(), expected | {"damping": "damped", "sketch": "gaussian"})


def check_new_fit(model, queries, released):
    assert_holds(outputs(model, queries), released["outputs"], tolerance=1e-5)
    for attribute, value in released["attributes"].items():
        found = getattr(model, attribute)
        if attribute == "history_":
            assert set(value[-1]) <= set(found[-1])
        elif attribute == "cv_results_":
            assert set(value) <= set(found)
        elif attribute == "feature_importances_":  # they come from random pairs of rows
            assert len(found) == len(value) and sum(found) == pytest.approx(1)
        elif attribute in ("dual_coef_", "residual_"):
            assert_holds(found, value, attribute, 1e-6)
        elif attribute not in ("n_iter_", "n_passes_"):  # a better solver may change these
            assert_holds(found, value, attribute, 1e-9)


@each(lambda release: [name for name, m in release.models.items() if m.is_exact and m.estimator])
def test_a_new_fit_with_a_stored_models_parameters_has_its_attributes(release, name):
    released = release.recorded("models")[name]
    arguments, queries = problem(release.models[name].rows)
    given = released["parameters"] | {"solver": None}
    check_new_fit(getattr(krr_dask, released["class"])(**given).fit(*arguments), queries, released)


@each(lambda release: release.exact_fits)
def test_an_exact_fit_with_a_given_kernel_predicts_the_same(release, name):
    fit = release.exact_fits[name]
    arguments, queries = problem(fit.rows)
    if fit.rows == "text frame":
        # A time is read on the training clock now. This one was read on its own, an hour past UTC.
        queries = queries.replace("2025-03-09 23:30:00+01:00", "2025-03-09 23:30:00-04:00")
    check_new_fit(fit.estimator().fit(*arguments), queries, release.recorded("exact-fits")[name])


def missing_attributes(model, release, name):
    released = release.recorded("models")[name]["attributes"]
    return [attribute for attribute in released if not hasattr(model, attribute)]


@since(SECOND)
def test_a_learned_fit_can_be_used_as_the_guide_does(release):
    (X, y, weights), queries = problem("named")
    model = KRR("learned", tol=1e-9, random_state=0).fit(X, y, weights)
    assert missing_attributes(model, release, "learned") == []
    assert isinstance(model.kernel_, Kernel) and model.n_rows_solved_ == len(X)
    assert {*X.columns} <= {*str(model.kernel_).split()}
    assert model.feature_importances_.shape == (3,)
    again = KRR(model.kernel_, alpha=model.alpha_, tol=1e-9).fit(X[["c", "a", "b"]], y, weights)
    np.testing.assert_allclose(again.predict(queries), model.predict(queries), atol=1e-5)
    model.set_params(kernel=model.kernel_, alpha=2 * model.alpha_, warm_start=True)
    assert model.fit(X, y).converged_


@pytest.mark.parametrize(("release", "kernel"), [(SECOND, "learned"), (THIRD, "auto")], ids=str)
def test_a_new_classifier_has_the_attributes_and_probabilities(release, kernel):
    arguments, queries = problem("labelled")
    model = KRRClassifier(kernel, random_state=0).fit(*arguments)
    assert missing_attributes(model, release, f"{kernel}-classifier") == []
    probabilities = model.predict_proba(queries)
    np.testing.assert_allclose(probabilities.sum(axis=1), 1)
    assert model.classes_[probabilities.argmax(axis=1)].tolist() == model.predict(queries).tolist()


def test_uncertainty_has_its_shapes_and_is_lazy_for_lazy_rows():
    arguments, queries = problem("two targets")
    model, lazy = KRR("rbf", alpha=0.1).fit(*arguments), da.from_array(queries, (5, 3))
    mean, std = model.predict(lazy, True)
    bounds = model.predict_interval(lazy, 0.8)
    assert all(isinstance(values, da.Array) for values in (mean, std, bounds))
    assert mean.shape == std.shape == (8, 2) and bounds.shape == (8, 2, 2)
    assert (bounds[:, 0] < bounds[:, 1]).all().compute()


class Recorder(FitCallback):
    """A callback of our own, since scikit-learn's change their arguments between releases."""

    def __init__(self):
        self.scores = []

    def setup(self, estimator, context): ...

    def teardown(self, estimator, context): ...

    def on_fit_task_begin(self, estimator, context): ...

    def on_fit_task_end(self, estimator, context, *, X=None, y=None, fitted_estimator=None):
        self.scores.append(fitted_estimator.score(X, y))


def test_a_fit_takes_callbacks():
    (X, y), _ = problem("plain")
    recorder, model = Recorder(), KRR("rbf", alpha=0.1, early_stopping=True)
    model.set_callbacks(recorder)
    assert "validation_score" in model.fit(X, y, X_val=X, y_val=y).history_[-1]
    assert recorder.scores[-1] == model.score(X, y) and len(recorder.scores) > 1


@since(SECOND)
def test_kernels_add_scale_and_compare(release):
    kernel = summed_kernel()
    assert_holds(kernel, release.recorded("others")["summed-kernel"])
    assert sum(kernel.terms) == kernel != 2 * kernel
    assert hash(kernel) == hash(summed_kernel())
    assert Kernel("rbf", 4.0).metric == 0.25


@since(SECOND)
def test_a_product_takes_a_kernel(release):
    (X, *_), queries = problem("two targets")
    released = release.recorded("exact-fits")["sum"]
    coefficients, intercept = (released["attributes"][key] for key in ("dual_coef_", "intercept_"))
    found = kernel_product(queries, X, np.array(coefficients), kernel=summed_kernel()) + intercept
    assert_holds(found, released["outputs"]["predict"], tolerance=1e-9)


def test_the_display_has_its_attributes():
    (X, y), _ = problem("plain")
    model, ax = KRR("rbf").fit(X, y, X_val=X, y_val=y), Figure().subplots()
    display = krr_dask.ConvergenceDisplay.from_estimator(model, ax=ax)
    assert display.ax_ is ax and display.figure_ is ax.figure
    assert list(display.line_.get_ydata()) == [entry["residual"] for entry in model.history_]
    scores = [entry["validation_score"] for entry in model.history_]
    assert list(display.score_ax_.lines[0].get_ydata()) == scores


def test_a_table_finds_and_reads_columns(tmp_path):
    (table,) = krr_dask.tables.open_tables(FIRST.copied("tables/sales.csv", tmp_path))
    assert isinstance(table, krr_dask.tables.Table) and table.find("cost", "PRICE") == "price"
    (batch,) = table.read({"price": "number"}, verbatim=["id"])
    assert plain(batch.values["price"]) == FIRST.recorded("datasets")["prices"]["y"]
    assert batch.valid.all() and not batch.invalid and batch.verbatim["id"][1].as_py() == "00001"

"""The public names of release 7235d80 stay, and every call that worked means the same."""

import importlib
from operator import attrgetter

import dask.array as da
import numpy as np
import pytest
from files_7235d80 import (
    EXACT_FITS,
    as_json,
    exact_fit,
    problem,
    recorded,
    summed_kernel,
    terms,
)
from released_files import assert_holds, outputs, parameters
from sklearn.callback import FitCallback

import krr_dask
import krr_dask.datasets
import krr_dask.tables
from krr_dask import KRR, Kernel, KRRClassifier, kernel_product

SIGNATURES, FITS, MODELS = map(recorded, ("signatures", "exact-fits", "models"))
# A better solver may change these.
OF_THE_SOLVER = {"n_iter_", "n_passes_", "history_", "residual_"}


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


@pytest.mark.parametrize("name", EXACT_FITS)
def test_an_exact_fit_with_a_given_kernel_predicts_the_same(name):
    (model, rows), released = exact_fit(name), FITS[name]
    arguments, queries = problem(rows)
    assert_holds(outputs(model.fit(*arguments), queries), released["outputs"], name, 1e-5)
    for attribute, value in released["attributes"].items():
        found = as_json(getattr(model, attribute))
        if attribute == "history_":
            assert set(value[-1]) <= set(found[-1])
        elif attribute == "feature_importances_":  # they come from random pairs of rows
            assert len(found) == len(value) and sum(found) == pytest.approx(1)
        elif attribute == "dual_coef_":
            assert_holds(found, value, attribute, 1e-5 * np.abs(value).max())
        elif attribute not in OF_THE_SOLVER:
            assert_holds(found, value, attribute, 1e-9)


def test_a_learned_fit_can_be_used_as_the_guide_does():
    (X, y, weights), queries = problem("named")
    model = KRR("learned", tol=1e-9, random_state=0).fit(X, y, weights)
    assert [name for name in MODELS["learned"]["attributes"] if not hasattr(model, name)] == []
    assert isinstance(model.kernel_, Kernel) and model.n_rows_solved_ == len(X)
    assert {*X.columns} <= {*str(model.kernel_).split()}
    assert model.feature_importances_.shape == (3,)
    again = KRR(model.kernel_, alpha=model.alpha_, tol=1e-9).fit(X[["c", "a", "b"]], y, weights)
    np.testing.assert_allclose(again.predict(queries), model.predict(queries), atol=1e-5)
    model.set_params(kernel=model.kernel_, alpha=2 * model.alpha_, warm_start=True)
    assert model.fit(X, y).converged_


def test_a_learned_classifier_has_the_attributes_and_probabilities():
    arguments, queries = problem("labelled")
    model = KRRClassifier("learned", random_state=0).fit(*arguments)
    released = MODELS["learned-classifier"]["attributes"]
    assert [name for name in released if not hasattr(model, name)] == []
    probabilities = model.predict_proba(queries)
    np.testing.assert_allclose(probabilities.sum(axis=1), 1)
    assert model.classes_[probabilities.argmax(axis=1)].tolist() == model.predict(queries).tolist()


def test_uncertainty_has_its_shapes_and_is_lazy_for_lazy_rows():
    arguments, queries = problem("two targets")
    model, lazy = KRR(alpha=0.1).fit(*arguments), da.from_array(queries, (5, 3))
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
    recorder, model = Recorder(), KRR(alpha=0.1, early_stopping=True)
    model.set_callbacks(recorder)
    assert "validation_score" in model.fit(X, y, X_val=X, y_val=y).history_[-1]
    assert recorder.scores[-1] == model.score(X, y) and len(recorder.scores) > 1


def test_kernels_add_scale_and_compare():
    kernel = summed_kernel()
    assert_holds(terms(kernel), recorded("others")["summed-kernel"])
    assert sum(kernel.terms) == kernel != 2 * kernel
    assert hash(kernel) == hash(summed_kernel())
    assert Kernel("rbf", 4.0).metric == 0.25


def test_a_product_takes_a_kernel():
    ((X, *_), queries), released = problem("two targets"), FITS["sum"]
    coefficients, intercept = (released["attributes"][key] for key in ("dual_coef_", "intercept_"))
    found = kernel_product(queries, X, np.array(coefficients), kernel=summed_kernel()) + intercept
    assert_holds(found, released["outputs"]["predict"], tolerance=1e-9)

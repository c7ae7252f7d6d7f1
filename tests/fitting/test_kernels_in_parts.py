"""Every kernel, and sparse rows too, under a budget that can't pay for the whole solve."""

import pickle

import dask.array as da
import numpy as np
import pytest
from scipy import sparse

from fields import coverage
from krr_dask import KRR, Kernel, KRRClassifier, load
from oracle import direct_predict, kernel_matrix
from planned import as_if_large
from raw_tables import rmse
from stored_models import parts_of, stored_predictions

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")

N = 2000  # rows to fit. The others are new.


def waves():
    rng = np.random.default_rng(0)
    X = rng.uniform(size=(N + 600, 3))
    return X, np.sin(14 * X[:, 0]) * np.sin(11 * X[:, 1]) + rng.normal(0, 0.1, len(X))


def bits():
    """Variants of 150 patterns, each with a target of its own."""
    rng = np.random.default_rng(0)
    family = rng.integers(150, size=N + 600)
    X = (rng.random((150, 100)) < 0.15)[family] ^ (rng.random((len(family), 100)) < 0.015)
    return X.astype(float), rng.normal(size=150)[family] + rng.normal(0, 0.1, len(X))


def plane():
    rng = np.random.default_rng(0)
    X = 5 + rng.normal(size=(N + 600, 100))
    return X, X @ rng.normal(size=100) + rng.normal(size=len(X))


TURNED = Kernel("rbf", metric=[[6, 3], [-3, 6], [0, 0]])
CASES = {
    "rbf": (waves, {"kernel": "rbf", "bandwidth": 0.5}),
    "laplacian": (waves, {"kernel": "laplacian", "bandwidth": [2, 2, 100]}),
    "a sum": (waves, {"kernel": 2 * TURNED + 0.1 * Kernel("matern12", metric=[1, 2, 0])}),
    "with a line": (waves, {"kernel": TURNED + Kernel("linear", metric=[1, 0, 1])}),
    "tanimoto": (bits, {"kernel": "tanimoto"}),
    "linear": (plane, {"kernel": "linear"}),
    "sparse tanimoto": (bits, {"kernel": "tanimoto"}),
    "sparse linear": (bits, {"kernel": Kernel("linear", 4.0)}),
    "sparse rbf": (bits, {"kernel": Kernel("rbf", 4.0)}),
    "sparse laplacian": (bits, {"kernel": Kernel("laplacian", 20.0)}),
}


def case(name, kind=KRR, **budget):
    """The estimator, its dense rows, the rows as it gets them, and the targets."""
    make, parameters = CASES[name]
    X, y = make()
    model = as_if_large(kind(**parameters, alpha=0.05, random_state=0, **budget))
    return model, X, sparse.csr_array(X) if "sparse" in name else X, y


@pytest.mark.parametrize("name", CASES)
def test_it_is_near_the_exact_solve_and_is_the_same_in_every_form(name, tmp_path):
    model, X, given, y = case(name, max_passes=3)
    weights = np.arange(N) % 7 * 0.5
    model.fit(given[:N], y[:N], weights).save(tmp_path)
    assert not model.plan_.is_whole and model.n_passes_ <= 3
    found = model.predict(given[N:])
    exact = direct_predict(model, X[:N], y[:N], X[N:], weights)
    assert rmse(found, y[N:]) < 1.15 * rmse(exact, y[N:])
    bounds = model.predict_interval(given[N:])
    assert 0.85 < coverage(bounds, y[N:]) < 0.96

    few = given[N : N + 30]
    stored = model.intercept_ + stored_predictions(tmp_path, X[N : N + 30])[:, 0]
    np.testing.assert_allclose(found[:30], stored, atol=1e-6)
    np.testing.assert_allclose(model.predict(few[:1]), found[:1], atol=1e-6)
    lazy = load(tmp_path).predict(da.from_array(few, (8, -1), asarray=False))
    np.testing.assert_allclose(lazy.compute(), found[:30], atol=1e-6)
    for copy in (load(tmp_path), pickle.loads(pickle.dumps(model))):
        np.testing.assert_allclose(copy.predict_interval(few), bounds[:30], atol=1e-5)


@pytest.mark.parametrize("name", ["a sum", "sparse tanimoto", "linear"])
def test_three_classes_get_probabilities(name, anywhere):
    model, _, given, y = case(name, KRRClassifier, max_passes=3)
    labels = np.array(["low", "middle", "upper"])[np.digitize(y, np.quantile(y, [0.3, 0.7]))]
    model.fit(da.from_array(given[:N], (500, -1), asarray=False), labels[:N])
    assert not model.plan_.is_whole
    probabilities = model.predict_proba(given[N:])
    np.testing.assert_allclose(probabilities.sum(axis=1), 1)
    accuracy = model.score(given[N:], labels[N:])
    assert accuracy > 0.6 and probabilities.max(axis=1).mean() == pytest.approx(accuracy, abs=0.1)


@pytest.mark.parametrize("name", ["a sum", "linear", "sparse tanimoto", "sparse rbf"])
def test_with_no_time_at_all_there_is_still_a_model(name):
    model, _, given, y = case(name, max_time=1e-6)
    model.fit(given[:N], y[:N])
    assert not model.plan_.is_whole and model.score(given[N:], y[N:]) > -0.05
    assert 0.85 < coverage(model.predict_interval(given[N:]), y[N:]) < 0.96


@pytest.mark.soak
@pytest.mark.parametrize("name", ["a sum", "tanimoto", "sparse tanimoto", "sparse rbf"])
def test_a_time_that_pays_for_leaves(name):
    model, _, given, y = case(name, max_time=5)
    many = np.tile(np.arange(N), 100)
    model.fit(given[many], y[many])
    assert not model.plan_.is_whole and model.score(given[N:], y[N:]) > 0.8


@pytest.mark.soak
def test_auto_on_sparse_rows(tmp_path):
    X, y = bits()
    given = sparse.csr_array(X)
    model = as_if_large(KRR("auto", max_passes=3, random_state=0)).fit(given[:N], y[:N])
    model.save(tmp_path)
    assert "leaves" in parts_of(tmp_path) and load(tmp_path).score(given[N:], y[N:]) > 0.9


@pytest.mark.parametrize("kernel", ["auto", pytest.param("learned", marks=pytest.mark.soak)])
def test_a_wide_table_on_which_a_plain_kernel_wins(kernel, tmp_path):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(1100, 80)) * np.geomspace(30, 0.3, 80)
    K = kernel_matrix(X, X, "laplacian", 4 * np.abs(X - X[::-1]).sum(axis=1).mean())
    y = np.linalg.cholesky(K + 1e-10 * np.eye(1100)) @ rng.normal(size=1100)
    model = as_if_large(KRR(kernel, max_passes=8, random_state=0)).fit(X[:600], y[:600])
    model.save(tmp_path)
    assert not model.plan_.is_whole and model.kernel_.name == "laplacian"
    mean = y[:600].mean()
    best = mean + K[600:, :600] @ np.linalg.solve(K[:600, :600], y[:600] - mean)
    assert rmse(load(tmp_path).predict(X[600:]), y[600:]) < 1.05 * rmse(best, y[600:])
    assert 0.8 < coverage(model.predict_interval(X[600:]), y[600:]) < 0.97

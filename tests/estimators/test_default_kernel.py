"""A plain call learns its kernel. With a bandwidth, it is the RBF kernel."""

import pickle

import dask.array as da
import numpy as np
import pytest
import scipy.sparse
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV

from krr_dask import KRR, KRRCV, ASkotch, KRRClassifier, kernel_product, load
from oracle import kernel_matrix, make_data
from planned import with_own_budget

X, QUERIES = np.split(make_data(150)[0], [100])
y, TRUTH = np.split(make_data(150)[1], [100])


def direct_rbf(bandwidth, alpha):
    widths = bandwidth * X.std(axis=0)
    system = kernel_matrix(X / widths, X / widths) + alpha * np.eye(len(X))
    coefficients = np.linalg.solve(system, y - y.mean())
    return y.mean() + kernel_matrix(QUERIES / widths, X / widths) @ coefficients


@pytest.mark.parametrize(("kind", "targets"), [(KRR, y), (KRRClassifier, y > 0)])
def test_a_plain_call_learns_its_kernel(kind, targets):
    assert kind().get_params()["kernel"] == "auto"
    model = kind().fit(da.from_array(X, 40), da.from_array(targets, 30))
    assert model.plan_.kernel == "auto" and model.plan_.is_whole and model.converged_
    assert model.score(X, targets) > 0.9


def test_a_plain_call_on_a_large_table_is_in_parts_and_does_not_warn(recwarn):
    rows, targets = make_data(1500, d=5)
    model = with_own_budget(KRR(random_state=0), entries_a_row=6000)
    model.fit(da.from_array(rows[:1300], 500), targets[:1300])
    assert not model.plan_.is_whole and model.converged_
    assert not [each for each in recwarn if each.category is ConvergenceWarning]
    assert model.score(rows[1300:], targets[1300:]) > 0.9


@pytest.mark.parametrize("bandwidth", [2.0, np.array([1.0, 2.0, 3.0])])
def test_a_bandwidth_alone_is_the_rbf_kernel(bandwidth, tmp_path):
    model = KRR(bandwidth=bandwidth, alpha=0.1, tol=1e-9).fit(X, y)
    model.save(tmp_path)
    for each in (model, clone(model).fit(X, y), load(tmp_path).fit(X, y)):
        np.testing.assert_allclose(each.predict(QUERIES), direct_rbf(bandwidth, 0.1), atol=1e-6)
    assert model.get_params()["kernel"] == "auto" and model.plan_.kernel == "given"


def test_a_classifier_with_a_bandwidth_is_the_rbf_one():
    plain = KRRClassifier(bandwidth=2.0, random_state=0).fit(X, y > 0)
    named = KRRClassifier("rbf", 2.0, random_state=0).fit(X, y > 0)
    np.testing.assert_array_equal(plain.dual_coef_, named.dual_coef_)


def test_a_grid_of_bandwidths_tries_rbf_kernels():
    search = GridSearchCV(KRR(alpha=0.1, tol=1e-9), {"bandwidth": [0.05, 2.0]}, cv=2).fit(X, y)
    np.testing.assert_allclose(search.predict(QUERIES), direct_rbf(2.0, 0.1), atol=1e-6)


def test_a_warm_start_follows_the_bandwidth_from_one_kernel_to_the_other():
    model = KRR(alpha=0.1, tol=1e-9, warm_start=True, random_state=0).fit(X, y)
    learned = model.predict(QUERIES)
    model.set_params(bandwidth=2.0).fit(X, y)
    np.testing.assert_allclose(model.predict(QUERIES), direct_rbf(2.0, 0.1), atol=1e-6)
    model.set_params(bandwidth="median").fit(X, y)
    np.testing.assert_allclose(model.predict(QUERIES), learned, atol=1e-6)


def test_searches_and_products_keep_the_rbf_kernel():
    assert KRRCV().get_params()["kernel"] == "rbf"
    with pytest.raises(ValueError, match="needs no search"):
        KRRCV("auto").fit(X, y)
    product = kernel_product(QUERIES, X, y)
    np.testing.assert_allclose(product, kernel_matrix(QUERIES, X) @ y, atol=1e-4)


@pytest.mark.parametrize(
    "options",
    [
        {"standardize": False, "fit_intercept": False},
        {"alpha": 0},
        {"alpha": 0.1, "solver": ASkotch(block_size=40)},
    ],
    ids=str,
)
def test_no_other_parameter_changes_the_kernel(options):
    model = KRR(random_state=0, **options).fit(X, y)
    assert model.plan_.kernel == "auto" and model.converged_
    assert model.score(QUERIES, TRUTH) > 0.5


@pytest.mark.parametrize("container", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("n_rows", [1, 2, 5, 20])
def test_a_few_rows_do_no_worse_than_their_mean(container, n_rows):
    rows = container(X[:n_rows])
    targets = y[:n_rows]
    errors = KRR(random_state=0).fit(rows, targets).predict(rows) - targets
    assert np.mean(errors**2) <= targets.var() + 1e-12


def test_a_stored_rbf_model_stays_one(tmp_path):
    model = KRR("rbf", random_state=0).fit(X, y)
    model.save(tmp_path)
    for opened in (load(tmp_path), pickle.loads(pickle.dumps(model))):
        assert opened.get_params()["kernel"] == "rbf"
        np.testing.assert_array_equal(clone(opened).fit(X, y).dual_coef_, model.dual_coef_)


def test_a_checkpoint_of_the_old_default_says_how_to_resume_it(tmp_path):
    options = {"alpha": 0.1, "solver": ASkotch(25), "tol": 1e-9, "checkpoint": tmp_path}
    with pytest.warns(ConvergenceWarning):
        KRR("rbf", max_passes=1, **options).fit(X, y)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}

    with pytest.raises(ValueError, match='kernel="rbf"'):
        KRR(**options).fit(X, y)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before

    resumed = KRR("rbf", **options).fit(X, y)
    expected = direct_rbf(resumed.bandwidth_, 0.1)
    np.testing.assert_allclose(resumed.predict(QUERIES), expected, atol=1e-6)

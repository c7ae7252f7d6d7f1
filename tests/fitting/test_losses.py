"""Exact solutions under each loss, against a float64 Newton solve."""

import pickle

import dask.array as da
import numpy as np
import pytest
from scipy import sparse
from scipy.special import expit, softmax
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import TweedieRegressor

from krr_dask import KRR, KRRCV, ASkotch, Kernel, KRRClassifier, load
from oracle import ENGINE, kernel_matrix, make_data, newton_solve, sum_matrix, to_zarr
from slopes import assert_are_slopes

X, SIGNAL = make_data(240, targets=3)
QUERIES = make_data(30, seed=1)[0]
WEIGHTS = np.random.default_rng(1).uniform(0.2, 2, len(X)) * (np.arange(len(X)) % 9 > 0)
rng = np.random.default_rng(2)
TARGETS = {
    "poisson": rng.poisson(np.exp(SIGNAL[:, 0])).astype(float),
    "gamma": 50 * rng.gamma(2, np.exp(SIGNAL[:, 0])),
    "tweedie": 300 * rng.gamma(rng.poisson(np.exp(SIGNAL[:, 0] - 1))),
    "two classes": (rng.logistic(size=len(X)) < 3 * SIGNAL[:, 0] - 1).astype(int),
    "three classes": (3 * SIGNAL + rng.gumbel(size=SIGNAL.shape)).argmax(axis=1),
}
KERNEL = 2 * Kernel("matern32", [1.5] * 3)
each_loss = pytest.mark.parametrize("name", TARGETS)


def estimator(name, **parameters):
    parameters = {"kernel": KERNEL, "alpha": 0.5, "tol": 1e-9, "random_state": 0} | parameters
    if "classes" in name:
        return KRRClassifier(loss="log_loss", **parameters)
    return KRR(loss=name, **parameters)


def in_blocks(name, **parameters):
    return estimator(name, **{"solver": ASkotch(80), "max_passes": 600} | parameters)


def answers(model, queries=QUERIES):
    found = getattr(model, "predict_proba", model.predict)(queries)
    return np.asarray(found)


def right_answers(name, weights=1.0, fit_intercept=True):
    y = TARGETS[name]
    y = np.eye(3)[y] if name == "three classes" else y[:, None]
    loss = "log_loss" if "classes" in name else name
    K = sum_matrix(X, X, KERNEL)
    w, b = newton_solve(K, y, loss, 0.5, weights, fit_intercept)
    if fit_intercept and loss != "log_loss":  # so that the predictions add up
        b = b + np.log(np.sum(weights * y[:, 0]) / np.sum(weights * np.exp(K @ w + b)[:, 0]))
    f = sum_matrix(QUERIES, X, KERNEL) @ w + b
    if name == "three classes":
        return softmax(f, axis=1)
    return expit(f * [-1, 1]) if name == "two classes" else np.exp(f[:, 0])


@each_loss
@pytest.mark.parametrize("fit_intercept", [True, False])
def test_a_small_table_is_solved_by_factors(name, fit_intercept):
    model = estimator(name, fit_intercept=fit_intercept).fit(X, TARGETS[name], WEIGHTS)
    assert model.converged_ and model.loss_ == model.loss
    np.testing.assert_allclose(answers(model), right_answers(name, WEIGHTS, fit_intercept), 1e-6)


@each_loss
@pytest.mark.soak_if(lambda name: name in ("gamma", "two classes"))
def test_askotch_takes_the_steps_of_a_larger_one(name, anywhere, tmp_path):
    model = in_blocks(name, engine=ENGINE, tol=1e-7)
    model.fit(*to_zarr(tmp_path, X, TARGETS[name]), WEIGHTS)
    assert model.converged_ and model.n_passes_ > 2 * model.n_iter_
    np.testing.assert_allclose(answers(model), right_answers(name, WEIGHTS), 1e-5)


@pytest.mark.parametrize("build", [estimator, in_blocks])
@pytest.mark.soak_if(lambda engine: engine == "keops")
def test_every_engine_finds_the_same(build, engine):
    model = build("poisson", engine=engine, tol=1e-6).fit(X, TARGETS["poisson"])
    np.testing.assert_allclose(answers(model), right_answers("poisson"), 1e-4)


def test_sparse_rows_find_the_same():
    model = estimator("two classes").fit(sparse.csr_array(X), TARGETS["two classes"])
    found = answers(model, sparse.csr_array(QUERIES))
    np.testing.assert_allclose(found, right_answers("two classes"), 1e-6)


@pytest.mark.parametrize(("name", "power"), [("poisson", 1), ("tweedie", 1.5), ("gamma", 2)])
def test_the_linear_kernel_gives_scikit_learns_model(name, power):
    model = estimator(name, kernel="linear", standardize=False).fit(X, TARGETS[name], WEIGHTS)
    theirs = TweedieRegressor(power=power, alpha=0.5 / WEIGHTS.sum(), solver="newton-cholesky")
    right = theirs.set_params(tol=1e-12).fit(X, TARGETS[name], WEIGHTS).predict(QUERIES)
    total = np.average(TARGETS[name], 0, WEIGHTS) / np.average(theirs.predict(X), 0, WEIGHTS)
    np.testing.assert_allclose(model.predict(QUERIES), total * right, 1e-6)
    assert (abs(total - 1) < 1e-6) == (name == "poisson")


def test_a_named_shape_is_standardized_as_for_the_squared_error():
    y = TARGETS["poisson"]
    model = estimator("poisson", kernel="rbf", bandwidth=2.0).fit(X, y)
    widths = 2 * X.std(axis=0)
    w, b = newton_solve(kernel_matrix(X, X, "rbf", widths), y[:, None], "poisson", 0.5)
    np.testing.assert_allclose(model.dual_coef_, w[:, 0], atol=1e-7)
    assert model.intercept_ == pytest.approx(b[0], abs=1e-7)


@pytest.mark.parametrize("name", ["tweedie", "three classes"])
def test_it_is_saved_pickled_and_asked_lazily(name, tmp_path):
    model = estimator(name).fit(X, TARGETS[name], WEIGHTS)
    model.save(tmp_path / "model")
    for copy in (load(tmp_path / "model"), pickle.loads(pickle.dumps(model))):
        assert copy.loss_ == model.loss_
        np.testing.assert_allclose(answers(copy), answers(model), 1e-9)
        np.testing.assert_allclose(answers(copy, da.from_array(QUERIES, 20)), answers(model), 1e-9)


def test_the_gradient_is_that_of_the_mean():
    model = estimator("gamma").fit(X, TARGETS["gamma"])
    assert_are_slopes(model.predict_gradient(QUERIES), model.predict, QUERIES, 1e-5, 1e-3, 0.99)


@pytest.mark.parametrize("name", ["poisson", "three classes"])
def test_a_checkpoint_takes_it_on_from_where_it_stood(name, tmp_path):
    whole = in_blocks(name, tol=1e-6).fit(X, TARGETS[name])
    model = in_blocks(name, tol=1e-6, checkpoint=tmp_path, max_passes=whole.n_passes_ / 2)
    with pytest.warns(ConvergenceWarning):
        first = model.fit(X, TARGETS[name]).history_
    model.set_params(max_passes=600).fit(X, TARGETS[name])
    assert model.history_[: len(first) - 1] == first[:-1] and len(first) > 1
    assert model.converged_ and model.n_passes_ < 1.3 * whole.n_passes_
    np.testing.assert_allclose(answers(model), right_answers(name), 1e-4)


def test_the_checkpoint_of_another_loss_is_refused(tmp_path):
    estimator("poisson", checkpoint=tmp_path).fit(X, TARGETS["poisson"])
    with pytest.raises(ValueError, match="loss"):
        estimator("tweedie", checkpoint=tmp_path).fit(X, TARGETS["poisson"])


def test_a_warm_start_saves_steps():
    y = TARGETS["poisson"]
    cold = in_blocks("poisson", tol=1e-4).fit(X, y)
    warm = in_blocks("poisson", tol=1e-3, warm_start=True).fit(X, y).set_params(tol=1e-4).fit(X, y)
    assert warm.n_passes_ < cold.n_passes_ / 2
    np.testing.assert_allclose(answers(warm), right_answers("poisson"), 1e-2)


@pytest.mark.parametrize("kernel", ["rbf", "auto"])
@pytest.mark.parametrize(
    ("loss", "y", "words"),
    [
        ("poisson", TARGETS["poisson"] - 1, "no negative target, and y goes down to -1"),
        ("gamma", TARGETS["tweedie"], 'y has zeros. Use loss="tweedie"'),
        ("poisson", np.zeros(len(X)), "y is 0 in every row"),
        ("tweedie", np.exp(SIGNAL), "takes one target, and y has 3"),
        ("log_loss", TARGETS["poisson"], "'loss' parameter"),
    ],
)
def test_targets_that_a_loss_cannot_take_are_refused(kernel, loss, y, words):
    with pytest.raises(ValueError, match=words):
        KRR(kernel, loss=loss).fit(X, y)


def test_tuning_and_an_alpha_of_zero_are_for_the_squared_error():
    with pytest.raises(ValueError, match="alpha above 0"):
        KRR("rbf", alpha=0, loss="poisson").fit(X, TARGETS["poisson"])
    assert "loss" not in KRRCV().get_params()


@pytest.mark.parametrize("kernel", ["rbf", "auto"])
def test_one_count_among_zeros_and_equal_amounts_give_sensible_models(kernel):
    lonely = KRR(kernel, loss="poisson", random_state=0).fit(X, np.arange(len(X)) == 7)
    assert lonely.predict(X).mean() == pytest.approx(1 / len(X), rel=0.02)
    assert lonely.predict(QUERIES).min() > 0 and lonely.predict(QUERIES).max() < 0.2
    equal = KRR(kernel, loss="gamma", random_state=0).fit(X, np.full(len(X), 7.0))
    np.testing.assert_allclose(equal.predict(QUERIES), 7, 1e-6)


@pytest.mark.parametrize("kernel", ["rbf", "auto"])
@pytest.mark.parametrize("has_lonely_class", [False, True])
def test_classes_that_separate_get_finite_probabilities(kernel, has_lonely_class):
    rows = X + np.sign(X[:, :1]) * [1, 0, 0]
    labels = np.where(X[:, 0] > 0, "right", "left").astype(object)
    if has_lonely_class:
        labels[7] = "lonely"
    model = KRRClassifier(kernel, loss="log_loss", random_state=0).fit(rows, labels)
    found = model.predict_proba([[-2, 0, 0], [2, 0, 0]])
    assert model.converged_ and (found > 0).all()
    assert found[0, 0] > 0.95 and found[1, -1] > 0.95

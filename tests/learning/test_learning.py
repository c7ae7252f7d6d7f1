"""`kernel="learned"`."""

import pickle

import dask.array as da
import numpy as np
import pandas as pd
import pytest

from clusters import crash
from krr_dask import KRR, KRRCV, Kernel, KRRClassifier, load
from krr_dask.data.alignment import make_chunks
from krr_dask.data.survey import survey
from krr_dask.engines import dense_engine
from krr_dask.learning import learner
from oracle import check_model, sum_matrix, tight


def ridge_data(n, seed=0):
    """y depends on one direction of the first two of five features, in odd units."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, 5))
    return X * [1, 100, 1, 0.01, 1] + 50, np.sin(2 * (X[:, 0] + X[:, 1])) + rng.normal(0, 0.1, n)


X, y = ridge_data(200)
X_test, y_test = ridge_data(500, seed=1)


def learned(kind=KRR, **parameters):
    return kind("learned", **{"random_state": 0} | parameters)


def rmse(model, X, y):
    return np.sqrt(np.mean((model.predict(X) - y) ** 2))


def test_it_finds_what_matters_and_solves_exactly(tmp_path):
    frame = pd.DataFrame(X, columns=list("abcde"))
    model = learned(tol=1e-10).fit(frame, y)
    assert model.feature_importances_.sum() == pytest.approx(1)
    assert model.feature_importances_.min() >= 0 and model.feature_importances_[2:].sum() < 0.05
    assert str(model.kernel_).splitlines()[2].split()[0] == "a"
    model.save(tmp_path)
    for copy in (load(tmp_path), pickle.loads(pickle.dumps(model))):
        assert copy.kernel == "learned" and copy.kernel_ == model.kernel_
        np.testing.assert_array_equal(copy.feature_importances_, model.feature_importances_)
        with pytest.warns(UserWarning, match="feature names"):
            check_model(copy, X, y)
    again = KRR(model.kernel_, alpha=model.alpha_).fit(X, y)
    assert rmse(again, X_test, y_test) < 0.16 < 0.4 < rmse(KRR("rbf").fit(X, y), X_test, y_test)


@pytest.mark.soak
def test_a_cluster_learns_the_same_kernel_from_other_chunks(two_workers):
    X, y = ridge_data(750)  # more than a block
    targets, weights = np.c_[y, 1e6 * y**2], np.arange(750) % 3
    here = learned().fit(X, targets, weights)
    with two_workers.as_current():
        there = learned(tol=1e-10).fit(da.from_array(X, 270), targets, weights)
        check_model(there, X, targets, weights, atol=1e-2)
    gram = [sum_matrix(X, X, model.kernel_) for model in (here, there)]
    np.testing.assert_allclose(*gram, atol=1e-4)
    assert learned().fit(X, targets, weights).kernel_ == here.kernel_
    assert learned(random_state=1).fit(X, targets, weights).kernel_ != here.kernel_


def test_rows_of_no_weight_teach_nothing():
    spoilt = np.vstack([X, X[:100] * 3]), np.r_[y, 1000 * y[:100]]
    model = learned().fit(*spoilt, np.arange(300) < 200)
    assert rmse(model, X_test, y_test) < 0.16


@pytest.mark.parametrize("kernel", ["learned", "auto"])
def test_a_time_limit_that_is_not_reached_changes_nothing(kernel):
    X, y = ridge_data(450)
    free, limited = (KRR(kernel, max_time=limit, random_state=0).fit(X, y) for limit in (None, 1e4))
    assert (limited.kernel_, limited.alpha_) == (free.kernel_, free.alpha_)


def test_a_time_limit_that_is_reached_is_said():
    data = survey(make_chunks(X, y))
    request = learner.Request("learned", has_classes=False, fit_intercept=True, alpha=None)
    effort = learner.Effort(dense_engine("numba", 1), seed=0)
    assert not learner.learn(data, None, request, effort).timed_out
    hurried = learner.learn(data, None, request, effort._replace(seconds=1e-9))
    assert hurried.timed_out and hurried.mapping is None and hurried.link is None


def test_a_skewed_target_keeps_a_plain_kernel_of_the_rows_as_they_are():
    model = learned(tol=1e-10).fit(X, np.exp(2 * y))
    check_model(model, X, np.exp(2 * y))


def test_a_resumed_fit_does_not_learn_again(tmp_path, monkeypatch):
    parameters = tight(50, bandwidth="median", alpha=0.02, checkpoint=tmp_path)
    crash(learned(**parameters), X, y, 5)
    undisturbed = learned(**parameters | {"checkpoint": None}).fit(X, y)
    monkeypatch.setattr(learner, "Forms", lambda *_: pytest.fail("It learned again."))
    resumed = learned(**parameters | {"random_state": 5}).fit(X, y)
    assert resumed.kernel_ == undisturbed.kernel_ and resumed.alpha_ == 0.02
    check_model(resumed, X, y)


def test_the_classifier_learns():
    labels = np.digitize(y, [-0.5, 0.5])
    model = learned(KRRClassifier).fit(X, labels)
    assert model.score(X_test, np.digitize(y_test, [-0.5, 0.5])) > 0.8


def awkward_tables():
    rng = np.random.default_rng(0)
    x, noise = rng.normal(size=(1120, 2)), rng.normal(size=1120)
    signal, kinds = np.sin(2 * x[:, 0]) + 0.1 * noise, rng.integers(8, size=1120)
    yield "constant and repeated columns", np.c_[x, x, np.ones(1120)], signal, 0.3
    yield "one-hot", np.eye(8)[kinds], kinds**2 + noise, 0.1
    yield "heavy tails", np.c_[x, rng.standard_cauchy(1120) ** 3], signal, 0.5
    yield "a large offset", x + 1e12, signal + 1e9, 0.3
    yield "repeated rows", np.tile(x[:10], (112, 1)), np.tile(signal[:10], 112), 0.01
    yield "noise", rng.normal(size=(1120, 10)), noise, 1.02
    yield "more features than rows", rng.normal(size=(1120, 300)), noise, 1.02
    yield "no varying feature", np.ones((1120, 2)), noise, 1.0001


@pytest.mark.parametrize("case", list(awkward_tables()), ids=lambda case: case[0])
def test_awkward_tables_give_a_sensible_model(case):
    _, X, y, share_of_the_means_error = case
    error = rmse(learned().fit(X[:120], y[:120]), X[120:], y[120:])
    assert error <= share_of_the_means_error * np.sqrt(np.mean((y[120:] - y[:120].mean()) ** 2))


@pytest.mark.parametrize("n", [1, 2, 9, 10])
def test_very_few_rows_and_a_constant_target(n):
    predicted = learned().fit(X[:n], y[:n]).predict(X_test)
    assert y[:n].min() - 0.5 <= predicted.min() <= predicted.max() <= y[:n].max() + 0.5
    np.testing.assert_allclose(learned().fit(X[:n], np.full(n, 7.0)).predict(X_test), 7)


@pytest.mark.parametrize(
    ("model", "message"), [(KRR("learned", 2.0), "no bandwidth"), (KRRCV("learned"), "no search")]
)
def test_what_learning_replaces_is_refused(model, message):
    with pytest.raises(ValueError, match=message):
        model.fit(X, y)


def test_importances_follow_the_kernel():
    model = KRR(Kernel("rbf", metric=[0.01, 0, 0.02, 0, 0])).fit(X, y)
    np.testing.assert_allclose(model.feature_importances_, [0.2, 0, 0.8, 0, 0], atol=0.05)

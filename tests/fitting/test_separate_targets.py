"""Targets of unlike noise, which "auto" fits one by one."""

import copy
import pickle

import dask.array as da
import numpy as np
import pandas as pd
import pytest

from krr_dask import KRR, load
from krr_dask.estimators.fitted import model_of
from krr_dask.fitting.choosing import learned
from krr_dask.jobs.signature import Signature
from krr_dask.parts.base import Query
from krr_dask.parts.trend import Trend
from oracle import sum_matrix

pytestmark = pytest.mark.filterwarnings("error:Target . is far noisier")


def unlike(n, seed):
    """They differ in their noise, their scale and the columns that matter."""
    rng = np.random.default_rng(seed)
    X = rng.uniform(-2, 2, (n, 4))
    truth = np.c_[np.sin(2 * X[:, 0] + X[:, 1] * X[:, 2]), 3 * np.sin(X[:, 3])]
    return X, (truth + [0.01, 2] * rng.normal(size=(n, 2))) * [1, 1000]


X, Y = unlike(300, seed=0)
X_new, Y_new = unlike(600, seed=1)
few = X_new[:20]


def estimator(**parameters):
    return KRR("auto", random_state=0, **parameters)


@pytest.fixture(scope="module")
def model():
    return estimator(tol=1e-9).fit(X, Y)


def forbid_learning(monkeypatch):
    monkeypatch.setattr(learned, "learn", lambda *_: pytest.fail("It learned again."))


def test_each_target_is_predicted_as_if_it_were_fitted_alone(model):
    means, deviations = model.predict(few, return_std=True)
    for k, y in enumerate(Y.T):
        alone = estimator(tol=1e-9).fit(X, y)
        expected = alone.predict(few, return_std=True)
        np.testing.assert_allclose([means[:, k], deviations[:, k]], expected, atol=1e-6 * y.std())
    assert model.converged_
    assert {entry["target"] for entry in model.history_} == {0, 1}
    assert model.history_[-1]["step"] == model.n_iter_


def test_each_target_has_the_direct_solution_for_its_kernel_and_alpha(model):
    assert model.alpha_[1] > 100 * model.alpha_[0]
    for k, y in enumerate(Y.T):
        rows, queries = map(model.features_[k].transform, (X, few))
        K = sum_matrix(rows, rows, model.kernel_[k])
        trend = model_of(model).submodels[k].part(Trend)
        of_rows, of_queries = (
            y.mean() + (trend.at(A, Query("numba"))[:, 0] if trend else 0) for A in (rows, queries)
        )
        w = np.linalg.solve(K + model.alpha_[k] * np.eye(len(K)), y - of_rows)
        expected = sum_matrix(queries, rows, model.kernel_[k]) @ w + of_queries
        np.testing.assert_allclose(model.predict(few)[:, k], expected, atol=1e-6 * y.std())
        np.testing.assert_allclose(model.dual_coef_[:, k], w, atol=1e-4 * np.abs(w).max())


def test_intervals_cover_each_target():
    model = estimator().fit(*unlike(1000, seed=2))  # fewer rows calibrate only roughly
    lower, upper = model.predict_interval(X_new).transpose(1, 0, 2)
    covered = ((lower <= Y_new) & (upper >= Y_new)).mean(axis=0)
    np.testing.assert_allclose(covered, 0.9, atol=0.06)


def test_lazy_queries_stay_lazy(model):
    lazy = da.from_array(few, chunks=(7, -1))
    for ask in (model.predict, model.predict_interval):
        assert isinstance(ask(lazy), da.Array)
        np.testing.assert_allclose(ask(lazy), ask(few), rtol=1e-5)


def test_saving_and_pickling_keep_every_target(model, tmp_path):
    model.save(tmp_path / "model")
    for twin in (load(tmp_path / "model"), pickle.loads(pickle.dumps(model))):
        np.testing.assert_allclose(twin.predict(few), model.predict(few))
        np.testing.assert_allclose(twin.predict_interval(few), model.predict_interval(few))
        np.testing.assert_array_equal(twin.alpha_, model.alpha_)
        assert Signature.of(twin).matches(Signature.of(model))


def test_an_assigned_intercept_moves_the_predictions(model):
    twin = copy.copy(model)
    twin.intercept_ = model.intercept_ + np.array([1, 2])
    np.testing.assert_allclose(twin.predict(few), model.predict(few) + np.array([1, 2]))


def test_a_warm_start_keeps_every_kernel(model, monkeypatch):
    forbid_learning(monkeypatch)
    twin = pickle.loads(pickle.dumps(model)).set_params(warm_start=True).fit(X, Y)
    np.testing.assert_allclose(twin.predict(few), model.predict(few), rtol=1e-5)


def test_a_checkpoint_resumes_every_target_and_refuses_other_data(tmp_path, monkeypatch):
    first = estimator(checkpoint=tmp_path).fit(X, Y)
    forbid_learning(monkeypatch)
    again = estimator(checkpoint=tmp_path).fit(X, Y)
    np.testing.assert_allclose(again.predict(few), first.predict(few))
    assert again.n_iter_ == first.n_iter_
    with pytest.raises(ValueError, match="belongs to another fit"):
        estimator(checkpoint=tmp_path).fit(X, Y[:, ::-1])


def test_a_frame_with_a_skewed_target_and_a_validation_set():
    frame = pd.DataFrame(X, columns=list("abcd")).assign(e=np.resize(["u", "v", "w"], len(X)))
    targets = pd.DataFrame({"clean": X[:, 0] ** 2, "skewed": np.exp(Y[:, 1] / 2500)})
    watched = {"X_val": frame[:50], "y_val": targets[:50]}
    model = estimator().fit(frame, targets, **watched)
    assert len(model.kernel_) == 2
    score = model.score(*watched.values())
    assert model.history_[-1]["validation_score"] == pytest.approx(score, abs=1e-4)
    alone = estimator().fit(frame, targets["skewed"]).predict(frame)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(model)).predict(frame)[:, 1], alone)


def test_a_clean_target_that_a_shared_kernel_makes_look_noisy_gets_its_own():
    rng = np.random.default_rng(11)
    rows = rng.uniform(-2, 2, (300, 5))
    a, b, c, d, e = rows.T
    truth = np.c_[np.sin(3 * a * b) + np.sign(c) / 2, d + e**2]
    assert len(estimator().fit(rows, truth + [0.01, 1] * rng.normal(size=(300, 2))).kernel_) == 2


def test_like_targets_share_a_kernel():
    noisy = np.sin(X[:, :1]) + 0.3 * np.random.default_rng(0).normal(size=(len(X), 2))
    assert np.ndim(estimator().fit(X, noisy).alpha_) == 0

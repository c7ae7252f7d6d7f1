"""kernel="auto", from raw frames to saved models."""

import pickle
import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from sklearn.ensemble import RandomForestClassifier
from sklearn.metrics import log_loss

import krr_dask
from krr_dask import KRR, KRRClassifier
from krr_dask.learning import learner
from oracle import sum_matrix
from planned import with_own_budget
from raw_tables import orders, rmse

X, y = orders()
X_new, y_new = orders(500, seed=1)


@pytest.fixture(scope="module")
def model():
    return KRR("auto", random_state=0).fit(X, y)


def test_it_comes_near_the_noise_and_names_the_columns_that_matter(model):
    assert rmse(model.predict(X_new), y_new) < 0.42
    shares = pd.Series(model.feature_importances_, model.feature_names_in_)
    assert shares.sum() == pytest.approx(1) and list(shares.nlargest(2).index) == ["shop", "size"]
    assert "size" in str(model.kernel_)


def test_it_equals_a_direct_solve_on_its_own_features(model):
    train, new = model.features_.transform(X), model.features_.transform(X_new)
    A = sum_matrix(train, train, model.kernel_) + model.alpha_ * np.eye(len(X))
    coefficients = np.linalg.solve(A, y - y.mean())
    np.testing.assert_allclose(
        model.dual_coef_, coefficients, atol=1e-6 * np.abs(coefficients).max()
    )
    expected = sum_matrix(new, train, model.kernel_) @ coefficients + y.mean()
    np.testing.assert_allclose(model.predict(X_new), expected, atol=1e-7)


def test_an_unseen_level_has_no_effect_and_a_wider_interval(model):
    row = X_new[:1].loc[[0] * 42].assign(shop=[*(f"shop {k}" for k in range(40)), "new", "newer"])
    predicted, widths = model.predict(row), np.diff(model.predict_interval(row))[:, 0]
    assert predicted[40] == predicted[41]
    assert abs(predicted[40] - predicted[:40].mean()) < 0.25 * predicted[:40].std()
    assert widths[40] > 1.5 * np.median(widths[:40])


def test_it_is_saved_and_pickled_whole(model, tmp_path):
    model.save(tmp_path / "model.zarr")
    for twin in (krr_dask.load(tmp_path / "model.zarr"), pickle.loads(pickle.dumps(model))):
        np.testing.assert_allclose(twin.predict(X_new), model.predict(X_new), atol=1e-12)
        np.testing.assert_allclose(
            twin.predict_interval(X_new[:9]), model.predict_interval(X_new[:9])
        )
        assert twin.kernel_ == model.kernel_ and list(twin.feature_names_in_) == list(X)


@pytest.mark.soak
def test_a_lazy_frame_on_a_cluster_gives_as_good_a_model_and_resumes(
    model, client, tmp_path, monkeypatch
):
    table = dd.from_pandas(X.assign(cost=y), npartitions=5)
    other = KRR("auto", random_state=0, checkpoint=tmp_path).fit(table[list(X)], table["cost"])
    predicted = other.predict(dd.from_pandas(X_new, npartitions=2)).compute()
    assert rmse(predicted, y_new) == pytest.approx(rmse(model.predict(X_new), y_new), rel=0.03)
    monkeypatch.setattr(learner, "Forms", lambda *_: pytest.fail("It learned again."))
    again = KRR("auto", random_state=1, checkpoint=tmp_path).fit(table[list(X)], table["cost"])
    np.testing.assert_allclose(again.predict(X_new), predicted, atol=1e-9)


@pytest.mark.soak
def test_another_engine_solves_the_same_model(model):
    pytest.importorskip("torch")
    other = KRR("auto", engine="torch", random_state=0).fit(X, y)
    np.testing.assert_allclose(other.predict(X_new), model.predict(X_new), atol=1e-5)
    np.testing.assert_allclose(
        other.predict_interval(X_new[:9]), model.predict_interval(X_new[:9]), atol=0.01
    )


@pytest.mark.soak
def test_pure_noise_and_an_id_like_category_leak_nothing():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {"customer": rng.integers(900, size=3500).astype(str), "x": rng.random(3500)}
    )
    noise = rng.normal(size=3500)
    fitted = KRR("auto", random_state=0).fit(frame[:2000], noise[:2000])
    bounds = fitted.predict_interval(frame[2000:])
    assert rmse(fitted.predict(frame[2000:]), noise[2000:]) < 1.02 * noise[2000:].std()
    assert 0.86 < np.mean((bounds[:, 0] <= noise[2000:]) & (noise[2000:] <= bounds[:, 1])) < 0.94


def test_a_skewed_target_is_fitted_as_its_logarithm_beside_a_plain_one():
    prices, new_prices = np.exp(y), np.exp(y_new)
    fitted = KRR("auto", random_state=0).fit(X, np.c_[prices, y])
    predicted, deviations = fitted.predict(X_new, return_std=True)
    assert fitted.intercept_[0] == pytest.approx(y.mean(), abs=0.2)
    assert predicted[:, 0].mean() == pytest.approx(new_prices.mean(), rel=0.1)
    assert rmse(predicted[:, 1], y_new) < 0.45
    assert 0.7 < np.std((new_prices - predicted[:, 0]) / deviations[:, 0]) < 1.4
    lower, upper = fitted.predict_interval(X_new)[:, :, 0].T
    assert lower.min() >= 0 and 0.83 < np.mean((lower <= new_prices) & (new_prices <= upper)) < 0.96


def test_classes_get_probabilities_and_weights_count():
    frame, target = orders(1500)
    names, weights = np.array(["low", "mid", "high"]), np.arange(1500) % 5
    labels, new_labels = (names[np.digitize(each, [0.5, 2])] for each in (target, y_new))
    spoilt, used = np.where(weights == 0, "low", labels), weights > 0
    fitted = KRRClassifier("auto", random_state=0).fit(frame, spoilt, sample_weight=weights)
    tables = (each.assign(placed=each.placed.dt.day_of_week) for each in (frame, X_new))
    train, new = map(pd.get_dummies, tables)
    forest = RandomForestClassifier(random_state=0).fit(train[used], labels[used], weights[used])
    ours, theirs = fitted.predict_proba(X_new), forest.predict_proba(new)
    assert log_loss(new_labels, ours) < log_loss(new_labels, theirs)
    assert not fitted.dual_coef_[~used].any()


def test_a_given_alpha_is_kept_and_learned_refuses_a_bandwidth():
    assert KRR("auto", alpha=0.25).fit(X[:80], y[:80]).alpha_ == 0.25
    with pytest.raises(ValueError, match="kernel='learned' learns its own scales"):
        KRR("learned", bandwidth=2.0).fit(X, y)


@pytest.mark.parametrize(
    "frame",
    [X[:1], X[:25][["colour"]], X[:25][["size"]] * 0, X[:25][["placed"]]],
    ids=["one row", "one category", "constant", "one date"],
)
def test_the_least_tables_give_a_finite_model(frame):
    fitted = KRR("auto", random_state=0).fit(frame, y[: len(frame)])
    assert np.abs(fitted.predict(X_new) - y[: len(frame)].mean()).max() < 5


def test_many_rows_are_fitted_in_parts_without_a_warning(tmp_path):
    (frame, target), (new, new_target) = (
        orders(n, seed, 1500) for n, seed in ((12_000, 0), (1500, 1))
    )
    with warnings.catch_warnings(action="error"):
        fitted = with_own_budget(KRR("auto", random_state=0), 4000).fit(frame, target)
    assert not fitted.plan_.is_whole
    assert rmse(fitted.predict(new), new_target) < 0.5
    fitted.save(tmp_path / "model.zarr")
    lower, upper = krr_dask.load(tmp_path / "model.zarr").predict_interval(new).T
    assert 0.87 < np.mean((lower <= new_target) & (new_target <= upper)) < 0.93

"""Data that misleads the learning of a kernel."""

import numpy as np
import pytest
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score

from krr_dask import KRR, KRRClassifier
from krr_dask.rows import inputs
from krr_dask.rows.alignment import make_chunks
from krr_dask.rows.copies import copied_rows
from krr_dask.rows.survey import survey
from krr_dask.rows.wild_targets import wild_targets
from raw_tables import rmse

either = pytest.mark.parametrize("kernel", ["auto", "learned"])


def wave(n, seed=0, noise=0.5):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, 2))
    truth = np.sin(2 * X[:, 0]) + 0.5 * X[:, 1]
    return X, truth + noise * rng.normal(size=n), truth


X, y, _ = wave(300)
X_new, y_new, truth = wave(1000, seed=1)


def fit(kernel, *data):
    return KRR(kernel, random_state=0).fit(*data)


def surveyed(X, y, size=1024):
    return survey(make_chunks(X, inputs.as_targets(y, len(X))), size)


@either
def test_copies_of_rows_count_once(kernel, caplog):
    clean = rmse(fit(kernel, X, y).predict(X_new), truth)
    for rows in (np.r_[:300, :30], np.r_[:300, :300]):
        model = fit(kernel, X[rows], y[rows])
        assert rmse(model.predict(X_new), truth) < 1.12 * clean
    lower, upper = model.predict_interval(X_new).T
    assert 0.82 < np.mean((lower <= y_new) & (y_new <= upper)) < 0.97
    assert "300 rows are exact copies" in caplog.text


def test_copies_are_found_beyond_the_sample_but_counts_are_no_copies():
    many, targets, _ = wave(6000)
    found = copied_rows(surveyed(np.r_[many, many[:3000]], np.r_[targets, targets[:3000]]))
    np.testing.assert_array_equal(found, np.arange(6000, 9000))
    rng = np.random.default_rng(0)
    coarse = rng.integers(6, size=(1000, 3)).astype(float)
    for rate in (0.5, 0.02):
        assert not len(copied_rows(surveyed(coarse, 1.0 * (rng.random(1000) < rate))))


@either
def test_a_column_that_is_constant_but_for_rounding_is_ignored(kernel):
    k = np.arange(1, 301)
    model = fit(kernel, np.c_[X, 14.7 * k / k], y)
    exact, rounded = (
        model.predict(np.c_[X_new, np.full(1000, v)]) for v in (14.7, np.float32(14.7))
    )
    np.testing.assert_allclose(rounded, exact, atol=1e-9)


@either
def test_a_row_number_does_no_harm_beyond_its_range(kernel):
    model = fit(kernel, np.c_[X, np.arange(300)], y)
    later = model.predict(np.c_[X_new, 300 + 10 * np.arange(1000)])
    assert rmse(later, truth) < 1.2 * rmse(fit(kernel, X, y).predict(X_new), truth)


@either
@pytest.mark.parametrize("value", [1000, -9999])
def test_a_wild_target_is_named_and_auto_resists_it(kernel, value):
    with pytest.warns(UserWarning, match=f"y is {value} at row 17,"):
        model = fit(kernel, X, np.where(np.arange(300) == 17, value, y))
    assert kernel == "learned" or rmse(model.predict(X_new), truth) < 0.3


def test_a_heavy_tail_is_not_wild_and_a_mistake_beyond_the_sample_is():
    rows = np.zeros((20_000, 1))
    for seed in range(10):
        tail = np.random.default_rng(seed).lognormal(0, 2, 20_000)
        assert wild_targets(surveyed(rows, tail)) is None
    tail[[5, 19_000]] = 1e9, -1e8
    assert wild_targets(surveyed(rows, tail)).rows.tolist() == [5, 19_000]


@pytest.mark.parametrize(
    ("kernel", "parameters"),
    [("learned", {}), ("auto", {"max_time": 600}), ("auto", {"alpha": 1e-3})],
)
def test_targets_of_unlike_noise_that_share_a_kernel_are_warned_of(kernel, parameters):
    targets = np.c_[wave(300, noise=0.01)[1], wave(300, noise=1)[1]]
    with pytest.warns(UserWarning, match="Target 1 is far noisier than target 0"):
        KRR(kernel, random_state=0, **parameters).fit(X, targets)


@pytest.mark.parametrize("class_weight", [None, "balanced"])
@pytest.mark.parametrize("seed", [0, 1, 2])
def test_a_rare_class_is_ranked_about_as_well_as_by_its_true_model(class_weight, seed):
    rng = np.random.default_rng(seed)
    rows = rng.normal(size=(21_500, 5))
    labels = rng.logistic(size=len(rows)) < -6.5 + 1.5 * rows[:, 0] + rows[:, 1]
    ours, theirs = (
        roc_auc_score(
            labels[1500:], model.fit(rows[:1500], labels[:1500]).decision_function(rows[1500:])
        )
        for model in (
            KRRClassifier("auto", class_weight=class_weight, random_state=0),
            LogisticRegression(),
        )
    )
    assert ours > theirs - 0.04


def test_a_very_skewed_feature_serves_as_well_as_in_boosting():
    rng = np.random.default_rng(0)
    z = rng.normal(size=(1500, 1))
    rows, targets = np.exp(3 * z), np.tanh(z[:, 0]) + 0.1 * rng.normal(size=1500)
    ours, theirs = (
        rmse(model.fit(rows[:500], targets[:500]).predict(rows[500:]), np.tanh(z[500:, 0]))
        for model in (KRR("auto", random_state=0), HistGradientBoostingRegressor())
    )
    assert ours < theirs


def test_a_target_that_is_never_negative_gets_no_negative_predictions_or_bounds():
    model = fit("auto", X, (y - 1).clip(0))
    assert model.predict(X_new).min() >= 0 and model.predict_interval(X_new).min() >= 0
    boosted = HistGradientBoostingRegressor().fit(X, (y - 1).clip(0))
    assert model.score(X_new, (y_new - 1).clip(0)) > boosted.score(X_new, (y_new - 1).clip(0))


@either
def test_importances_follow_what_shuffling_costs(kernel):
    rng = np.random.default_rng(0)
    rows = rng.uniform(-1, 1, (700, 3))
    targets = 3 * rows[:, 0] + 0.5 * np.sin(12 * rows[:, 1]) + 0.1 * rng.normal(size=700)
    # Their variances are 3 and 0.125.
    np.testing.assert_allclose(
        fit(kernel, rows, targets).feature_importances_, [0.96, 0.04, 0], atol=0.015
    )

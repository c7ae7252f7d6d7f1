"""Data that misleads the learning of a kernel."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score

from krr_dask import KRR, KRRCV, KRRClassifier
from krr_dask.data import inputs
from krr_dask.data.alignment import make_chunks
from krr_dask.data.copies import gather_copies
from krr_dask.data.survey import survey
from krr_dask.data.wild_targets import wild_targets
from oracle import direct_predict
from raw_tables import rmse

either = pytest.mark.parametrize(
    "kernel", ["auto", pytest.param("learned", marks=pytest.mark.soak)]
)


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
def test_copies_of_rows_do_not_pass_for_a_target_without_noise(kernel):
    clean = rmse(fit(kernel, X, y).predict(X_new), truth)
    for rows in (np.r_[:300, :30], np.r_[:300, :300]):
        model = fit(kernel, X[rows], y[rows])
        assert rmse(model.predict(X_new), truth) < 1.12 * clean
    lower, upper = model.predict_interval(X_new).T
    assert 0.82 < np.mean((lower <= y_new) & (y_new <= upper)) < 0.97


def test_copies_do_not_narrow_a_given_kernels_intervals():
    rows = np.r_[:300, :300]
    lower, upper = fit("matern32", X[rows], y[rows]).predict_interval(X_new).T
    assert 0.85 < np.mean((lower <= y_new) & (y_new <= upper)) < 0.95


def test_a_search_is_not_misled_by_copies():
    clean, copied = (
        rmse(KRRCV(random_state=0).fit(X[rows], y[rows]).predict(X_new), truth)
        for rows in (np.r_[:300], np.r_[:300, :300, :300])
    )
    assert copied < 1.12 * clean


def test_equal_rows_keep_their_whole_weight():
    rows = np.r_[:300, :100, [7] * 50]
    weights = np.r_[np.full(300, 0.01), np.ones(150)]
    model = fit("learned", X[rows], y[rows], weights)
    expected = direct_predict(model, X[rows], y[rows], X_new, weights)
    np.testing.assert_allclose(model.predict(X_new), expected, atol=1e-6)


@pytest.mark.parametrize("flipped_share", [0, 0.02])
def test_a_common_case_has_all_its_votes(flipped_share):
    rng = np.random.default_rng(0)
    popularity = 1 / np.arange(1, 301)
    items = rng.choice(300, 3000, p=popularity / popularity.sum())
    orders = pd.DataFrame({"item": pd.Categorical(items), "price": rng.uniform(1, 9, 300)[items]})
    is_returned = rng.random(300) < 0.5
    labels = is_returned[items] ^ (rng.random(3000) < flipped_share)
    model = KRRClassifier("auto", random_state=0).fit(orders[:1500], labels[:1500])
    assert model.score(orders[1500:], labels[1500:]) > 0.95 - flipped_share
    assert (model.predict_proba(orders[items == 0][:1])[0, int(is_returned[0])]) > 0.9


def test_copies_are_found_beyond_the_sample_but_counts_are_no_copies():
    many, targets, _ = wave(6000)
    rows, weights = gather_copies(
        surveyed(np.r_[many, many[:3000]], np.r_[targets, targets[:3000]])
    )
    np.testing.assert_array_equal(np.sort(rows), np.r_[:3000, 6000:9000])
    np.testing.assert_array_equal(weights, 2 * (rows < 3000))
    rng = np.random.default_rng(0)
    coarse = rng.integers(6, size=(1000, 3)).astype(float)
    for rate in (0.5, 0.02):
        assert gather_copies(surveyed(coarse, 1.0 * (rng.random(1000) < rate))) is None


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
def test_a_lone_wild_target_is_named_and_left_out(kernel):
    with pytest.warns(UserWarning, match="y is 1000 at row 17,"):
        model = fit(kernel, X, np.where(np.arange(300) == 17, 1000, y))
    assert rmse(model.predict(X_new), truth) < 0.3


@pytest.mark.filterwarnings("error::UserWarning")
def test_large_targets_that_predict_each_other_are_kept():
    rng = np.random.default_rng(0)
    is_wholesale, n_items = np.arange(2400) % 240 == 0, rng.uniform(1, 5, 2400)
    rows = np.c_[is_wholesale, n_items, rng.normal(size=2400)]
    spend = n_items * np.where(is_wholesale, 4000, 15)
    model = fit("auto", rows[:1200], (spend * rng.lognormal(0, 0.05, 2400))[:1200])
    later = np.flatnonzero(is_wholesale)[5:]
    assert model.predict(rows[later]).sum() == pytest.approx(spend[later].sum(), rel=0.15)


@pytest.mark.parametrize("container", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("seed", range(5))
def test_only_the_large_targets_of_unrelated_rows_are_wild(seed, container):
    rng = np.random.default_rng(seed)
    rows, targets = rng.uniform(size=(4000, 20)), rng.normal(size=4000)
    segment = np.flatnonzero((rows[:, 3] > 0.95) & (rows[:, 11] < 0.05))[:8]
    mistakes = rng.choice(np.flatnonzero((rows[:, 3] < 0.8) & (rows[:, 11] > 0.2)), 3)
    targets[segment], targets[mistakes] = rng.uniform(500, 900, len(segment)), [-800, 700, 950]
    found = wild_targets(surveyed(inputs.as_features(container(rows)), targets))
    assert sorted(found.rows) == sorted(mistakes)


def test_a_heavy_tail_is_not_wild_and_a_mistake_beyond_the_sample_is():
    rows = np.zeros((20_000, 1))
    for seed in range(10):
        tail = np.random.default_rng(seed).lognormal(0, 2, 20_000)
        assert wild_targets(surveyed(rows, tail)) is None
    tail[[5, 19_000]] = 1e9, -1e8
    assert wild_targets(surveyed(rows, tail)).rows.tolist() == [5, 19_000]


@pytest.mark.parametrize(
    ("kernel", "parameters"),
    [pytest.param("learned", {}, marks=pytest.mark.soak), ("auto", {"alpha": 1e-3})],
)
def test_targets_of_unlike_noise_that_share_a_kernel_are_warned_of(kernel, parameters):
    targets = np.c_[wave(300, noise=0.01)[1], wave(300, noise=1)[1]]
    with pytest.warns(UserWarning, match="Target 1 is far noisier than target 0"):
        KRR(kernel, random_state=0, **parameters).fit(X, targets)


@pytest.mark.parametrize("class_weight", [None, "balanced"])
@pytest.mark.parametrize("seed", [0, 1, 2])
@pytest.mark.soak_if(lambda seed: seed > 0)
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

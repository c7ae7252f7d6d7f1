"""Standard deviations, intervals and probabilities."""

import pickle
from dataclasses import replace
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
import xarray
from sklearn.calibration import CalibratedClassifierCV
from sklearn.metrics import log_loss
from sklearn.model_selection import cross_val_score

from krr_dask import KRR, Kernel, KRRClassifier, load
from krr_dask.estimators.fitted import error_model_of, model_of
from krr_dask.uncertainty.calibrating import leaving_out
from oracle import direct_predict, make_data, model_matrix

SMOOTH = Kernel("matern52", 1.5)


def noisy(n, seed):
    """The noise is skewed, and five times as large on the right as on the left."""
    rng = np.random.default_rng(seed)
    X = rng.uniform(-3, 3, (n, 2))
    size = np.where(X[:, 0] > 0, 0.5, 0.1)
    return X, np.sin(X).sum(axis=1) + size * (rng.gamma(4, 0.5, n) - 2), size


@pytest.fixture(scope="module")
def model():
    return KRR(SMOOTH, alpha=0.1, random_state=0).fit(*noisy(1000, 0)[:2])


def local_fit(model, A):
    return leaving_out(model_of(model).submodels[0], "auto").variances.local_fit(A, "auto")


def test_the_variance_is_never_below_the_exact_one_and_is_close_to_it():
    X, y = make_data(5000, 3)
    fitted = KRR(SMOOTH + 0.1 * Kernel("matern12"), alpha=0.003, tol=0.5).fit(X, y)
    K, A = model_matrix(fitted, X), make_data(100, 3, seed=1)[0]
    cross = K(X, A)
    exact = 1.1 - (cross * np.linalg.solve(K(X, X) + 0.003 * np.eye(5000), cross)).sum(axis=0)
    found = 1.1 * local_fit(fitted, A).local_variance
    assert (found >= exact - 1e-10).all() and np.median(np.sqrt(found / exact)) < 1.05


@pytest.mark.parametrize("exact_rows", [3000, 0])
def test_calibration_errors_are_those_of_fits_without_each_row(exact_rows):
    (X, y), weights = make_data(80, targets=2), 1 + np.arange(80) % 3
    fitted = KRR(3 * SMOOTH, alpha=0.002, fit_intercept=False, tol=1e-10).fit(X, y, weights)
    found = replace(
        leaving_out(model_of(fitted).submodels[0], "auto"), exact_rows=exact_rows
    ).rows()
    for i in range(0, 80, 9):
        rest = np.arange(80) != i
        right = y[i] - direct_predict(fitted, X[rest], y[rest], X[i : i + 1], weights[rest])[0]
        np.testing.assert_allclose(found.errors[i], right, atol=1e-6)
        without = KRR(3 * SMOOTH, alpha=0.002, fit_intercept=False, tol=1e-10)
        seen = local_fit(without.fit(X[rest], y[rest], weights[rest]), X[[i]])
        np.testing.assert_allclose(found.local.error_sizes[i], seen.error_sizes[0], rtol=1e-5)


def test_intervals_cover_and_follow_the_noise(model):
    X, y, size = noisy(1500, 1)
    (low, high), (mean, std) = model.predict_interval(X).T, model.predict(X, return_std=True)
    inside = (low <= y) & (y <= high)
    assert 0.87 < inside.mean() < 0.93 and min(inside[size == s].mean() for s in (0.1, 0.5)) > 0.85
    assert ((high - mean) > 1.1 * (mean - low)).all()
    assert (
        0.8
        < np.median((std / size)[size == 0.1])
        < 1.4
        > np.median((std / size)[size == 0.5])
        > 0.8
    )
    np.testing.assert_array_equal(mean, model.predict(X))
    assert (np.diff(model.predict([[-2, 0], [-4, 0], [-9, 0]], return_std=True)[1]) > 0).all()


def test_lazy_labelled_saved_and_pickled(model, anywhere, tmp_path):
    X = noisy(30, 2)[0]
    std, interval = model.predict(X, return_std=True)[1], model.predict_interval(X, 0.5)
    lazy = da.from_array(X, 12)
    np.testing.assert_allclose(model.predict(lazy, return_std=True)[1].compute(), std, rtol=1e-9)
    labelled = model.predict_interval(xarray.DataArray(lazy, dims=("sample", "feature")), 0.5)
    assert labelled.chunks[0] == (12, 12, 6)
    np.testing.assert_allclose(labelled.sel(bound="upper"), interval[:, 1], rtol=1e-9)
    model.save(tmp_path)
    copy = load(tmp_path) if anywhere else pickle.loads(pickle.dumps(model))
    np.testing.assert_allclose(copy.predict(X, return_std=True)[1], std, rtol=1e-5)
    assert model.predict_interval(X[:0]).shape == (0, 2)


def test_several_targets_in_their_own_units():
    X, y, _ = noisy(150, 0)
    fitted = KRR(SMOOTH, alpha=0.1).fit(X, np.c_[y, 1e9 * y, 0 * y])
    ends = fitted.predict_interval(da.from_array(X[:9], 4)).compute()
    assert ends.shape == (9, 2, 3) and not ends[:, :, 2].any()
    np.testing.assert_allclose(ends[:, :, 1], 1e9 * ends[:, :, 0], rtol=1e-4)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_a_budgeted_fit():
    (X, y, _), (A, truth, _) = noisy(5000, 0), noisy(600, 1)
    fitted = KRR(Kernel("matern32", 0.5), alpha=0.1, max_passes=0.1).fit(X, y)
    assert not fitted.plan_.is_whole
    low, high = fitted.predict_interval(A).T
    assert 0.86 < ((low <= truth) & (truth <= high)).mean() < 0.94
    np.testing.assert_allclose(fitted.predict(A, return_std=True)[0], fitted.predict(A), atol=1e-4)


@pytest.mark.parametrize(
    ("copies", "alpha", "n"), [(1, 1e-12, 40), (3, 1e-9, 40), (1, 1, 1), (1, 1, 2)]
)
def test_a_deviation_is_never_negative_or_nan(copies, alpha, n):
    X, y = make_data(n)
    X, y = np.tile(X, (copies, 1)), np.tile(y, copies)
    std = (
        KRR("rbf", alpha=alpha, tol=0.1).fit(X, y).predict(np.r_[X, 1e200 * X], return_std=True)[1]
    )
    assert np.isfinite(std).all() and (std >= 0).all()


@pytest.mark.parametrize("coverage", [0, 1, -0.1, 90, np.nan, "0.9"])
def test_a_coverage_outside_0_and_1(model, coverage):
    with pytest.raises(ValueError, match="between 0 and 1"):
        model.predict_interval([[0, 0]], coverage)


def test_a_coverage_too_high_for_the_rows(model):
    with pytest.raises(ValueError, match=r"too high for the 1,000 rows .* 0\.998"):
        model.predict_interval([[0, 0]], 0.999)


def test_a_released_model_says_what_to_do():
    old = load(Path(__file__).parents[1] / "fixtures/model-v1")
    with pytest.raises(ValueError, match="Fit it again"):
        error_model_of(old)


@pytest.mark.parametrize("n_classes", [2, 4])
def test_probabilities_are_near_the_true_ones(n_classes):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(2500, 2))
    odds = np.exp(2 * X @ rng.normal(size=(2, n_classes)))
    true = odds / odds.sum(axis=1, keepdims=True)
    y = (true.cumsum(axis=1) < rng.random((2500, 1))).sum(axis=1)
    fitted = KRRClassifier("rbf", alpha=1.0).fit(X[:700], y[:700])
    found = fitted.predict_proba(X[700:])
    assert log_loss(y[700:], found) < 1.05 * log_loss(y[700:], true[700:])
    np.testing.assert_allclose(found.sum(axis=1), 1)
    np.testing.assert_array_equal(found.argmax(axis=1), fitted.predict(X[700:]))
    np.testing.assert_allclose(fitted.predict_proba(da.from_array(X[700:], 700)).compute(), found)


def test_a_class_of_one_row_and_scikit_learns_tools():
    X, y = make_data(90)
    labels = np.where(X[:, 0] + y / 4 > 0, "high", "low")
    assert (
        cross_val_score(KRRClassifier("rbf"), X, labels, scoring="neg_log_loss", cv=2).min() > -0.69
    )
    assert (
        CalibratedClassifierCV(KRRClassifier("rbf", alpha=0.1), cv=2)
        .fit(X, labels)
        .score(X, labels)
        > 0.8
    )
    labels[0] = "odd"
    fitted = KRRClassifier("rbf").fit(X, labels)
    found = fitted.predict_proba(X)
    np.testing.assert_allclose(found.sum(axis=1), 1)
    np.testing.assert_array_equal(fitted.classes_[found.argmax(axis=1)], fitted.predict(X))

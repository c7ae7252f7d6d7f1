"""Budgets that can't pay for the whole solve: a trend at landmarks, and leaves."""

import pickle

import dask.array as da
import numpy as np
import pytest
from scipy import sparse
from scipy.spatial.distance import cdist
from sklearn.exceptions import ConvergenceWarning

from krr_dask import KRR, ASkotch, Kernel, KRRClassifier, load
from krr_dask.estimators.fitted import model_of
from krr_dask.fitting.trend.features import JITTER
from krr_dask.formats.saved_model import FORMAT_VERSION
from krr_dask.parts.kernel_leaves import KernelLeaves
from krr_dask.parts.leaf_solving import TOL
from oracle import check_model, nearest_ridge_regression, sum_matrix, to_zarr
from planned import as_if_large, planned
from stored_models import (
    cell_files,
    parts_of,
    stamp_of,
    stored_array,
    stored_predictions,
    trees_of,
)

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")

rng = np.random.default_rng(0)
X, queries = rng.uniform(size=(1500, 2)), rng.uniform(size=(60, 2))


def truth(X):
    return np.sin(30 * X[:, 0]) * np.sin(20 * X[:, 1])


y = truth(X) + rng.normal(0, 0.05, 1500)
TARGETS, WEIGHTS = np.c_[y, 100 * y**2], np.arange(1500) % 4
SHARP = {"kernel": Kernel("matern32", 0.1), "alpha": 0.003, "random_state": 0}


def large(kind=KRR, **parameters):
    return as_if_large(kind(**SHARP | parameters))


def budgeted(X, y, weights=None, kind=KRR, **parameters):
    with pytest.warns(ConvergenceWarning, match="in parts"):
        return large(kind, **{"max_passes": 0.5} | parameters).fit(X, y, weights)


def error(model):
    return np.sqrt(np.mean((model.predict(queries) - truth(queries)) ** 2))


def leaves_of(model):
    return model_of(model).submodels[0].part(KernelLeaves)


def work_in_leaves(model):
    """Rows, times the entries that a query takes."""
    leaves = leaves_of(model)
    return leaves.n_rows * leaves.query_entries


def fitted_rows(folder, weights):
    """The numbers of those that are neither held out nor of weight zero."""
    return np.setdiff1d(np.flatnonzero(weights), stored_array(folder, "held_out")[:, 0])


def test_a_trend_and_leaves_with_weights_and_targets(anywhere, tmp_path):
    model = budgeted(*to_zarr(tmp_path, X, TARGETS, 400), WEIGHTS)
    assert model.n_passes_ <= 0.5 and not model.converged_
    model.save(tmp_path / "model")
    assert stamp_of(tmp_path / "model")["format_version"] == FORMAT_VERSION
    assert "leaves" in parts_of(tmp_path / "model")
    assert 50 < model.n_rows_solved_ <= np.count_nonzero(WEIGHTS)
    right = model.intercept_ + stored_predictions(tmp_path / "model", queries)
    assert np.std(right[:, 0] - truth(queries)) < 0.1
    for copy in (model, load(tmp_path / "model"), pickle.loads(pickle.dumps(model))):
        assert copy.n_rows_solved_ == model.n_rows_solved_
        np.testing.assert_allclose(copy.predict(queries), right, atol=1e-4)
    lazy = load(tmp_path / "model").predict(da.from_array(queries, 25))
    np.testing.assert_allclose(lazy.compute(), model.predict(queries), atol=1e-9)


@pytest.mark.parametrize("has_columns", [True, False])
def test_the_trend_is_ridge_regression_on_the_nystrom_features(has_columns, tmp_path):
    """Dense rows add their columns' steps to those. The ridge is chosen, and is at least alpha."""
    kernel, weights = 3 * Kernel("matern32", [0.1, 0.1]), 1e-3 * WEIGHTS
    targets = TARGETS + X * [5, -200]
    model = planned(large(kernel=kernel, max_passes=2), min_corrected_rows=10**6)
    model.fit(X if has_columns else sparse.csr_array(X), targets, weights).save(tmp_path)
    parts = parts_of(tmp_path)
    assert list(parts) == (["expansion", "trend"] if has_columns else ["expansion"])
    held_out = stored_array(tmp_path, "held_out")[:, 0].astype(int)
    np.testing.assert_array_equal(stored_array(tmp_path, "held_out_X"), X[held_out])
    rows = fitted_rows(tmp_path, weights)
    landmarks = np.flatnonzero(model.dual_coef_[:, 0])
    assert len(landmarks) > 20 and set(landmarks) < set(rows)

    K = sum_matrix(X[landmarks], X, kernel)
    lower = np.linalg.cholesky(K[:, landmarks] + 3 * JITTER * np.eye(len(K)))
    F = np.linalg.solve(lower, K).T
    intercept = np.average(targets, 0, weights)
    offsets = intercept + stored_predictions(tmp_path, X, parts.keys() - {"expansion"})
    distance, ridge = nearest_ridge_regression(
        F, targets - offsets, weights * np.isin(range(len(X)), rows), model.predict(X) - offsets
    )
    assert distance < 1e-3 and ridge > 0.999 * model.alpha_
    errors, spreads = (
        weights[held_out] @ (targets[held_out] - fitted) ** 2
        for fitted in (model.predict(X[held_out]), intercept)
    )
    assert model.residual_ == pytest.approx(np.sqrt(errors / spreads).max(), rel=1e-3)


def test_one_step_takes_a_trend_from_its_sample_to_that_of_all_the_rows(anywhere, tmp_path):
    rng = np.random.default_rng(2)
    rows = rng.uniform(size=(30_000, 2))
    weights = rng.uniform(0.5, 2, len(rows))
    targets = 0.2 * np.sin(5 * rows) + rng.normal(size=rows.shape)
    kernel = Kernel("matern32", [0.3, 0.3])
    model = KRR(kernel, alpha=1.0, max_passes=1, random_state=0)
    planned(model, max_landmarks=16, min_corrected_rows=10**6)
    lazy = da.from_array(rows, (7000, 2)).map_blocks(sparse.csr_array)  # which get no steps
    model.fit(lazy, targets, weights).save(tmp_path / "model")
    assert list(parts_of(tmp_path / "model")) == ["expansion"]

    used = fitted_rows(tmp_path / "model", weights)
    landmarks = np.flatnonzero(model.dual_coef_[:, 0])
    K = sum_matrix(rows[landmarks], rows, kernel)
    F = np.linalg.solve(np.linalg.cholesky(K[:, landmarks]), K).T
    weights[np.setdiff1d(range(len(rows)), used)] = 0
    fitted = model.predict(sparse.csr_array(rows)) - model.intercept_
    _, ridge = nearest_ridge_regression(F, targets - model.intercept_, weights, fitted)
    weighted = F.T * weights
    system = weighted @ F + ridge * np.eye(len(K))
    right = F @ np.linalg.solve(system, weighted @ (targets - model.intercept_))
    # The sample of 1,600 rows alone would be off by 0.1.
    assert np.std(fitted - right) < 0.025


@pytest.mark.parametrize(
    ("max_passes", "max_factored", "tolerance"), [(2, 8192, 1e-3), (2, 40, TOL), (29, 8192, 1e-3)]
)
def test_each_leaf_solves_what_the_trend_leaves_of_its_rows(
    max_passes, max_factored, tolerance, tmp_path
):
    model = planned(large(max_passes=max_passes), max_factored_leaf=max_factored, whole_passes=99)
    model.fit(X, TARGETS, WEIGHTS).save(tmp_path)
    of_trend = parts_of(tmp_path).keys() - {"leaves"}
    residuals = TARGETS - model.intercept_ - stored_predictions(tmp_path, X, of_trend)
    unit = parts_of(tmp_path)["leaves"]["layout"]["y_unit"]
    (cell,) = cell_files(tmp_path, "leaves-").values()
    trees = [leaves for _, leaves in trees_of(cell)]
    assert (leaves_of(model).sizes.n_rows > max_factored) == (max_factored == 40)
    assert (list(map(len, trees)) == [1]) == (max_passes == 29)
    # Factored leaves take in the held-out rows too.
    solved = fitted_rows(tmp_path, WEIGHTS) if max_factored == 40 else np.flatnonzero(WEIGHTS)
    for tree in trees:
        leaves = [(rows[w.any(axis=1)], w[w.any(axis=1)]) for rows, w in tree]
        numbers = [cdist(rows, X).argmin(axis=1) for rows, _ in leaves]
        assert sorted(np.concatenate(numbers)) == solved.tolist()
        for own, (rows, coefficients) in zip(numbers, leaves, strict=True):
            system = sum_matrix(rows, rows, model.kernel_) + np.diag(model.alpha_ / WEIGHTS[own])
            missed = np.linalg.norm(system @ (coefficients * unit) - residuals[own], axis=0)
            assert (missed <= tolerance * np.linalg.norm(residuals[own], axis=0)).all()


def test_it_beats_steps_over_all_rows_and_more_rows_help():
    steps = large(max_passes=0.5, solver=ASkotch.paper()).fit(X, y)
    fewer = large(max_passes=4.5).fit(X[:500], y[:500])
    assert steps.plan_.is_whole
    assert error(budgeted(X, y)) < 0.6 * min(error(steps), error(fewer))


def test_all_of_sorted_data_is_used_even_beyond_the_first_sample():
    rows = np.random.default_rng(1).uniform(size=(6000, 2))
    rows = rows[rows[:, 0].argsort()]
    model = as_if_large(KRR(**SHARP, max_passes=1), pool_rows=1024)
    model.fit(da.from_array(rows, 400), truth(rows))
    assert model.n_rows_solved_ > 4800 and error(model) < 0.02
    landmarks = np.flatnonzero(model.dual_coef_)
    assert np.bincount(landmarks // 1200, minlength=5).min() > len(landmarks) / 8


def test_pure_noise_gives_a_small_model():
    """Now and then, a few hundred held-out rows gain from the leaves by chance."""
    noises = np.random.default_rng(1).normal(size=(7, 1500))
    models = [budgeted(X, noise, max_passes=2, alpha=10.0) for noise in noises]
    assert sum(leaves_of(model) is None and model.n_rows_solved_ < 300 for model in models) >= 5
    assert max(np.abs(model.predict(queries)).mean() for model in models) < 0.2


def test_the_classifier():
    model = budgeted(X, np.sign(y), kind=KRRClassifier)
    assert model.score(queries, np.sign(truth(queries))) > 0.85


def test_given_more_a_resumed_fit_grows_and_ends_exact(tmp_path):
    first, again, more = (
        budgeted(X, y, checkpoint=tmp_path, max_passes=p) for p in (0.2, 0.2, 1.5)
    )
    np.testing.assert_array_equal(first.predict(queries), again.predict(queries))
    assert work_in_leaves(first) < work_in_leaves(more) and error(more) < error(first)
    model = large(checkpoint=tmp_path, max_passes=29, tol=1e-5).fit(X, y)
    assert model.plan_.is_whole and not list(tmp_path.glob("budgeted"))
    check_model(model, X, y, atol=1e-3)


def test_slices_of_time_that_are_too_short_still_reach_the_whole_solve(tmp_path):
    for _ in range(40):
        large(checkpoint=tmp_path, max_time=1e-6).fit(X[:300], y[:300])
        if list(tmp_path.glob("generation-*")):
            return
    pytest.fail("the slices never got there")


def test_a_budget_that_suffices_changes_nothing():
    limited, free = (large(max_passes=passes).fit(X, y) for passes in (20, 100))
    np.testing.assert_array_equal(limited.dual_coef_, free.dual_coef_)
    assert limited.n_passes_ == free.n_passes_


def test_a_time_too_short_to_read_the_data_is_said_early():
    with pytest.warns(Warning) as caught:
        large(max_time=1e-6).fit(da.from_array(X, 50), y)
    assert "Reading the data once" in str(caught[0].message)


def test_another_fits_parts_are_refused_and_left_intact(tmp_path):
    budgeted(X, y, checkpoint=tmp_path)
    files = set(tmp_path.rglob("*"))
    with pytest.raises(ValueError, match="belongs to another fit"):
        large(checkpoint=tmp_path, max_passes=29).fit(X, -y)
    assert set(tmp_path.rglob("*")) == files


def test_each_stage_is_scored_on_the_validation_rows():
    model = large(max_passes=0.5).fit(X, y, X_val=queries, y_val=truth(queries))
    first, *_, last = model.history_
    assert first["rows"] <= last["rows"] and first["validation_score"] < last["validation_score"]


def test_a_warm_start_from_a_model_in_parts_keeps_to_the_budget():
    model = budgeted(X, y, warm_start=True)
    before = work_in_leaves(model)
    model.set_params(max_passes=1.5).fit(X, y)
    assert before < work_in_leaves(model) and model.n_passes_ <= 1.5


@pytest.mark.parametrize("max_passes", [0.3, 0.5, 1.5, 4])
def test_the_schedule_uses_its_budget_and_keeps_to_it(max_passes):
    model = budgeted(X, y, max_passes=max_passes)
    assert 0.5 * max_passes < model.n_passes_ <= max_passes
    assert all(np.diff([entry["passes"] for entry in model.history_]) >= 0)


def test_more_budget_gives_larger_leaves_and_no_worse_a_model():
    models = [budgeted(X, y, max_passes=passes) for passes in (0.1, 0.3, 1, 3, 10)]
    works = list(map(work_in_leaves, models))
    assert works == sorted(set(works))
    A = np.random.default_rng(1).uniform(size=(2000, 2))
    errors = np.array([np.std(model.predict(A) - truth(A)) for model in models])
    assert (errors[1:] < 1.03 * errors[:-1]).all()


def test_a_budget_that_pays_for_one_leaf_of_all_the_rows_is_not_lost_on_trials():
    for max_passes in (12, 20, 29):
        model = planned(large(max_passes=max_passes), whole_passes=99).fit(X[:400], y[:400])
        assert leaves_of(model).sizes == (400, 1)


@pytest.mark.parametrize("max_passes", [0.2, 0.5, 1.5])
def test_the_last_entry_of_the_history_is_the_returned_models(max_passes):
    model = large(max_passes=max_passes).fit(X, y, X_val=queries, y_val=truth(queries))
    last = model.history_[-1]
    assert (last["rows"], last["residual"]) == (model.n_rows_solved_, model.residual_)
    assert last["validation_score"] == pytest.approx(model.score(queries, truth(queries)))

"""Budgets that can't pay for the whole solve: subsets, and the correction."""

import pickle

import dask.array as da
import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning

from krr_dask import KRR, ASkotch, Kernel, KRRClassifier, load
from krr_dask.fitting.budgeted import schedule
from krr_dask.formats.saved_model import FORMAT_VERSION
from oracle import check_model, model_matrix, to_zarr, true_residual
from planned import as_if_large, planned
from stored_models import stamp_of, stored_predictions

rng = np.random.default_rng(0)
X, queries = rng.uniform(size=(1500, 2)), rng.uniform(size=(60, 2))


def truth(X):
    return np.sin(30 * X[:, 0]) * np.sin(20 * X[:, 1])


y = truth(X) + rng.normal(0, 0.05, 1500)
SHARP = {"kernel": Kernel("matern32", 0.1), "alpha": 0.003, "random_state": 0}


def large(kind=KRR, **parameters):
    return as_if_large(kind(**SHARP | parameters))


def budgeted(X, y, weights=None, kind=KRR, **parameters):
    with pytest.warns(ConvergenceWarning, match="a random .* of the 1,500 rows"):
        return large(kind, **{"max_passes": 0.5} | parameters).fit(X, y, weights)


def test_a_subset_and_the_correction_with_weights_and_targets(anywhere, tmp_path):
    targets, weights = np.c_[y, 100 * y**2], np.arange(1500) % 4
    model = budgeted(*to_zarr(tmp_path, X, targets, 400), weights)
    assert not model.converged_ and model.n_passes_ <= 0.5
    assert 50 < model.n_rows_solved_ == np.count_nonzero(model.dual_coef_[:, 0]) < 500
    assert model.residual_ == pytest.approx(true_residual(model, X, targets, weights), rel=0.25)
    model.save(tmp_path / "model")
    stamp = stamp_of(tmp_path / "model")
    assert stamp["format_version"] == FORMAT_VERSION and stamp["model"]["cells"]
    right = model.intercept_ + stored_predictions(tmp_path / "model", queries)
    assert np.std(right[:, 0] - truth(queries)) < 0.1
    for copy in (model, load(tmp_path / "model"), pickle.loads(pickle.dumps(model))):
        assert copy.n_rows_solved_ == model.n_rows_solved_
        np.testing.assert_allclose(copy.predict(queries), right, atol=1e-2, rtol=1e-4)
    lazy = load(tmp_path / "model").predict(da.from_array(queries, 25))
    np.testing.assert_allclose(lazy.compute(), model.predict(queries), atol=1e-9)


def test_it_beats_steps_over_all_rows_and_more_rows_help():
    def error(model):
        return np.sqrt(np.mean((model.predict(queries) - truth(queries)) ** 2))

    with pytest.warns(ConvergenceWarning):
        steps = large(max_passes=0.5, solver=ASkotch.paper()).fit(X, y)
        fewer = large(max_passes=4.5).fit(X[:500], y[:500])
    assert steps.n_rows_solved_ == 1500
    assert error(budgeted(X, y)) < 0.6 * min(error(steps), error(fewer))


def test_subsets_come_from_all_of_sorted_data_even_beyond_the_first_sample():
    rows = np.random.default_rng(1).uniform(size=(6000, 2))
    rows = rows[rows[:, 0].argsort()]
    model = as_if_large(KRR(**SHARP, max_passes=6), pool_rows=1024)
    with pytest.warns(ConvergenceWarning, match="a random"):
        model.fit(da.from_array(rows, 400), truth(rows))
    assert model.n_rows_solved_ > 1024 * 4 / 5  # the rest of the first sample is held out
    assert np.bincount(np.flatnonzero(model.dual_coef_) // 1200).min() > model.n_rows_solved_ / 8


def test_with_no_time_for_cells_it_is_the_subset_alone():
    model = planned(large(max_passes=0.5), min_corrected_rows=10**6, trend_gain=1)
    with pytest.warns(ConvergenceWarning, match="a random"):
        model.fit(X, y)
    plain = model_matrix(model, X)(queries, X) @ model.dual_coef_ + model.intercept_
    np.testing.assert_allclose(model.predict(queries), plain, atol=1e-9)
    assert model.residual_ == pytest.approx(true_residual(model, X, y), rel=0.25)
    assert "do not use the others" in model._repr_mimebundle_()["text/html"]


def test_the_classifier():
    model = budgeted(X, np.sign(y), kind=KRRClassifier)
    assert model.score(queries, np.sign(truth(queries))) > 0.85


def test_given_more_a_resumed_fit_grows_and_ends_exact(tmp_path):
    sizes = [
        budgeted(X, y, checkpoint=tmp_path, max_passes=p).n_rows_solved_ for p in (0.2, 0.2, 1.5)
    ]
    assert sizes[0] == sizes[1] < sizes[2]
    model = large(checkpoint=tmp_path, max_passes=29, tol=1e-5).fit(X, y)
    assert model.n_rows_solved_ == 1500 and not list(tmp_path.glob("budgeted"))
    check_model(model, X, y, atol=1e-3)


def test_slices_of_time_that_are_too_short_still_reach_the_whole_solve(tmp_path):
    with pytest.warns(ConvergenceWarning):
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


def test_another_fits_subsets_are_refused_and_left_intact(tmp_path):
    budgeted(X, y, checkpoint=tmp_path)
    files = set(tmp_path.rglob("*"))
    with pytest.raises(ValueError, match="belongs to another fit"):
        large(checkpoint=tmp_path, max_passes=29).fit(X, -y)
    assert set(tmp_path.rglob("*")) == files


def test_each_subset_is_scored_on_the_validation_rows():
    with pytest.warns(ConvergenceWarning):
        model = large(max_passes=0.5).fit(X, y, X_val=queries, y_val=truth(queries))
    first, *_, last = model.history_
    assert first["rows"] <= last["rows"] and first["validation_score"] < last["validation_score"]


def test_a_warm_start_from_a_subset_keeps_to_the_budget():
    model = budgeted(X, y, warm_start=True)
    before = model.n_rows_solved_
    with pytest.warns(ConvergenceWarning, match="a random"):
        model.set_params(max_passes=1.5).fit(X, y)
    assert before < model.n_rows_solved_ and model.n_passes_ <= 1.5


@pytest.mark.parametrize("max_passes", [0.3, 0.5, 1.5, 4])
def test_the_schedule_uses_its_budget_and_keeps_to_it(max_passes):
    model = budgeted(X, y, max_passes=max_passes)
    *subsets, last = model.history_
    assert 0.5 * max_passes < model.n_passes_ <= max_passes
    assert all(np.diff([entry["passes"] for entry in model.history_]) >= 0)
    assert last["rows"] in {e["rows"] for e in subsets}


def test_more_budget_never_solves_fewer_rows():
    sizes = [budgeted(X, y, max_passes=passes).n_rows_solved_ for passes in (0.1, 0.3, 1, 3)]
    assert sizes == sorted(set(sizes))


@pytest.mark.parametrize("max_passes", [0.2, 0.5, 1.5])
def test_the_last_entry_of_the_history_is_the_returned_models(max_passes):
    with pytest.warns(ConvergenceWarning):
        model = large(max_passes=max_passes).fit(X, y, X_val=queries, y_val=truth(queries))
    last = model.history_[-1]
    assert (last["rows"], last["residual"]) == (model.n_rows_solved_, model.residual_)
    assert last["validation_score"] == pytest.approx(model.score(queries, truth(queries)))


@pytest.mark.parametrize("seed", range(20))
def test_no_stage_is_planned_beyond_what_is_left(seed):
    rng = np.random.default_rng(seed)
    seconds, rate, n = (
        10 ** rng.uniform(0, 5),
        10 ** rng.uniform(7, 12),
        int(10 ** rng.uniform(4, 9)),
    )
    costs = schedule.Costs(seconds, np.inf, rate, int(rng.integers(1, 200)), n, 0.0)
    size = schedule.subset_size(costs, 0.1)
    rows = schedule.rows_to_correct(costs, size)
    assert 0 < size <= n and 0 <= rows <= n
    assert schedule.SUBSET_PASSES * size**2 <= 0.1 * costs.work and rows * size <= costs.work
    assert schedule.rows_to_correct(costs._replace(seconds=2 * seconds), size) >= rows


def test_with_no_time_to_read_again_the_rows_at_hand_are_corrected():
    costs = schedule.Costs(3.0, np.inf, 1e9, 2, 10**8, read_seconds=60.0, n_at_hand=100_000)
    assert schedule.rows_to_correct(costs, 100) == 100_000
    assert schedule.rows_to_correct(costs._replace(n_at_hand=0), 100) == 0


def test_spare_time_goes_to_the_subset_only_if_that_makes_it_a_telling_part():
    costs = schedule.Costs(300.0, np.inf, 3e8, 2, 200_000, 0.0)
    assert schedule.first_share(costs) == schedule.GROWN_SHARE
    assert schedule.first_share(costs._replace(n_rows=2_000_000)) == schedule.FIRST_SHARE


def test_terms_that_explain_more_need_more_trees():
    needed = [schedule.trees_needed(4, share) for share in (1.0, 0.6, 0.1, 0.0)]
    assert needed == sorted(set(needed)) and needed[-1] <= schedule.MAX_TREES


@pytest.mark.parametrize("n_workers", [1, 2, 64])
def test_no_cell_is_a_large_part_of_a_large_model(n_workers):
    assert schedule.cell_count(2 * 10**7, n_workers, 1_500_000) >= 40

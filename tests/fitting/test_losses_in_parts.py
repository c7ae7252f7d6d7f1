"""A trend and leaves under each loss, and what "auto" makes of counts and weak signals."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from scipy.special import expit, softmax
from sklearn.metrics import log_loss, mean_tweedie_deviance

from krr_dask import KRR, Kernel, KRRClassifier, load
from krr_dask.estimators.fitted import model_of
from krr_dask.fitting.budgeted import cell_stage
from krr_dask.fitting.planning import Planner
from krr_dask.parts.kernel_leaves import KernelLeaves
from krr_dask.parts.leaf_solving import TOL
from krr_dask.parts.trend import Trend
from oracle import newton_solve, sum_matrix, to_zarr
from planned import as_if_large, with_own_budget
from stored_models import cell_files, parts_of, stored_predictions, trees_of

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")

rng = np.random.default_rng(0)
X, QUERIES = rng.uniform(size=(2500, 2)), rng.uniform(size=(500, 2))
WEIGHTS = rng.uniform(0.5, 2, len(X))


def waves(X):
    return 2 * np.sin(14 * X[:, 0]) * np.sin(11 * X[:, 1])


COUNTS = rng.poisson(WEIGHTS * np.exp(waves(X))) / WEIGHTS


def in_parts(kind, loss, max_passes=1.5, thresholds=None, **parameters):
    kernel = Kernel("matern32", 0.15)
    model = kind(kernel, alpha=0.4, loss=loss, max_passes=max_passes, random_state=0, **parameters)
    return as_if_large(model, max_landmarks=16, **thresholds or {})


def part(model, kind):
    return model_of(model).submodels[0].part(kind)


@pytest.mark.parametrize("max_factored", [8192, pytest.param(40, marks=pytest.mark.soak)])
def test_each_leaf_is_the_newton_solution_on_top_of_the_trend(max_factored, anywhere, tmp_path):
    passes = 1.5 if max_factored > 40 else 10
    model = in_parts(KRR, "poisson", passes, {"max_factored_leaf": max_factored})
    folder = tmp_path / "model"
    model.fit(*to_zarr(tmp_path, X, COUNTS, 700), WEIGHTS).save(folder)
    trend = model.intercept_ + stored_predictions(folder, X, ["expansion", "trend"])
    unit = parts_of(folder)["leaves"]["layout"]["y_unit"]
    (cell,) = cell_files(folder, "leaves-").values()
    _, leaves = trees_of(cell)[0]
    for all_rows, with_zeros in leaves[:3]:
        is_solved = with_zeros[:, 0] != 0  # ASkotch leaves the held-out rows out
        assert is_solved.all() == (max_factored > 40)
        rows, coefficients = all_rows[is_solved], with_zeros[is_solved]
        own = cdist(rows, X).argmin(axis=1)
        K = sum_matrix(rows, rows, model.kernel_)
        y, weights, w = COUNTS[own, None], WEIGHTS[own], coefficients * unit
        right, _ = newton_solve(K, y, "poisson", 0.4, weights, False, trend[own])
        assert np.linalg.norm(K @ (w - right)) < 0.15 * np.linalg.norm(K @ right)
        roots = np.sqrt(weights)[:, None]
        first, last = (
            roots * (y - np.exp(trend[own] + K @ v)) - 0.4 * v / roots for v in (0 * w, w)
        )
        assert np.linalg.norm(last) < TOL * np.linalg.norm(first)
    assert np.std(np.log(load(folder).predict(QUERIES)) - waves(QUERIES)) < 0.35
    assert WEIGHTS @ model.predict(X) == pytest.approx(WEIGHTS @ COUNTS, rel=1e-4)


@pytest.mark.parametrize("n_classes", [2, 3])
def test_classes_in_parts_come_near_their_true_probabilities(n_classes):
    def truth(X):
        return softmax(np.outer(waves(X), [1, -1, 0][:n_classes]), axis=1)

    labels = (np.log(truth(X)) + np.random.default_rng(1).gumbel(size=(2500, n_classes))).argmax(1)
    model = in_parts(KRRClassifier, "log_loss").fit(X, labels)
    assert part(model, KernelLeaves) is not None
    assert np.std(model.predict_proba(QUERIES) - truth(QUERIES)) < 0.1


@pytest.mark.parametrize("kind", [KRR, KRRClassifier])
def test_a_target_that_no_held_out_row_has_does_not_veto_the_model(kind):
    labels = (waves(X) > 0).astype(int)
    model = in_parts(kind, "squared_error").fit(X, labels)
    held_out, _ = model_of(model).submodels[0].calibration.read()
    labels[np.setdiff1d(range(len(X)), held_out)[:3]] = 2
    if kind is KRR:
        found = model.fit(X, np.eye(3)[labels]).predict(QUERIES).argmax(axis=1)
    else:
        found = model.fit(X, labels).predict(QUERIES)
        assert model.residual_ < 0.6
    assert np.mean(found == (waves(QUERIES) > 0)) > 0.92


def test_a_checkpoint_keeps_the_cells_that_were_solved(tmp_path, monkeypatch):
    def estimator(**parameters):
        return in_parts(KRR, "poisson", thresholds={"max_cell_rows": 1024}, **parameters)

    whole = estimator().fit(X, COUNTS, WEIGHTS)
    jobs, real = [], cell_stage.solve_job

    def failing_once(*given):
        jobs.append(1)
        if len(jobs) == 2:
            raise MemoryError
        return real(*given)

    monkeypatch.setattr(cell_stage, "solve_job", failing_once)
    with pytest.raises(MemoryError):
        estimator(checkpoint=tmp_path).fit(X, COUNTS, WEIGHTS)
    resumed = estimator(checkpoint=tmp_path).fit(X, COUNTS, WEIGHTS)
    assert len(jobs) == 1 + part(whole, KernelLeaves).layout.n_cells
    errors = [np.std(np.log(each.predict(QUERIES)) - waves(QUERIES)) for each in (resumed, whole)]
    assert errors[0] < 1.03 * errors[1]


def policies(count, seed):
    """Their columns, their years, and their true claims a year."""
    rng = np.random.default_rng(seed)
    X = rng.uniform(size=(count, 6))
    years = np.where(rng.random(count) < 0.7, 1, rng.uniform(0.003, 1, count))
    return X, years, 0.12 * np.exp(0.9 * (X[:, 0] < 0.15) + 0.7 * X[:, 1])


def claims(count, seed):
    """With their number and their amount for each year. The amounts have a heavy tail."""
    X, years, rates = policies(count, seed)
    rng = np.random.default_rng(seed + 1)
    numbers = rng.poisson(years * rates)
    return X, years, numbers / years, numbers * rng.lognormal(6, 1.3, count) / years


@pytest.mark.parametrize("loss", ["poisson", "tweedie"])
@pytest.mark.parametrize("seed", [0, 1, 2])
@pytest.mark.soak_if(lambda loss, seed: seed > 0 or loss == "poisson")
def test_auto_prices_a_weak_signal_from_all_the_rows(loss, seed):
    X, years, numbers, amounts = claims(30_000, seed)
    y = numbers if loss == "poisson" else amounts
    model = with_own_budget(KRR(random_state=seed), 2000, pool_rows=2**14).fit(X, y, years)
    assert model.loss_ == loss
    assert years @ model.predict(X) == pytest.approx(years @ y, rel=0.02)

    queries, _, rates = policies(5000, seed=9)
    found = model.predict(queries)
    found *= rates.mean() / found.mean()
    constant = np.full(len(rates), rates.mean())
    left, whole = (mean_tweedie_deviance(rates, p, power=1) for p in (found, constant))
    assert left < (0.2 if loss == "poisson" else 0.7) * whole  # the amounts are far noisier

    lower, upper = model.predict_interval(queries).T
    assert not lower.any() and (upper >= model.predict(queries)).all()


def test_a_solve_that_turns_out_to_be_affordable_still_stands_on_its_trend(monkeypatch):
    X, years, numbers, _ = claims(3000, seed=0)
    real = Planner.before_solving
    monkeypatch.setattr(Planner, "before_solving", lambda *a: replace(real(*a), is_whole=True))
    model = with_own_budget(KRR(random_state=0), 100).fit(X, numbers, years)
    assert model.plan_.is_whole and model.plan_.has_trend


def test_one_vast_claim_at_a_landmark_does_not_move_the_other_prices():
    X, years, _, amounts = claims(6000, seed=0)
    model = in_parts(KRR, "tweedie", 0.3).set_params(alpha=300.0)
    landmark = np.flatnonzero(model.fit(X, amounts, years).dual_coef_)[0]
    before = model.predict(X)
    amounts[landmark] = 2e5 / years[landmark]
    after = model.fit(X, amounts, years).predict(X)
    assert np.median(after) == pytest.approx(np.median(before), rel=0.3)
    assert after.max() < amounts[landmark]


@pytest.mark.parametrize("n_rows", [1500, pytest.param(20_000, marks=pytest.mark.soak)])
def test_auto_makes_little_of_noise(n_rows):
    rng = np.random.default_rng(3)
    rows = rng.normal(size=(n_rows + 2000, 8))
    labels = rng.random(len(rows)) < 0.2
    model = KRRClassifier(random_state=0).fit(rows[:n_rows], labels[:n_rows])
    found = model.predict_proba(rows[n_rows:])[:, 1]
    constant = np.full(2000, labels[:n_rows].mean())
    assert log_loss(labels[n_rows:], found) < 1.01 * log_loss(labels[n_rows:], constant)


def test_a_small_table_of_counts_gets_their_loss_and_intervals_of_whole_numbers():
    rng = np.random.default_rng(4)
    rows = rng.normal(size=(4500, 4))
    counts = rng.poisson(np.exp(0.9 * rows[:, 0] - 0.5 * rows[:, 1]))
    model = KRR(random_state=0).fit(rows[:1500], counts[:1500])
    assert model.loss_ == "poisson" and part(model, Trend) is not None
    assert "loss:   poisson" in str(model.plan_) and "on top of a trend" in str(model.plan_)
    assert model.predict(rows[:1500]).mean() == pytest.approx(counts[:1500].mean(), rel=1e-4)
    bounds = model.predict_interval(rows[1500:])
    assert (bounds == bounds.round()).all() and bounds.min() == 0
    lower, upper = bounds.T
    assert 0.89 < np.mean((lower <= counts[1500:]) & (counts[1500:] <= upper)) < 0.99
    assert np.mean(upper - lower) < 4.5


@pytest.mark.parametrize("split", ["groups", "time"])
def test_intervals_of_counts_hold_for_new_groups_and_later_rows(split):
    rng = np.random.default_rng(6)
    rows = rng.normal(size=(3000, 2))
    counts = rng.poisson(np.exp(1 + 0.8 * rows[:, 0]))
    model = KRR("rbf", loss="poisson", random_state=0)
    model.fit(rows[:1500], counts[:1500], **{split: np.arange(1500) // 15})
    lower, upper = model.predict_interval(rows[1500:]).T
    assert (upper == upper.round()).all()
    assert 0.88 < np.mean((lower <= counts[1500:]) & (counts[1500:] <= upper)) < 0.98


def test_a_fit_whose_time_is_spent_is_still_far_better_than_a_constant():
    rows = np.random.default_rng(7).normal(size=(600, 2))
    means = np.exp(0.9 * rows[:, 0])
    model = KRR("rbf", alpha=1.0, loss="poisson", max_time=1e-6)
    model.fit(rows, np.random.default_rng(8).poisson(means))
    assert np.std(model.predict(rows) - means) < 0.4 * np.std(means)


def test_many_small_effects_on_a_class_get_the_log_loss():
    rng = np.random.default_rng(5)
    rows = rng.normal(size=(5000, 12))
    odds = expit(1.2 * rows.sum(axis=1))
    labels = rng.random(len(rows)) < odds
    model = KRRClassifier(random_state=0).fit(rows[:2500], labels[:2500])
    found = model.predict_proba(rows[2500:])[:, 1]
    assert model.loss_ == "log_loss"
    assert log_loss(labels[2500:], found) < 1.05 * log_loss(labels[2500:], odds[2500:])

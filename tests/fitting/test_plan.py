"""The plan as a pure function, and what a budget that is never reached must leave as it is."""

import math
import pickle

import numpy as np
import pytest
from scipy import sparse
from sklearn.exceptions import NotFittedError

from krr_dask import KRR, KRRCV, Kernel, KRRClassifier, load
from krr_dask.fitting.plan import EarlierWork, KernelCost, Limits, Speed, TableShape, make_plan
from krr_dask.fitting.thresholds import Thresholds
from planned import as_if_large, planned

CPUS = Speed(rate=1e9, cpu_rate=1e9, cores=2)


def plan(n_rows, source="given", max_time=None, max_passes=100, speed=CPUS, **others):
    table = TableShape(n_rows, n_rows, 10, 10, others.pop("n_targets", 1))
    table = table._replace(is_sparse=others.pop("is_sparse", False))
    limits = Limits(max_passes, max_time, max_time or math.inf, others.pop("needs_all_rows", False))
    earlier = others.pop("earlier", EarlierWork())
    return make_plan(table, KernelCost(source, **others), speed, limits, earlier, Thresholds())


@pytest.mark.parametrize("source", ["given", "searched", "learned"])
def test_without_a_budget_only_auto_fits_in_parts(source):
    assert plan(10**8, source).is_whole
    assert not plan(10**8, "auto").is_whole and plan(20_000, "auto").is_whole


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"needs_all_rows": True}, "early stopping"),
        ({"earlier": EarlierWork(has_whole_solve=True)}, "goes on"),
        ({"fast_passes": 0.001}, "fast products"),
        ({"earlier": EarlierWork(n_slices=3, has_cells=True)}, "reruns"),
        ({"earlier": EarlierWork(n_slices=1, has_cells=False)}, "reruns"),
    ],
)
def test_each_reason_for_all_the_rows_is_given(given, words):
    assert not plan(10**6, max_time=10, earlier=EarlierWork(n_slices=2, has_cells=True)).is_whole
    found = plan(10**6, max_time=10, **given)
    assert found.is_whole and words in found.reason


def test_the_limit_that_binds_is_named():
    assert "max_time can't" in plan(10**6, max_time=10, max_passes=5).reason
    assert "max_passes can't" in plan(10**6, max_time=10**6, max_passes=5).reason


def test_sparse_rows_are_fitted_in_parts_under_a_budget():
    assert not plan(10**6, max_time=10, is_sparse=True).is_whole
    assert not plan(10**6, max_passes=1, is_sparse=True).is_whole


def test_a_guess_at_the_speed_leads_to_parts_only_if_they_are_sure():
    just_short = 0.5 * 14 * 10**10 / CPUS.rate
    assert not plan(10**5, "learned", just_short).is_whole
    for doubt in (3, math.inf):
        found = plan(10**5, "learned", just_short, speed=CPUS._replace(doubt=doubt))
        assert found.is_whole and found.may_be_in_parts and found.is_tight


def own_entries(n_rows, cores):
    """That "auto" spends."""
    found = plan(n_rows, "auto", speed=CPUS._replace(cores=cores))
    return n_rows**2 * (Thresholds().whole_passes if found.is_whole else found.own_passes)


@pytest.mark.parametrize("cores", [1, 2, 16, 400])
def test_the_work_of_auto_never_falls_as_rows_are_added_and_ends_linear(cores):
    works = [own_entries(int(n_rows), cores) for n_rows in np.geomspace(1e3, 1e9, 600)]
    assert works == sorted(works)
    assert own_entries(10**9, cores) <= 10 * own_entries(10**8, cores)


def test_more_cores_give_auto_a_larger_budget_and_at_last_the_whole_solve():
    works = [own_entries(10**6, cores) for cores in (2, 4, 16, 100)]
    assert works == sorted(set(works))
    assert plan(10**5, "auto", speed=CPUS._replace(cores=400)).is_whole
    faster = CPUS._replace(rate=1e12, cpu_rate=1e12)
    assert plan(10**6, "auto", speed=faster) == plan(10**6, "auto")


@pytest.mark.parametrize("seed", range(30))
def test_more_time_never_loses_the_whole_solve_and_enough_is_as_good_as_no_limit(seed):
    rng = np.random.default_rng(seed)
    n_rows, source = int(10 ** rng.uniform(2, 7)), rng.choice(["given", "searched", "learned"])
    speed = Speed(rate := 10 ** rng.uniform(8, 12), rate, int(rng.integers(1, 64)))
    plans = [plan(n_rows, source, 10.0**k, speed=speed) for k in range(-1, 12)]
    are_whole = [each.is_whole for each in plans]
    assert are_whole == sorted(are_whole)
    free = plan(n_rows, source, speed=speed)
    for field in ("is_whole", "is_tight", "learning_share", "may_try_plain", "may_separate"):
        assert getattr(plans[-1], field) == getattr(free, field)


def test_targets_are_separated_only_with_time_for_all_of_them():
    assert plan(5000, "auto", n_targets=3).may_separate
    assert plan(5000, "auto", 1000, n_targets=3).may_separate
    assert not plan(5000, "auto", 40, n_targets=3).may_separate
    assert not plan(5000, "learned", n_targets=3).may_separate


def waves(n_rows, n_features):
    rng = np.random.default_rng(0)
    X = rng.uniform(size=(n_rows, n_features))
    return X, np.sin(6 * X[:, 0]) + X[:, 1] + rng.normal(0, 0.1, n_rows)


def unlike_targets():
    X, y = waves(300, 3)
    return X, np.c_[np.sin(5 * X[:, 2]), y + np.random.default_rng(1).normal(0, 2, 300)]


def columns_of_one_kind():
    X = np.random.default_rng(0).uniform(size=(260, 64))
    return X, np.exp(-np.abs(X - X[0]).sum(axis=1) / 10) + X.mean(axis=1)


def sparse_rows():
    X = sparse.random(200, 50, 0.1, random_state=0, format="csr")
    return X, X @ np.arange(50.0)


def two_classes():
    X, y = waves(300, 3)
    return X, y > 0.5


FITS = {
    "named": (lambda: as_if_large(KRR("matern32", alpha=0.1)), lambda: waves(4500, 3)),
    "searched": (lambda: planned(KRRCV(), first_round_rows=100), lambda: waves(1000, 2)),
    "learned": (lambda: KRR("learned"), lambda: waves(300, 3)),
    "classes": (lambda: KRRClassifier("auto"), two_classes),
    "unlike targets": (lambda: KRR("auto"), unlike_targets),
    "wide": (lambda: KRR("auto"), columns_of_one_kind),
    "sparse": (lambda: KRR("auto"), sparse_rows),
}


@pytest.mark.parametrize("name", FITS)
@pytest.mark.soak_if(lambda name: name in ("wide", "classes"))
def test_a_budget_that_is_never_reached_changes_no_prediction(name):
    make, rows = FITS[name]
    X, y = rows()

    def answers(**budget):
        model = make().set_params(random_state=0, **budget).fit(X, y)
        assert model.plan_.n_kernels == (2 if name == "unlike targets" else 1)
        return model.predict_proba(X[:20]) if name == "classes" else model.predict(X[:20])

    np.testing.assert_array_equal(answers(max_time=1e5, max_passes=29), answers())


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_the_plan_says_what_the_fit_did_and_is_kept_with_it(tmp_path):
    X, y = waves(1500, 2)
    model = as_if_large(KRR(Kernel("matern32", 0.1), alpha=0.01, random_state=0))
    with pytest.raises(NotFittedError):
        _ = model.plan_
    assert str(model.fit(X, y).plan_).splitlines() == [
        "Plan for 1,500 rows",
        "  kernel: as given",
        "  solve:  all the rows together",
        "  why:    no budget stands against it",
    ]
    model.set_params(max_passes=0.5).fit(X, y).save(tmp_path)
    assert f"the kernel at {np.count_nonzero(model.dual_coef_):,} rows" in str(model.plan_)
    assert "in parts" in str(model.plan_) and "leaves of up to" in str(model.plan_)
    assert model.plan_.reason == "max_passes can't pay for all the rows"
    assert load(tmp_path).plan_ == pickle.loads(pickle.dumps(model)).plan_ == model.plan_

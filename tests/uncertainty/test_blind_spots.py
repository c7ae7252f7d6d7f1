"""Intervals beyond the training range, for a new gap and at a floor, and true importances."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

from commands import krr  # noqa: F401
from fields import coverage
from krr_dask import KRR, KRRClassifier, load


def flats(n, seed):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.uniform(0, 10, (n, 4)), columns=["area", "age", "light", "idle"])
    y = 3 * X["area"] - X["age"] + 4 * np.sin(X["light"]) - 20 + rng.normal(0, 0.3, n)
    return X, y.to_numpy()


X, y = flats(250, 0)
X_new, y_new = flats(300, 1)


def widths(model, rows):
    return np.diff(model.predict_interval(rows))[:, 0]


@pytest.fixture(scope="module", params=["auto", "matern32"])
def model(request):
    return KRR(request.param, random_state=0).fit(X, y)


@pytest.mark.parametrize("areas", [[11, 15, 30, 1000], [-1, -5, -20, -1000]])
def test_an_interval_holds_a_trend_that_goes_on(model, areas):
    rows = pd.DataFrame({"area": areas, "age": 5.0, "light": np.pi, "idle": 5.0})
    truth = 3 * rows["area"].to_numpy() - 25
    assert coverage(model.predict_interval(rows), truth) == 1
    mean, std = model.predict(rows, return_std=True)
    assert (np.diff(std) > 0).all()
    assert 0.7 < std[-1] / abs(truth - mean)[-1] < 2


@pytest.mark.parametrize("column", ["area", "age", "light"])
def test_a_new_gap_costs_as_much_as_its_column_matters(column, with_gaps):
    rows = X_new.assign(**{column: np.nan})
    assert coverage(with_gaps.predict_interval(rows), y_new) > 0.85
    mean, std = with_gaps.predict(rows, return_std=True)
    assert np.median(std) == pytest.approx(np.sqrt(np.mean((mean - y_new) ** 2)), rel=0.25)


@pytest.fixture(scope="module")
def with_gaps():
    """One gap in training shows next to nothing of what a gap costs."""
    rows = X.copy()
    rows.loc[(X["age"] - 5).abs().idxmin(), "age"] = np.nan
    return KRR("auto", random_state=0).fit(rows, y)


@pytest.mark.parametrize("kernel", ["auto", "matern32"])
def test_a_category_or_a_date_may_be_newly_empty_too(kernel):
    rng = np.random.default_rng(0)
    at = pd.Timestamp("2024-03-01") + pd.to_timedelta(rng.uniform(0, 8, 400), "D")
    table = pd.DataFrame({"shop": rng.choice(list("abc"), 400), "at": at})
    targets = table["shop"].map({"a": 0, "b": 5, "c": -4}) + at.hour / 3 + rng.normal(0, 0.2, 400)
    model = KRR(kernel, random_state=0).fit(table[:200], targets[:200])
    for column in table:
        rows = table[200:].assign(**{column: table[column].where(targets > 99)})
        assert coverage(model.predict_interval(rows), targets[200:]) > 0.85


def test_an_idle_column_and_a_value_that_equals_the_mean_widen_nothing(with_gaps):
    usual = np.median(widths(with_gaps, X_new))
    for change in ({"idle": np.nan}, {"idle": 12.0}, {"area": X["area"].mean()}):
        assert np.median(widths(with_gaps, X_new.assign(**change))) < 1.3 * usual


def test_lazy_stored_and_commanded_intervals_are_the_same(with_gaps, krr):  # noqa: F811
    rows = X_new[:4].assign(area=[5, np.nan, 40, -3])
    right = with_gaps.predict_interval(rows)
    with_gaps.save("model")
    for twin in (load("model"), pickle.loads(pickle.dumps(with_gaps))):
        np.testing.assert_allclose(twin.predict_interval(rows), right)
    np.testing.assert_allclose(with_gaps.predict_interval(dd.from_pandas(rows, 2)).compute(), right)
    rows.to_csv("new.csv", index=False)
    krr("predict model new.csv out.csv --interval 0.9")
    np.testing.assert_allclose(pd.read_csv("out.csv").iloc[:, -2:], right, rtol=1e-5)


def test_probabilities_are_humble_when_the_deciding_column_is_empty():
    labels = X["area"] + X["age"] / 4 > 5
    model = KRRClassifier("auto", random_state=0).fit(X, labels)
    rows = X_new.assign(area=np.nan)
    found = model.predict_proba(rows)
    is_right = model.predict(rows) == (X_new["area"] + X_new["age"] / 4 > 5)
    assert found.max(axis=1).mean() == pytest.approx(is_right.mean(), abs=0.12)
    np.testing.assert_array_equal(model.classes_[found.argmax(axis=1)], model.predict(rows))


def test_a_floor_that_was_only_chance_gives_way():
    line = 3 * X["area"] + 2 * X["age"] - 12 + np.random.default_rng(0).normal(0, 0.5, len(X))
    model = KRR("auto", random_state=0).fit(X[line > 0], line[line > 0])
    ((lower, upper),) = model.predict_interval(X[:1].assign(area=1.0, age=1.0))
    assert lower < -6 and 0 < upper < 3


@pytest.mark.parametrize("kind", ["zeros", "counts", "prices"])
def test_a_true_floor_holds_and_leaves_a_width(kind):
    targets = {"zeros": y.clip(0), "counts": np.rint(y - y.min() + 1), "prices": np.exp(y / 8)}
    model = KRR("auto", random_state=0).fit(X, targets[kind])
    rows = pd.concat([X_new, X_new.assign(area=-30.0), X_new.assign(area=1e4)])
    lower, upper = model.predict_interval(rows).T
    assert (lower >= 0).all() and (upper > lower).all() and np.isfinite(upper).all()


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_importances_are_those_of_all_the_parts():
    rng = np.random.default_rng(0)
    rows = rng.uniform(size=(6000, 3))
    targets = np.sin(3 * rows[:, 0]) + 0.7 * np.sin(300 * rows[:, 1]) + rng.normal(0, 0.05, 6000)
    model = KRR("learned", max_passes=0.5, random_state=0).fit(rows, targets)
    assert not model.plan_.is_whole
    first, others = rows[:2000], rows[2000:4000]
    shuffled = [np.where(np.arange(3) == k, others, first) for k in range(3)]
    changes = np.array([np.var(model.predict(own) - model.predict(first)) for own in shuffled])
    assert changes[1] > changes[0]
    np.testing.assert_allclose(model.feature_importances_, changes / changes.sum(), atol=0.05)

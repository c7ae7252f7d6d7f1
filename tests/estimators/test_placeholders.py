"""A number that stands for a missing value is a gap, or is refused. Ordinary numbers are not."""

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import r2_score

from krr_dask import KRR, load
from krr_dask.data.alignment import make_chunks
from krr_dask.data.survey import survey
from krr_dask.features.placeholders import PlaceholderTally
from krr_dask.fitting.placeholders import refuse_placeholders_in_features
from oracle import direct_predict, make_data

N = 20_000
X, y = make_data(300)


def look_at(X, names=None):
    refuse_placeholders_in_features(survey(make_chunks(X, np.zeros(len(X)), None, names)))


@pytest.mark.parametrize("count", [1, N // 3])
@pytest.mark.parametrize("value", [-9999, -999, 9999, -999.9, -32768, 1e20])
def test_a_placeholder_in_an_array_is_refused_with_its_column(value, count):
    X = np.random.default_rng(0).normal(size=(N, 2)).astype("float32")
    X[:count, 1] = value
    with pytest.raises(ValueError, match="In X, column 'b' holds") as caught:
        look_at(X, ["a", "b"])
    shown = str(caught.value).partition("holds ")[2].partition(",")[0]
    assert float(shown) == pytest.approx(value)


def test_placeholders_in_flags_heights_and_beside_each_other():
    rng = np.random.default_rng(0)
    X = np.c_[rng.random(N) < 0.001, rng.uniform(0, 3000, N), rng.normal(size=N)]
    X[0], X[1:500, 2] = -9999, -999
    with pytest.raises(ValueError, match=r"0 holds -9999; .* 1 holds -9999; .* -9999 and -999, "):
        look_at(X)


def ordinary_columns():
    rng, shape = np.random.default_rng(0), (N, 10)
    tails = [rng.lognormal(0, 4, shape), rng.standard_cauchy(shape), rng.pareto(0.5, shape)]
    rare = rng.random(shape) < np.geomspace(1e-4, 0.5, 10)
    prices = rng.choice([4.99, 19.99, 99, 250, 999], shape, p=[0.5, 0.3, 0.1, 0.05, 0.05])
    capped = [np.minimum(tails[0], 9999), rng.integers(0, 100, shape), np.full(shape, 999)]
    return np.hstack([*tails, *map(np.round, tails), rare, rare * tails[0], rare * prices, *capped])


def test_ordinary_columns_have_none():
    columns = ordinary_columns()
    look_at(columns)
    assert not any(PlaceholderTally.of(column).placeholders() for column in columns.T)


@pytest.mark.parametrize(
    ("others", "added", "expected"),
    [
        (np.linspace(0.2, 1, 50), [-9.99] * 3, [-9.99]),
        (np.linspace(0, 2000, 50), [-200] * 3, [-200]),
        (np.linspace(5, 2000, 50), [-200], []),  # one refund
        (np.linspace(-30, 40, 50), [-99.9] * 3, [-99.9]),
        (np.linspace(1e5, 9e5, 50), [-999], [-999]),
        (np.arange(18, 90), [99, 999], [999]),
        (np.arange(50) % 5 + 1, [99] * 3, [99]),
        (np.linspace(0, 41_310, 50), [99_999] * 9, []),  # a top code
        (np.arange(5), [-999], []),
    ],
)
def test_what_stands_apart_does_not_depend_on_the_batches(others, added, expected):
    values = np.random.default_rng(0).permutation(np.r_[others, added])
    for n_batches in 1, 7, len(values):
        total = PlaceholderTally()
        for batch in np.array_split(values, n_batches):
            total.merge(PlaceholderTally.of(batch))
        assert list(total.placeholders()) == expected


@pytest.mark.parametrize("value", [-9999, -32767, 1e20, np.float32(9.969209968386869e36)])
def test_a_target_that_is_a_placeholder_is_left_out(value):
    is_gap = np.arange(300) % 50 == 7
    lazy_X, lazy_y = da.from_array(X, (70, 3)), da.from_array(np.where(is_gap, value, y), 70)
    with pytest.warns(UserWarning, match="in 6 of its rows"):
        model = KRR("rbf", alpha=0.1).fit(lazy_X, lazy_y)
    expected = direct_predict(model, X[~is_gap], y[~is_gap], X)
    np.testing.assert_allclose(model.predict(X), expected, atol=1e-6)


@pytest.mark.parametrize("kernel", ["auto", "learned"])
def test_learning_leaves_such_targets_out_too(kernel):
    with pytest.warns(UserWarning, match="y is -9999 in 30 of its rows"):
        model = KRR(kernel, random_state=0).fit(X, np.where(np.arange(300) % 10, y, -9999))
    assert model.score(X, y) > 0.95


@pytest.mark.parametrize("n_targets", [1, 2])
@pytest.mark.parametrize("is_lazy", [False, True])
def test_a_score_leaves_such_targets_out(n_targets, is_lazy):
    targets, weights = np.c_[y, y**2][:, :n_targets], 1 + np.arange(300) % 3
    model, is_real = KRR("rbf", alpha=5.0).fit(X, targets), np.arange(300) % 50 != 7
    expected = r2_score(targets[is_real], model.predict(X[is_real]), sample_weight=weights[is_real])
    targets[~is_real, -1] = -9999
    given = [da.from_array(part, 70) if is_lazy else part for part in (X, targets, weights)]
    assert model.score(*given) == pytest.approx(expected)


def test_a_placeholder_among_several_targets_is_refused():
    with pytest.raises(ValueError, match="In y, column 1 holds -9999"):
        KRR("rbf").fit(X, np.c_[y, np.where(np.arange(300) % 10, y, -9999)])


@pytest.mark.parametrize("kernel", ["auto", "rbf"])
@pytest.mark.parametrize("is_lazy", [False, True])
def test_in_a_frame_a_placeholder_is_a_gap(kernel, is_lazy):
    gapped = pd.DataFrame(X, columns=list("abc"))
    gapped.loc[::25, "a"] = np.nan
    frames = [gapped, gapped.fillna(-9999)]
    frames = [dd.from_pandas(frame, 2) for frame in frames] if is_lazy else frames
    expected, found = (KRR(kernel, random_state=0).fit(own, y).predict(own) for own in frames)
    np.testing.assert_allclose(found, expected)


def test_a_query_with_a_placeholder_that_training_lacked_is_a_gap():
    frame = pd.DataFrame(X, columns=list("abc"))
    model = KRR("auto", random_state=0).fit(frame, y)
    expected, found = (model.predict(frame[:1].assign(a=value)) for value in (np.nan, -9999))
    np.testing.assert_array_equal(found, expected)


def test_a_model_that_takes_no_gaps_refuses_such_a_query(tmp_path):
    KRR("rbf").fit(X, y).save(tmp_path / "model")
    model, query = load(tmp_path / "model"), np.array([[0, -9999, 0.0]])
    for rows in query, da.from_array(query, (1, 2)):
        with pytest.raises(ValueError, match="X holds -9999 in column 1"):
            np.asarray(model.predict(rows))
    assert model.predict(query + 1) == pytest.approx(y.mean())

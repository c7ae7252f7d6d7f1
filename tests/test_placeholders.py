"""A number that stands for a missing value is pointed out, and ordinary columns are not."""

import numpy as np
import pytest

from krr_dask.rows.alignment import make_chunks
from krr_dask.rows.placeholders import warn_of_placeholders
from krr_dask.rows.survey import survey

N = 20_000


def look_at(X, names=None):
    warn_of_placeholders(survey(make_chunks(X, np.zeros(len(X)))), names)


@pytest.mark.parametrize("count", [1, N // 3])
@pytest.mark.parametrize("value", [-9999, -999, 9999, -999.9, -32768, 1e20])
def test_a_placeholder_is_named_with_its_column(value, count):
    X = np.random.default_rng(0).normal(size=(N, 2)).astype("float32")
    X[:count, 1] = value
    with pytest.warns(UserWarning, match="In X, column 'b' holds") as caught:
        look_at(X, ["a", "b"])
    shown = str(caught[0].message).partition("holds ")[2].partition(",")[0]
    assert float(shown) == pytest.approx(value)


def test_placeholders_in_flags_heights_and_beside_each_other():
    rng = np.random.default_rng(0)
    X = np.c_[rng.random(N) < 0.001, rng.uniform(0, 3000, N), rng.normal(size=N)]
    X[0], X[1:500, 2] = -9999, -999
    with pytest.warns(UserWarning, match="0 holds -9999, .* 1 holds -9999, .* 2 holds -9999, "):
        look_at(X)


@pytest.mark.filterwarnings("error")
def test_ordinary_columns_pass_without_a_word():
    rng, shape = np.random.default_rng(0), (N, 10)
    tails = [rng.lognormal(0, 4, shape), rng.standard_cauchy(shape), rng.pareto(0.5, shape)]
    rare = rng.random(shape) < np.geomspace(1e-4, 0.5, 10)
    prices = rng.choice([4.99, 19.99, 99, 250, 999], shape, p=[0.5, 0.3, 0.1, 0.05, 0.05])
    capped = [np.minimum(tails[0], 9999), rng.integers(0, 100, shape), np.full(shape, 999)]
    look_at(np.hstack([*tails, *map(np.round, tails), rare, rare * tails[0], rare * prices]))
    look_at(np.hstack(capped))

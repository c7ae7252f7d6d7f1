"""The default solver on kernels that are nearly of low rank."""

import dask
import dask.array as da
import numpy as np
import pytest

from clusters import crash
from krr_dask import KRR, ASkotch
from krr_dask.solver import landmarks
from oracle import check_model, check_residual, make_data, tight

X, y = make_data(2500, targets=2)
SMOOTH = tight(solver=None, engine="numba", alpha=0.01, tol=1e-9)


@pytest.fixture
def ranks(monkeypatch):
    """The number of landmarks that each search ended with, or None if it gave up."""
    results, find = [], landmarks.find

    def recording(*arguments):
        core = find(*arguments)
        results.append(None if core is None else len(core))
        return core

    monkeypatch.setattr(landmarks, "find", recording)
    return results


def test_a_smooth_kernel_takes_few_steps(anywhere, ranks):
    weights = np.arange(2500) % 3
    model = KRR(**SMOOTH).fit(da.from_array(X, 700), y, weights)
    assert 50 < ranks[0] < 300 and model.n_iter_ < 15
    check_model(model, X, y, weights)


@pytest.mark.parametrize("distinct", [1, 7])
def test_repeated_rows_give_no_repeated_landmark(ranks, distinct):
    rows = X[np.arange(2500) % distinct]
    check_model(KRR(**SMOOTH | {"alpha": 1.0}).fit(rows, y), rows, y)
    assert ranks == [distinct]


@pytest.mark.parametrize("seed", range(6))
def test_the_reported_residual_is_true_at_any_ridge(ranks, seed):
    rng = np.random.default_rng(seed)
    X, y = make_data(2100, 1 + seed % 2, seed=seed)
    model = KRR(
        "rbf", alpha=10.0 ** (4 - 2.3 * seed), tol=10 ** rng.uniform(-5, -2), random_state=seed
    )
    check_residual(model.fit(X, y), X, y)
    assert ranks[0]


def test_a_sharp_kernel_gives_up_after_one_round(ranks, monkeypatch):
    rounds, add_round = [], landmarks._add_round
    monkeypatch.setattr(landmarks, "_add_round", lambda *a: rounds.append(a) or add_round(*a))
    check_residual(KRR(bandwidth=0.1, random_state=0).fit(X, y), X, y)
    assert ranks == [None] and len(rounds) == 1


@pytest.mark.parametrize(
    ("solver", "budget", "searches"), [(ASkotch(sampling="local"), None, []), (None, "3MB", [None])]
)
def test_an_option_or_a_lack_of_memory_keeps_to_blocks(ranks, solver, budget, searches):
    with dask.config.set({"krr-dask.memory-budget": budget}):
        check_residual(KRR("rbf", alpha=1.0, solver=solver, random_state=0).fit(X, y), X, y)
    assert ranks == searches


def test_a_resumed_fit_retraces_the_undisturbed_one(tmp_path, ranks):
    model = KRR(**SMOOTH, precision="float64")
    undisturbed = model.fit(X, y).dual_coef_
    crash(model.set_params(checkpoint=tmp_path), X, y, step=3)
    np.testing.assert_allclose(model.fit(X, y).dual_coef_, undisturbed, rtol=0, atol=1e-11)
    assert all(ranks)

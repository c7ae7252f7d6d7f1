import pickle

import dask
import dask.array as da
import numpy as np
import pytest
from scipy.spatial.distance import pdist
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.kernel_ridge import KernelRidge
from sklearn.metrics import r2_score

from clusters import at_steps
from krr_dask import KRR, ASkotch
from oracle import (
    KERNELS,
    RAW,
    check_model,
    check_residual,
    direct_predict,
    make_data,
    tight,
    to_zarr,
)


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.soak_if(lambda anywhere, kernel: anywhere == "cluster" and kernel != "rbf")
def test_a_many_block_fit_is_the_direct_solve(anywhere, kernel, tmp_path):
    X, y = make_data(targets=2)
    X = X * [1, 30, 0.01] + [0, 500, 3]
    model = KRR(kernel, **tight(precision="float64")).fit(*to_zarr(tmp_path, X, y))
    assert model.converged_ and model.n_iter_ > 10
    check_model(model, X, y)


@pytest.mark.parametrize(("kernel", "gamma"), [("rbf", 1 / (2 * 1.5**2)), ("laplacian", 1 / 1.5)])
@pytest.mark.parametrize(
    "weights", [None, 2.5, np.arange(600) % 4], ids=["none", "scalar", "zeros"]
)
@pytest.mark.soak_if(
    lambda anywhere, kernel, weights: (
        anywhere == "cluster" and (weights is not None or kernel != "rbf")
    )
)
def test_it_is_scikit_learns_kernel_ridge(anywhere, kernel, gamma, weights):
    X, y = make_data()
    ours = KRR(kernel, **tight(precision="float64"), **RAW).fit(X, y, weights)
    theirs = KernelRidge(alpha=0.05, kernel=kernel, gamma=gamma).fit(X, y, weights)
    np.testing.assert_allclose(ours.dual_coef_, theirs.dual_coef_, atol=1e-6)
    np.testing.assert_allclose(ours.predict(X + 0.1), theirs.predict(X + 0.1), atol=1e-6)


def test_integer_weights_repeat_rows():
    X, y = make_data(200)
    counts = np.arange(200) % 3
    weighted = KRR("rbf").fit(da.from_array(X, 30), y, da.from_array(counts, 70))
    repeated = KRR("rbf").fit(X.repeat(counts, axis=0), y.repeat(counts))
    np.testing.assert_allclose(weighted.predict(X), repeated.predict(X), atol=1e-8)


@pytest.mark.parametrize(("kernel", "metric"), [("rbf", "euclidean"), ("laplacian", "cityblock")])
def test_the_defaults_come_from_all_chunks_of_sorted_rows(kernel, metric):
    X, y = make_data(3000, 2)
    order = X[:, 0].argsort()
    model = KRR(kernel, tol=0.5).fit(da.from_array(5 * X[order] + 7, (200, 2)), y[order])
    assert model.bandwidth_ == pytest.approx(np.median(pdist(X / X.std(0), metric)), rel=0.05)
    assert model.alpha_ == pytest.approx(3e-3)
    assert model.intercept_ == pytest.approx(y.mean())


def test_a_bandwidth_for_each_feature():
    X, y = make_data()
    check_model(KRR(**tight(bandwidth=[1, 2.5, 4])).fit(X, y), X, y)


@pytest.mark.soak_if(lambda anywhere: anywhere == "cluster")
def test_the_same_seed_gives_the_same_model(anywhere):
    X, y = make_data()
    fits = [KRR(**tight(tol=1e-3, random_state=seed)).fit(X, y).dual_coef_ for seed in (1, 1, 2)]
    np.testing.assert_array_equal(fits[0], fits[1])
    assert not np.array_equal(fits[0], fits[2])


def test_any_chunking_and_worker_count_agree_within_tol(two_workers):
    X, y = make_data(1500)
    parameters = tight(300, kernel="rbf", tol=1e-4, bandwidth="median")
    models = [KRR(**parameters).fit(X, y), KRR(**parameters).fit(da.from_array(X, 37), y)]
    with two_workers.as_current():
        models.append(KRR(**parameters).fit(da.from_array(X, 1500), da.from_array(y, 211)))
    first, *others = (model.predict(X) for model in models)
    for other in others:
        assert np.linalg.norm(other - first) <= 1e-4 * np.linalg.norm(y - y.mean())


@pytest.mark.parametrize("shape", [(), (1,), (3,)])
def test_lazy_prediction_declares_what_it_computes(anywhere, shape):
    X, y = make_data(200, targets=3)
    y = y[:, : shape[0]] if shape else y[:, 0]
    model = KRR("rbf").fit(da.from_array(X, 64), y)
    lazy = model.predict(da.from_array(X, ((50, 0, 149, 1), (2, 1))))
    assert lazy.chunks[0] == (50, 0, 149, 1)
    assert lazy.shape == lazy.compute().shape == model.dual_coef_.shape == y.shape
    np.testing.assert_allclose(lazy.compute(), model.predict(X), atol=1e-9)
    assert isinstance(model.predict(X), np.ndarray)


def test_lazy_prediction_reads_nothing_until_asked():
    X, y = make_data(100)
    never = da.from_delayed(dask.delayed(lambda: 1 / 0)(), (5, 3), float)
    lazy = KRR("rbf").fit(X, y).predict(never)
    with pytest.raises(ZeroDivisionError):
        lazy.compute()


def test_the_prediction_graph_grows_as_a_sum(tmp_path):
    X, y = make_data(600)
    model = KRR("rbf").fit(*to_zarr(tmp_path, X, y, rows=10))
    queries = da.ones((60 * 20_000, 3), chunks=(20_000, 3))
    n_tasks = len(model.predict(queries).dask)
    assert n_tasks == len(KRR("rbf").fit(X, y).predict(queries).dask)
    # For each chunk: make it, check it, predict, cut and drop an axis. The model is one more.
    assert n_tasks == 5 * 60 + 1


def test_score_is_r2(anywhere):
    X, y = make_data(300, targets=3)
    y[:, 2] = 4
    model, weights = KRR("rbf").fit(X[:200], y[:200] + 0.1), np.arange(300) % 5
    expected = r2_score(y, model.predict(X), sample_weight=weights)
    assert model.score(X, y, weights) == pytest.approx(expected)
    lazy = da.from_array(X, ((0, 100, 200), 3)), da.from_array(y, 70), da.from_array(weights, 41)
    assert model.score(*lazy) == pytest.approx(expected)
    with pytest.raises(ValueError, match="y has 1 targets"):
        model.score(X, y[:, 0])


def test_max_time_leaves_a_usable_model():
    X, y = make_data()
    with pytest.warns(ConvergenceWarning, match="max_time"):
        model = KRR(**tight(max_time=1e-6)).fit(X, y)
    assert model.n_iter_ == 1 and not model.converged_
    check_residual(model, X, y)


@pytest.mark.soak_if(lambda anywhere: anywhere == "cluster")
def test_warm_start_continues_also_with_another_alpha(anywhere):
    X, y = make_data(1200)
    weights = np.arange(1200) % 3
    model = KRR(**tight(300, warm_start=True, tol=1e-8)).fit(X, y, weights)
    cold_passes = model.n_passes_
    assert model.set_params(tol=1e-3).fit(X, y, weights).n_iter_ == 0
    model.set_params(alpha=0.0501, tol=1e-8).fit(X, y, weights)
    assert model.n_passes_ < cold_passes
    check_model(model, X, y, weights)
    with pytest.raises(ValueError, match="warm_start needs the rows"):
        model.fit(X[:-1], y[:-1])


def test_nested_solver_parameters():
    model = KRR("rbf").set_params(solver__rank=7)
    assert model.get_params()["solver__rank"] == 7
    assert ASkotch.paper().get_params()["acceleration"] == "nesterov"


def test_a_failed_fit_keeps_the_last_model(monkeypatch):
    X, y = make_data()
    model = KRR(**tight())
    with pytest.raises(ValueError, match="NaN"):
        model.fit(X * np.nan, y)
    with pytest.raises(NotFittedError):
        model.predict(X)
    model.fit(X, y)
    at_steps(monkeypatch, {3: lambda: 1 / 0})
    with pytest.raises(ZeroDivisionError):
        model.fit(X[:, :2], -y)
    check_model(model, X, y)


def test_a_model_does_not_follow_changes_to_the_callers_array():
    X, y = make_data(100)
    original = X.copy()
    model = KRR("rbf").fit(X, y)
    X += 1
    check_model(pickle.loads(pickle.dumps(model)), original, y)
    check_model(model, original, y)


@pytest.mark.parametrize(("verbose", "is_shown"), [("auto", False), (False, False), (True, True)])
def test_the_progress_bar(capsys, verbose, is_shown):
    KRR(**tight(verbose=verbose)).fit(*make_data())
    out, err = capsys.readouterr()
    assert out == ""
    assert ("passes, residual" in err and "100%" in err) if is_shown else err == ""


@pytest.mark.soak
def test_flights(flights):
    X, y = flights
    assert X.shape == (319_809, 9) and y[:3].tolist() == [267, 37, 146]
    np.testing.assert_allclose([X.mean(0), X.std(0)], [[0] * 9, [1] * 9], atol=1e-9)
    model = KRR(bandwidth=1, alpha=2e-7 * 15_000, standardize=False, random_state=0)
    errors = model.fit(X[:15_000], y[:15_000]).predict(X[-10_000:]) - y[-10_000:]
    assert np.sqrt(np.mean(errors**2)) == pytest.approx(13.81, abs=0.02)


def energies():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(700, 4))
    y = -97_000 + 4 * np.sin(X @ [1, 0.5, 0.3, 0.2])
    return X, y


def test_without_an_intercept_an_offset_does_not_hide_how_y_varies():
    X, y = energies()
    model = KRR(bandwidth=1.0, alpha=1e-3, solver=ASkotch(350), random_state=0, **RAW).fit(X, y)
    assert model.converged_
    np.testing.assert_allclose(model.predict(X), direct_predict(model, X, y, X), atol=0.1)


def test_an_offset_that_keeps_it_from_converging_is_named():
    X, y = energies()
    model = KRR(bandwidth=3.0, alpha=1e-8, solver=ASkotch(100), max_passes=10, **RAW)
    with pytest.warns(ConvergenceWarning, match="far from 0, without fit_intercept"):
        assert not model.fit(X, y).converged_

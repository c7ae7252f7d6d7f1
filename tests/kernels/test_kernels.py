"""The public `Kernel`, wherever a kernel's name works."""

import json
import pickle

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from sklearn.base import clone

from clusters import crash
from krr_dask import KRR, KRRCV, ASkotch, Kernel, kernel_product, load
from krr_dask.kernels import SHAPES
from oracle import KERNELS, check_model, kernel_matrix, make_data, sum_matrix, tight

X, y = make_data(400)
M = np.array([[1.0, 0.3], [0.0, 0.0], [-0.5, 0.8]])
SUM = 2 * Kernel("matern32", bandwidth=3.0) + 0.1 * Kernel("matern12", metric=M)


def expected(A, X):
    return 2 * kernel_matrix(A, X, "matern32", 3.0) + 0.1 * kernel_matrix(A @ M, X @ M, "matern12")


def fitted(**parameters):
    return KRR(SUM, **tight(**{"bandwidth": "median", "alpha": 0.5} | parameters))


def test_a_sum_shows_its_terms():
    first, second = SUM.terms
    assert (first.name, first.weight, first.metric) == ("matern32", 2, 1 / 3)
    assert (second.name, second.weight, second.metric.tolist()) == ("matern12", 0.1, M.tolist())
    assert sum(SUM.terms) == SUM == pickle.loads(pickle.dumps(SUM)) != np.float64(2) * SUM
    assert (
        repr(SUM) == "2 * Kernel('matern32', bandwidth=3) + 0.1 * Kernel('matern12', metric=<3×2>)"
    )
    assert str(SUM).splitlines()[3].split() == ["x1", "3", "unused"]
    with pytest.raises(AttributeError, match="terms"):
        _ = SUM.metric


def test_a_scale_for_each_feature_is_never_a_square_matrix():
    scale = np.linspace(1, 2, 100_000) / 400
    rows = np.random.default_rng(0).normal(size=(5, 100_000))
    kernel = Kernel("rbf", metric=scipy.sparse.diags_array(scale))
    assert kernel == Kernel("rbf", metric=scale) == Kernel("rbf", metric=kernel.metric)
    found = kernel_product(rows, rows, np.eye(5), kernel=kernel)
    np.testing.assert_allclose(found, kernel_matrix(rows * scale, rows * scale), atol=1e-12)


@pytest.mark.soak_if(lambda engine: engine == "keops")
def test_every_engine_sums_the_terms(engine):
    V = np.c_[y, y**2]
    found = kernel_product(X[:50], X, V, kernel=SUM * 1, engine=engine, bandwidth=2)
    np.testing.assert_allclose(found, expected(X[:50] / 2, X / 2) @ V, atol=1e-11)
    model = fitted(engine=engine, precision="float64").fit(X, V)
    np.testing.assert_allclose(sum_matrix(X, X, model.kernel_), expected(X, X), atol=1e-13)
    check_model(model, X, V)


@pytest.mark.parametrize("seed", range(20))
def test_any_sum_in_any_precision(seed):
    rng = np.random.default_rng(seed)
    d, dtype = rng.choice([1, 4, 20, 70]), rng.choice(["float32", "float64"])
    shapes = [(d,), (d, d), (d, 2), (d, d + 3)]
    kernel = sum(
        Kernel(str(name), metric=(rng.normal(size=shape).T * (rng.random(d) < 0.8)).T / d, weight=w)
        for name, w in zip(rng.choice(KERNELS, 3), [1, *rng.integers(0, 3, 2)], strict=True)
        for shape in [shapes[rng.integers(4)]]
    )
    rows, V = (100 + rng.normal(size=(150, d))).astype(dtype), rng.normal(size=150)
    found = kernel_product(rows[:70], rows, V, kernel=kernel)
    atol = 3e-4 if dtype == "float32" else 1e-10
    np.testing.assert_allclose(found, sum_matrix(rows[:70], rows, kernel) @ V, atol=atol)


@pytest.mark.parametrize(
    "solver", [ASkotch(), ASkotch(100, 50), ASkotch(100, sampling="leverage")], ids=repr
)
def test_every_solver_with_weights(solver):
    weights = np.arange(400) % 3
    model = fitted(solver=solver, tol=1e-8, max_passes=400).fit(X, y, weights)
    check_model(model, X, y, weights)


def test_on_a_cluster_and_after_saving_and_pickling(client, tmp_path):
    model = fitted().fit(da.from_array(X, 150), y)
    model.save(tmp_path)
    stamp = json.loads((tmp_path / "zarr.json").read_text())["attributes"]["krr_dask_model"]
    assert stamp["format_version"] == 7  # which earlier releases refuse
    for copy in (load(tmp_path), pickle.loads(pickle.dumps(model))):
        assert clone(copy).kernel == SUM and copy.kernel_ == model.kernel_
        check_model(copy, X, y)


def test_a_checkpoint_knows_its_kernel(tmp_path):
    crash(fitted(checkpoint=tmp_path), X, y, 9)
    with pytest.raises(ValueError, match="its kernel is"):
        fitted(checkpoint=tmp_path).set_params(kernel=1.01 * SUM).fit(X, y)
    resumed = fitted(checkpoint=tmp_path).fit(X, y)
    np.testing.assert_allclose(resumed.dual_coef_, fitted().fit(X, y).dual_coef_, atol=1e-11)


def test_any_fits_kernel_gives_the_same_model_again():
    scaled = X * [1, 100, 0.01]
    for model in (KRR("matern52"), KRRCV(SUM, [0.5, 1, 2], [0.1, 1])):
        again = KRR(model.fit(scaled, y).kernel_, alpha=model.alpha_).fit(scaled, y)
        np.testing.assert_allclose(again.predict(scaled), model.predict(scaled), atol=1e-8)


def test_a_kernel_that_knows_its_features_is_matched_by_name(tmp_path):
    frame, other = pd.DataFrame(X, columns=list("abc")), list("cab")
    named = Kernel("matern12", metric=pd.DataFrame(M, list("abc")).loc[other], weight=0.1)
    named += 2 * Kernel("matern32", pd.Series([3.0, 3, 3], list("bca")))
    np.testing.assert_allclose(kernel_product(frame, frame, y, kernel=named), expected(X, X) @ y)
    model = KRR(named, alpha=0.5).fit(frame, y)
    model.save(tmp_path)
    for again in (KRR(model.kernel_, alpha=0.5), clone(load(tmp_path))):
        np.testing.assert_allclose(
            again.fit(frame[list("bac")], y).predict(frame), model.predict(frame)
        )
    with pytest.raises(ValueError, match="can't be matched"):
        KRR(named).fit(frame.set_axis(list("abd"), axis=1), y)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Kernel("gauss"), "name must be one of"),
        (lambda: Kernel(metric=np.ones((2, 2, 2))), r"metric must have .* \(2, 2, 2\)"),
        (lambda: Kernel(metric=[[1, 2], [3, np.nan]]), "metric contains NaN or infinity in row 1"),
        (lambda: Kernel(metric=[["a"]]), "metric must be an array of real"),
        (lambda: Kernel(bandwidth=1, metric=M), "not both"),
        (lambda: Kernel(bandwidth=-1), "bandwidth must be positive"),
        (lambda: -0.1 * SUM, "weight must be finite and not negative; got -0.1"),
        (lambda: Kernel(weight=np.nan), "weight must be finite"),
        (lambda: sum([SUM] * 33), "up to 64 terms"),
        (lambda: KRR(0 * SUM).fit(X, y), "positive, finite sum"),
        (lambda: KRR(SUM).fit(X[:, :2], y), r"metric .* term 1 .* \(3, 2\), but X has 2"),
        (lambda: kernel_product(X, X, y, kernel=Kernel(metric=M.T)), r"\(2, 3\), but X has 3"),
    ],
)
def test_bad_kernels_are_refused_by_name(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_kernels_that_know_their_features_are_compared_by_name():
    def kernel(**bandwidths):
        return Kernel("rbf", pd.Series(bandwidths)) + Kernel("matern12", 2.0)

    assert kernel(a=1, b=100) != kernel(b=1, a=100)
    assert kernel(a=1, b=100) != kernel(a=1, c=100)
    assert len({kernel(a=1, b=100), kernel(b=100, a=1)}) == 1
    assert kernel(a=1, b=100) == Kernel("rbf", [1, 100]) + Kernel("matern12", 2.0)


@pytest.mark.parametrize("name", SHAPES)
def test_every_shape_s_fall_and_slope_shape_match_its_values(name):
    shape, sums = SHAPES[name], np.geomspace(1e-2, 20, 30)

    def values(name, sums):
        """From the oracle, at these sums over the points' coordinates."""
        distances = sums[:, None] ** (1 / SHAPES[name].norm) / SHAPES[name].rate
        return kernel_matrix(distances, np.zeros((1, 1)), name)[:, 0]

    falls = shape.fall(sums ** (1 / shape.norm) / shape.rate)
    np.testing.assert_allclose(shape.diagonal - falls, values(name, sums), rtol=1e-6)
    assert (shape.slope_shape is None) == shape.has_cusp
    if shape.slope_shape is not None:
        other, factor = shape.slope_shape
        rises = values(name, sums * (1 + 1e-6)) - values(name, sums * (1 - 1e-6))
        np.testing.assert_allclose(factor * values(other, sums), rises / (2e-6 * sums), rtol=1e-4)

"""The slopes of predictions."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from krr_dask import KRR, Kernel, load
from krr_dask.features.feature_map import FeatureMap
from oracle import KERNELS, direct_predict, make_data
from raw_tables import orders

MIXED = (
    2 * Kernel("matern52", metric=[[1, 0.5], [0, 0], [-0.3, 2]])
    + Kernel("matern12", metric=[0, 0.7, 0.2])
    + Kernel("laplacian", metric=[[0.4, 0.1], [0.2, -0.3], [0, 1]])
)


def differences(predict, A, steps):
    moves = np.diag(np.broadcast_to(steps, A.shape[1]))
    return np.stack([(predict(A + h) - predict(A - h)) / (2 * h.sum()) for h in moves], axis=1)


@pytest.mark.parametrize("kernel", [*KERNELS, MIXED], ids=[*KERNELS, "mixed"])
@pytest.mark.parametrize("name", ["numba", "torch"])
def test_it_is_the_direct_solve_s_in_the_columns_own_units(kernel, name):
    pytest.importorskip(name)
    units = np.array([1, 1, 1] if kernel is MIXED else [1e3, 1, 1e-2])
    X, y = make_data(300, targets=2)
    X, A = (X + 5) * units, (make_data(20, seed=1)[0] + 5) * units
    model = KRR(kernel, alpha=0.1, tol=1e-12, engine=name).fit(X, y)
    right = differences(lambda rows: direct_predict(model, X, y, rows), A, 1e-6 * units)
    scale = units[:, None]
    np.testing.assert_allclose(model.predict_gradient(A) * scale, right * scale, rtol=0, atol=1e-6)


@pytest.mark.parametrize("kernel", KERNELS)
def test_at_a_training_row_it_is_the_mean_of_both_sides_and_far_away_it_is_0(kernel):
    X, y = make_data(100)
    model = KRR(kernel, alpha=0.1).fit(X, y)
    right = differences(model.predict, X[:9], 1e-6)
    np.testing.assert_allclose(model.predict_gradient(X[:9]), right, rtol=0, atol=1e-5)
    np.testing.assert_allclose(model.predict_gradient([[1e200, 0, -3e30]]), 0, atol=1e-12)
    assert model.predict_gradient(X[:0]).shape == (0, 3)


def test_lazy_labelled_and_loaded(anywhere, tmp_path):
    X, y = make_data(200, targets=2)
    frame = pd.DataFrame(X, columns=["a", "b", "c"])
    model = KRR(MIXED, alpha=0.1).fit(frame, y)
    right = model.predict_gradient(frame)
    model.save(tmp_path)
    labelled = xr.DataArray(
        da.from_array(X[:, ::-1], 70), {"feature": ["c", "b", "a"]}, ("sample", "feature")
    )
    lazy = load(tmp_path).predict_gradient(labelled)
    assert lazy.chunks[0] == (70, 70, 60) and lazy.dims == ("sample", "feature", "target")
    np.testing.assert_allclose(lazy.sel(feature=["a", "b", "c"]), right, atol=1e-10)


def test_auto_s_goes_through_its_warps_places_and_logarithm(monkeypatch):
    monkeypatch.setattr(FeatureMap, "dtype", np.float64)
    (X, y), rng = orders(300), np.random.default_rng(1)
    X = X.assign(lat=rng.uniform(50, 60, 300), lon=rng.uniform(0, 9, 300))
    targets = np.exp(1 + X["size"] + np.sin(X.lat / 2) * np.cos(X.lon / 2) + y / 20)
    model = KRR("auto", random_state=0).fit(X, targets)
    assert model._model.link.is_log.all()
    numbers, rows = ["size", "lat", "lon"], X[:30].assign(size=rng.uniform(-3, 3, 30))
    rows[["lat", "lon"]] += 0.0123

    def predict(values):
        return model.predict(rows.assign(**dict(zip(numbers, values.T, strict=True))))

    found = pd.DataFrame(model.predict_gradient(rows), columns=X.columns)
    right = differences(predict, rows[numbers].to_numpy(), 1e-5)
    np.testing.assert_allclose(found[numbers], right, rtol=1e-4, atol=1e-4)
    assert found[["colour", "shop", "is_urgent", "placed"]].isna().all(axis=None)

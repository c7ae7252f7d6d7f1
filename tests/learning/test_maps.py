"""Gaps in a map, its uncertainty, and places on a sphere."""

import numpy as np
import pandas as pd
import pytest

from fields import clouded_image, coverage, field
from krr_dask import KRR, Kernel, load
from krr_dask.estimators.fitted import prediction_at
from krr_dask.features.places import Place, named_pairs
from krr_dask.solver import fast_costs
from oracle import sum_matrix
from raw_tables import rmse


@pytest.mark.parametrize("kernel", ["auto", pytest.param("learned", marks=pytest.mark.soak)])
def test_a_large_gap_is_filled_about_as_well_as_by_the_true_kernel(kernel):
    X, y, hidden = clouded_image()
    model = KRR(kernel, random_state=0).fit(X[~hidden], y[~hidden])
    true = 9 * Kernel("matern32", 0.4) + Kernel("matern32", 0.015)
    best = KRR(true, alpha=0.05**2).fit(X[~hidden], y[~hidden]).predict(X[hidden])
    assert rmse(model.predict(X[hidden]), y[hidden]) < 1.1 * rmse(best, y[hidden])
    assert 0.8 < coverage(model.predict_interval(X[hidden][::3]), y[hidden][::3]) < 0.98


@pytest.mark.soak
@pytest.mark.parametrize("engine", ["numba", "torch"], indirect=True)
def test_auto_solves_all_of_a_map_that_is_too_large_for_plain_products(engine):
    X, y, _ = clouded_image(200)
    assert len(X) >= fast_costs.MIN_ROWS
    model = KRR("auto", engine=engine, random_state=0).fit(X, y)
    assert "fast products" in model.plan_.reason
    features = model.features_.transform(X)
    fitted = sum_matrix(features[::100], features, model.kernel_) @ model.dual_coef_
    residuals = (y - model.intercept_ - model.alpha_ * model.dual_coef_)[::100] - fitted
    assert model.n_rows_solved_ == len(X) and rmse(residuals, 0) < 2e-3 * y.std()


@pytest.mark.parametrize("alpha", [0.1, 1e-3])
def test_the_deviation_rises_smoothly_away_from_the_data(alpha):
    rng = np.random.default_rng(0)
    X = rng.uniform(-1, 1, (1500, 2))
    X = X[np.hypot(*X.T) < 1]
    y = field(X, 0.3, rng) + alpha**0.5 * rng.standard_t(3, len(X))
    model = KRR(Kernel("matern32", 0.3), alpha=alpha).fit(X, y)
    turns = np.exp(2j * np.pi * np.arange(120) / 120)
    rings = np.array([0.5, 1.1, 1.3, 1.8, 5])[:, None] * turns
    points = np.c_[rings.real.ravel(), rings.imag.ravel()]
    std = model.predict(points, True)[1].reshape(5, -1)
    assert (np.diff(np.median(std, axis=1)) > 0).all()
    assert np.abs(np.diff(np.log(std[2]))).max() < 0.06
    # The calibrated part levels off, and only that for the distance beyond the range goes on.
    scale = prediction_at(model, points, with_scale=True).scale.reshape(5, -1)
    assert np.ptp(scale[3]) < 0.01 * scale[3].mean()
    farthest = [[1.23e200, 0], [-2.34e30, 1.23e300]]
    found = prediction_at(model, farthest, with_scale=True).scale
    np.testing.assert_allclose(found, scale.max(), rtol=1e-4)
    assert np.log10(model.predict(farthest, True)[1]) == pytest.approx([200, 300], abs=1)


def on_the_globe(n, seed, spread):
    """Around the date line. The target is smooth across it."""
    rng = np.random.default_rng(seed)
    lat, lon = rng.uniform(-1, 1, n) * spread / 2.2, 180 + rng.uniform(-1, 1, n) * spread
    north, east = np.radians([lat, lon])
    points = np.c_[np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)]
    y = field(points, np.radians(spread) / 2, np.random.default_rng(9)) + rng.normal(0, 0.02, n)
    return pd.DataFrame({"Latitude": lat, "Longitude": (lon + 180) % 360 - 180}), y


@pytest.mark.parametrize(("spread", "n_features"), [(10, 2), (180, 3)])
def test_the_date_line_is_no_seam(spread, n_features, tmp_path):
    X, y = on_the_globe(400, 0, spread)
    KRR("auto", random_state=0).fit(X, y).save(tmp_path)
    model, line = load(tmp_path), pd.DataFrame({"Latitude": np.linspace(-4, 4, 9)})
    east, west, beyond = (
        model.predict(line.assign(Longitude=k)) for k in (179.999, -179.999, 180.001)
    )
    np.testing.assert_allclose(east, west, atol=0.01)
    np.testing.assert_allclose(beyond, west, atol=1e-5)
    X_new, y_new = on_the_globe(200, 1, spread)
    assert model.score(X_new, y_new) > 0.95
    assert len(model.features_.get_feature_names_out()) == n_features
    with pytest.raises(ValueError, match=r"'Latitude' holds 120, but a latitude lies within ±90°"):
        model.predict(pd.DataFrame({"Latitude": [120.0], "Longitude": [4.0]}))


def test_latitudes_beyond_the_poles_are_plain_numbers():
    X, y = on_the_globe(100, 0, 10)
    swapped = X.set_axis(["Longitude", "Latitude"], axis=1)
    with pytest.warns(UserWarning, match="'Latitude' and 'Longitude' reach 1.*plain numbers"):
        assert KRR("auto", random_state=0).fit(swapped, y).score(swapped, y) > 0.5


def test_names_pair_up_by_their_other_words():
    names = ["pickup_lat", "dropoffLongitude", "long term", "PICKUP LON", "dropoffLatitude"]
    names += ["lat2", "late", "lng2", "lat.missing", "lon.missing", "flat"]
    assert sorted(named_pairs(names)) == [(0, 3), (4, 1), (5, 7)]


@pytest.mark.parametrize("centre", [(0, 0), (60, 179), (-88, 30)])
def test_a_region_keeps_its_distances(centre):
    X = (centre + np.random.default_rng(0).uniform(-2, 2, (40, 2))).clip([-90, -360], 360)
    flat = np.array(Place.around(["lat", "lon"], [0, 1], X)(X))
    lat, lon = np.radians(X.T)
    halves = (
        np.sin(np.diff(lat) / 2) ** 2
        + np.cos(lat[1:]) * np.cos(lat[:-1]) * np.sin(np.diff(lon) / 2) ** 2
    )
    np.testing.assert_allclose(
        np.hypot(*np.diff(flat)), np.degrees(2 * np.arcsin(halves**0.5)), 1e-3
    )

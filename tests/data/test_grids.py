"""xarray's Datasets and N-dimensional DataArrays."""

from dataclasses import replace

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from krr_dask import KRR, KRRClassifier
from krr_dask.data.frames.grids import Grid

rng = np.random.default_rng(0)
GRID = xr.Dataset(coords={"lat": np.linspace(50, 53, 12), "lon": np.linspace(5, 9, 15), "crs": 0})
GRID["height"] = ("lat", "lon"), rng.random((12, 15))
TRUTH = np.sin(GRID.lat) * np.cos(GRID.lon) - GRID.height
GRID["temp"] = TRUTH.where(rng.random((12, 15)) < 0.7)
CELLS = GRID.drop_vars("crs").to_dataframe().reset_index()
SEEN, COLUMNS = CELLS.dropna(), ["lat", "lon", "height"]


def plain():
    return KRR("matern52", 3.0, 1e-3)


@pytest.fixture(scope="module")
def model():
    return plain().fit(SEEN[COLUMNS], SEEN.temp)


@pytest.mark.parametrize(
    "given",
    [
        (GRID, "temp"),
        (GRID, GRID.temp.T),
        (GRID[["height"]], GRID.temp.rename(None)),
        (GRID.chunk(lat=5, lon=4), "temp"),
    ],
    ids=["by name", "transposed", "apart", "lazy"],
)
def test_a_dataset_is_fitted_as_the_table_of_its_seen_cells(model, given):
    fitted = plain().fit(*given)
    assert sorted(fitted.feature_names_in_) == sorted(COLUMNS) and len(fitted.dual_coef_) == len(
        SEEN
    )
    np.testing.assert_allclose(
        fitted.predict(CELLS[COLUMNS]), model.predict(CELLS[COLUMNS]), atol=1e-6
    )
    assert fitted.score(*given) == pytest.approx(model.score(SEEN[COLUMNS], SEEN.temp))


def test_every_answer_has_the_grid_s_shape_and_coordinates(model):
    (mean, std), bounds = model.predict(GRID, return_std=True), model.predict_interval(GRID)
    assert mean.dims == std.dims == ("lat", "lon") and mean.coords.equals(GRID.coords)
    assert bounds.dims == ("lat", "lon", "bound") and isinstance(mean.data, np.ndarray)
    np.testing.assert_allclose(mean.values.ravel(), model.predict(CELLS[COLUMNS]))
    right = model.predict_interval(CELLS[COLUMNS])[:, 1]
    np.testing.assert_allclose(bounds.sel(bound="upper").values.ravel(), right)
    xr.testing.assert_allclose(model.predict(GRID.transpose("lon", "lat")), mean.T)
    xr.testing.assert_allclose(model.predict(GRID.height), mean)
    xr.testing.assert_allclose(model.predict(GRID.isel(lat=3)), mean.isel(lat=3))


@pytest.mark.filterwarnings("ignore:.*Zarr.*3")
def test_a_lazy_grid_is_read_only_when_it_is_written(model, anywhere, tmp_path):
    lazy = GRID.chunk(lat=5, lon=8)
    unreadable = lazy.assign(
        height=lazy.height.copy(data=lazy.height.data.map_blocks(int, dtype=float))
    )
    assert isinstance(model.predict_interval(unreadable).data, da.Array)
    answers = [*model.predict(lazy, return_std=True), model.predict_interval(lazy)]
    assert answers[0].chunks == lazy.height.chunks
    xr.merge(answers, compat="no_conflicts").to_zarr(tmp_path, consolidated=False)
    written = xr.open_zarr(tmp_path, consolidated=False)
    xr.testing.assert_allclose(written.prediction, model.predict(GRID))
    np.testing.assert_allclose(written.interval, model.predict_interval(GRID), rtol=1e-4)


def test_a_data_array_is_a_function_of_its_coordinates():
    days = xr.DataArray(np.arange(3.0), {"time": pd.date_range("2024-01-01", periods=3)})
    truth = days + TRUTH + GRID.height
    cube = truth.where(rng.random(truth.shape) < 0.5)
    model = KRR("auto", random_state=0).fit(cube.coords, cube)
    filled = model.predict(cube)
    assert filled.dims == cube.dims and abs(filled - truth).max() < 0.1
    assert model.score(truth, truth) > 0.999
    vast = xr.Dataset(coords=cube.coords).assign_coords(
        time=pd.date_range("2024-01-01", periods=2**24 // cube[0].size + 1, freq="h")
    )
    assert model.predict(vast).data.npartitions > 1
    grid = Grid.to_predict(xr.Dataset(coords=cube.coords), list(model.feature_names_in_))
    grid = replace(grid, max_eager_cells=100, block_cells=200)
    from_coordinates = grid.shaped(
        grid.rows(lambda cells: model.predict(cells)[:, None], 1)[:, 0], ()
    )
    assert from_coordinates.data.npartitions > 1
    xr.testing.assert_allclose(from_coordinates.transpose(*cube.dims), filled)


def test_an_image_without_coordinates_goes_by_its_pixels():
    image = xr.DataArray(TRUTH.values + GRID.height.values).where(GRID.temp.notnull().values)
    filled = plain().fit(image, image).predict(image)
    np.testing.assert_allclose(filled, TRUTH + GRID.height, atol=0.15)


def test_places_stand_for_the_dimensions_that_they_lie_along():
    sites = {
        "lat": ("station", [50.0, 51, 52]),
        "lon": ("station", [7.0, 5, 6]),
        "station": [3, 1, 2],
    }
    data = xr.Dataset({"t": (("station", "hour"), rng.random((3, 9)))}, {**sites, "hour": range(9)})
    data["trust"], data["hour_bounds"] = data.t * 0 + 2, (("hour", "end"), np.zeros((9, 2)))
    model = plain().fit(data, "t", "trust", groups="station")
    assert sorted(model.feature_names_in_) == ["hour", "lat", "lon"]
    assert model.predict(
        xr.Dataset(coords={"lat": [50.5, 51], "lon": [5, 6, 7], "hour": 4})
    ).shape == (2, 3)


def test_a_classifier_gives_a_map_of_each_class():
    kinds = (GRID.temp > -0.5).where(GRID.temp.notnull())
    model = KRRClassifier("matern52", alpha=0.1).fit(GRID, kinds)
    assert model.predict_proba(GRID.chunk(lat=6)).dims == ("lat", "lon", "class")
    assert (model.predict(GRID) == (TRUTH > -0.5)).mean() > 0.9


def test_what_is_wrong_with_a_grid_is_named(model):
    with pytest.raises(
        ValueError, match=r"no variable or coordinate 'height'\. It has 'lat', 'lon'"
    ):
        model.predict(GRID.drop_vars("height"))
    with pytest.raises(ValueError, match="no variable or coordinate 'height'"):
        model.predict(GRID.temp)
    with pytest.raises(
        ValueError, match="Say which variable to fit, as y: one of 'height', 'temp'"
    ):
        plain().fit(GRID, None)
    with pytest.raises(ValueError, match="no variable or coordinate 'lat', 'lon'"):
        model.predict(GRID.height.rename(lat="y", lon="x"))
    with pytest.raises(ValueError, match="X is a grid without a name"):
        plain().fit(GRID.height.expand_dims(day=2).rename(None), GRID.temp.expand_dims(day=2))
    with pytest.raises(ValueError, match="X and y lie on different grids"):
        plain().fit(GRID, GRID.temp.assign_coords(lat=GRID.lat + 1))
    with pytest.raises(ValueError, match="0 sample"):
        plain().fit(GRID, GRID.temp * np.nan)
    with pytest.raises(ValueError, match="fitted without the names of its columns"):
        plain().fit(SEEN[COLUMNS].values, SEEN.temp.values).predict(GRID)

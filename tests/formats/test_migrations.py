"""Every older model is today's once it is opened, and only today's format is written."""

import pickle
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from krr_dask import load
from krr_dask.estimators.fitted import model_of
from krr_dask.formats.saved_model import FORMAT_VERSION
from krr_dask.parts.base import Query
from stored_models import stamp_of

FIXTURES = Path(__file__).parents[1] / "fixtures"
MODELS = sorted(path.name for path in FIXTURES.glob("model-v*") if path.is_dir())


def test_there_is_a_fixture_of_every_version():
    versions = {stamp_of(FIXTURES / name)["format_version"] for name in MODELS}
    assert versions == set(range(1, FORMAT_VERSION + 1))


def at_its_own_rows(model):
    """What each part gives at some of the rows that it keeps, with the intercept."""
    (submodel,) = model_of(model).submodels
    rows = submodel.kept_chunks[0].X.read()[:10]
    return [submodel.intercept, *(part.at(rows, Query("auto")) for part in submodel.parts)]


@pytest.mark.parametrize("name", MODELS)
def test_it_is_saved_and_pickled_again_in_todays_version_and_loses_nothing(name, tmp_path):
    model = load(FIXTURES / name)
    n_expanded = model_of(model).submodels[0].expansion.n_solved
    assert model.plan_.is_whole == (n_expanded == model.plan_.n_rows)
    model.save(tmp_path)
    assert stamp_of(tmp_path)["format_version"] == FORMAT_VERSION
    assert "dual_coef" in xr.open_zarr(tmp_path)
    for again in (load(tmp_path), pickle.loads(pickle.dumps(model))):
        np.testing.assert_equal(at_its_own_rows(again), at_its_own_rows(model))
        np.testing.assert_array_equal(again.dual_coef_, model.dual_coef_)
        assert (again.plan_, again.kernel_) == (model.plan_, model.kernel_)

"""The models that earlier releases solved in parts have gradients too."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from releases import SECOND, THIRD

from slopes import assert_are_slopes


@pytest.mark.parametrize(
    ("release", "name", "step", "tolerance"),
    [
        (SECOND, "subset", 1e-6, 1e-4),
        # These predict in float32.
        (SECOND, "neighbours", 2e-4, 0.03),
        (SECOND, "own-kernel", 2e-4, 0.03),
        (THIRD, "subset", 2e-4, 0.01),
        (THIRD, "cells", 2e-4, 0.03),
    ],
    ids=str,
)
def test_neighbours_linear_trends_and_cells(tmp_path, release, name, step, tolerance):
    model, _ = release.opened(f"{name}.zarr", tmp_path)
    rows = np.random.default_rng(0).uniform(size=(30, model.n_features_in_))
    found = model.predict_gradient(rows)
    assert_are_slopes(found, model.predict, rows, step, tolerance)
    lazy = model.predict_gradient(da.from_array(rows, (20, -1)))
    np.testing.assert_allclose(lazy.compute(), found, atol=1e-6)


def test_cells_of_a_frame_with_a_map_and_a_link(tmp_path):
    model, _ = THIRD.opened("auto-cells.zarr", tmp_path)

    def frame(rows):
        return pd.DataFrame(rows, columns=["east", "north"]).assign(shop="shop 3")

    rows = np.random.default_rng(0).uniform(size=(40, 2))
    found = model.predict_gradient(frame(rows))
    assert_are_slopes(found[:, :2], lambda rows: model.predict(frame(rows)), rows, 2e-4, 0.03)
    assert np.isnan(found[:, 2]).all()

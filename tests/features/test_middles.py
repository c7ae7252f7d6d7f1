"""Columns of three values, whose order may mean little."""

import numpy as np
import pytest

from krr_dask import KRR, load
from krr_dask.features.middles import Middle, middles_of


def votes(count, seed):
    """0 is an abstention, 1 a yes and 2 a no. The target depends on the majority."""
    codes = np.random.default_rng(seed).integers(3, size=(count, 12))
    return codes.astype(float), np.sin(np.array([0, 1, -1])[codes].sum(axis=1) / 1.5)


@pytest.mark.parametrize(("n_columns", "n_found"), [(3, 0), (4, 4), (63, 12), (64, 0)])
def test_they_are_marked_if_there_are_several_and_the_table_is_not_wide(n_columns, n_found):
    X = np.c_[votes(500, 0)[0] ** 2, np.random.default_rng(1).integers(4, size=(500, 60))]
    found = middles_of(X, {k: f"x{k}" for k in range(n_columns)})
    assert found == [Middle(f"x{k}.middle", k, 0.5, 2.5) for k in range(n_found)]


def test_auto_finds_their_true_order_and_a_saved_model_keeps_it(tmp_path):
    (X, y), (queries, truth) = votes(800, 0), votes(300, 1)
    model = KRR(random_state=0).fit(X, y)
    assert model.score(queries, truth) > 0.9
    assert len(model.feature_importances_) == model.explain(queries[:3]).shape[1] == 12
    model.save(tmp_path / "model")
    np.testing.assert_allclose(load(tmp_path / "model").predict(queries), model.predict(queries))

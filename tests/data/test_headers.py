"""Columns are matched by their names, of whatever type, wherever two tables meet."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from sklearn.base import clone

from krr_dask import KRR, kernel_product, load
from oracle import direct_predict, kernel_matrix, make_data

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
X, Y = make_data(30, 4, targets=2)
y, TURN, WIDTHS = Y[:, 0], [2, 0, 3, 1], np.array([1.0, 2.0, 4.0, 8.0])
COLUMNS = {
    "text": list("abcd"),
    "numbered": range(4),
    "integers": [2021, 2022, 2023, 2024],
    "mixed": ["a", 1, 2.5, "d"],
    "dates": pd.date_range("2024-01-01", periods=4),
    "levels": pd.MultiIndex.from_product([["t", "p"], [1, 2]]),
}


@pytest.mark.parametrize("kind", COLUMNS)
def test_queries_bandwidths_and_products(kind):
    table = pd.DataFrame(X, columns=COLUMNS[kind])
    turned, widths = table.iloc[:, TURN], pd.Series(WIDTHS, table.columns).iloc[TURN]
    model = KRR(bandwidth=widths, alpha=0.1).fit(table, y)
    assert model.bandwidth_.tolist() == WIDTHS.tolist()
    assert hasattr(model, "feature_names_in_") == (kind == "text")
    np.testing.assert_allclose(model.predict(turned), direct_predict(model, X, y, X), atol=1e-7)
    product = kernel_product(turned, table, y, bandwidth=widths)
    np.testing.assert_allclose(product, kernel_matrix(X, X, "rbf", WIDTHS) @ y, atol=1e-10)


def test_features_stacked_in_another_order():
    cube = xr.DataArray(X.reshape(30, 2, 2), {"i": [0, 1], "j": [0, 1]}, ("sample", "i", "j"))
    model = KRR("rbf", alpha=0.1).fit(cube.stack(feature=("i", "j")), y)
    predicted = model.predict(cube.stack(feature=("j", "i")))
    np.testing.assert_allclose(predicted, direct_predict(model, X, y, X), atol=1e-7)


def test_the_columns_of_y_in_a_score_and_a_validation_set():
    targets = pd.DataFrame(Y, columns=["u", "v"])
    turned = targets[["v", "u"]]
    model = KRR("rbf", alpha=0.1).fit(X, targets, X_val=X, y_val=turned)
    expected = np.mean(1 - ((Y - direct_predict(model, X, Y, X)) ** 2).mean(0) / Y.var(0))
    assert model.history_[-1]["validation_score"] == pytest.approx(expected)
    for given in (Y, turned, dd.from_pandas(turned, 2), xr.DataArray(turned)):
        assert model.score(X, given) == pytest.approx(expected)
    with pytest.raises(ValueError, match=r"Missing: \['u'\]. Unexpected: \['w'\]"):
        model.score(X, turned.rename(columns={"u": "w"}))


def test_saved_and_pickled_models_keep_every_name(tmp_path):
    table, targets = pd.DataFrame(X, columns=COLUMNS["levels"]), pd.DataFrame(Y)
    model = KRR(bandwidth=pd.Series(WIDTHS, table.columns).iloc[TURN]).fit(table, targets)
    model.save(tmp_path / "model")
    for twin in (load(tmp_path / "model"), pickle.loads(pickle.dumps(model))):
        assert twin.score(table.iloc[:, TURN], targets[[1, 0]]) == pytest.approx(model.score(X, Y))
        assert clone(twin).fit(table, y).bandwidth_.tolist() == WIDTHS.tolist()


def test_names_that_cannot_be_matched():
    def table(*names):
        return pd.DataFrame(X, columns=names)

    model = KRR(bandwidth=pd.Series(WIDTHS), alpha=0.1).fit(table(5, 6, 7, 8), y)
    expected = direct_predict(model, X, y, X)
    np.testing.assert_allclose(model.predict(table(0, 1, 2, 3)), expected, atol=1e-7)
    with pytest.raises(ValueError, match="pass a plain array to match by position"):
        model.predict(table(1, 2, 3, 4))
    with pytest.raises(ValueError, match="names in bandwidth do not match"):
        KRR(bandwidth=pd.Series(WIDTHS, list("DCBA"))).fit(table(*"abcd"), y)
    with pytest.raises(ValueError, match=r"Missing: \['8'\]. Unexpected: \['9'\]"):
        model.predict(table(5, 6, 7, 9))
    with pytest.raises(ValueError, match=r"Repeated, and in another order: \['a'\]"):
        kernel_product(table(*"abac"), table(*"aabc"), y)
    with pytest.raises(ValueError, match="names in bandwidth do not match"):
        KRR(bandwidth=pd.Series(WIDTHS, list("abce"))).fit(table(*"abcd"), y)

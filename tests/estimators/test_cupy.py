"""CuPy input and output, against a stand-in that refuses to mix host and device arrays."""

import sys

import dask.array as da
import numpy as np
import pytest

from krr_dask import KRR, KRRClassifier, kernel_product, load
from oracle import check_model, direct_predict, kernel_matrix, make_data, tight
from strict_cupy import cupy

X, y = make_data(300)
weights = np.linspace(0, 2, 300)


@pytest.fixture(autouse=True)
def stand_in(monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", cupy)
    da.register_chunk_type(cupy.ndarray)


def lazy(values):
    return da.from_array(values, (100, -1)[: values.ndim]).map_blocks(cupy.asarray)


def test_the_stand_in_is_strict():
    on_device = cupy.asarray(y)
    for mix in (np.asarray, y.__mul__, lambda a: a + y, lambda a: cupy.concatenate([a, y])):
        with pytest.raises(TypeError):
            mix(on_device)


@pytest.mark.parametrize("engine_name", ["numba", "torch"])
@pytest.mark.parametrize("container", [cupy.asarray, lazy], ids=["eager", "lazy"])
def test_a_regressor(container, engine_name, tmp_path):
    pytest.importorskip(engine_name)
    model = KRR(**tight(alpha=1.0, tol=1e-8, engine=engine_name))
    model.fit(container(X), container(y), container(weights))
    expected = direct_predict(model, X, y, X, weights)
    predicted = model.predict(lazy(X)).compute()
    assert isinstance(predicted, cupy.ndarray)
    np.testing.assert_allclose(predicted.get(), expected, atol=1e-6)
    np.testing.assert_allclose(model.predict(cupy.asarray(X)), expected, atol=1e-6)
    assert model.score(container(X), container(y)) == pytest.approx(model.score(X, y))
    model.save(tmp_path / "model")
    check_model(load(tmp_path / "model"), X, y, weights)


@pytest.mark.parametrize("container", [cupy.asarray, lazy], ids=["eager", "lazy"])
def test_a_classifier(container):
    labels = np.digitize(y, [-0.4, 0.4])
    expected = KRRClassifier("rbf").fit(X, labels).predict(X)
    model = KRRClassifier("rbf").fit(container(X), container(labels))
    np.testing.assert_array_equal(model.predict(lazy(X)).compute().get(), expected)
    assert model.score(container(X), container(labels)) == pytest.approx(
        np.mean(expected == labels)
    )


@pytest.mark.parametrize("engine_name", ["numba", "torch"])
def test_negative_strides(engine_name):
    pytest.importorskip(engine_name)
    rows, targets = cupy.asarray(cupy.asarray(X)[::-1, ::-1]), cupy.asarray(y)[::-1]
    assert max(rows.strides) < 0
    model = KRR("rbf", engine=engine_name).fit(rows, targets)
    expected = direct_predict(model, rows.get(), targets.get(), rows.get())
    np.testing.assert_allclose(model.predict(rows), expected, atol=1e-6)


def test_a_product_and_a_bad_value():
    product = kernel_product(lazy(X), cupy.asarray(X), cupy.asarray(y)).compute()
    np.testing.assert_allclose(product.get(), kernel_matrix(X, X) @ y, atol=1e-11)
    with pytest.raises(ValueError, match="NaN at row 107, column 0"):
        KRR("rbf").fit(lazy(np.where(np.arange(300)[:, None] == 107, np.nan, X)), y)

"""Each column's part in a prediction."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from sklearn.exceptions import ConvergenceWarning

from krr_dask import KRR, Kernel, KRRClassifier, load

SHOPS = {"north": 1.0, "south": -1.0, "<b>": 0.0}


def shops(n=1500, seed=0):
    """The table, and each column's true part."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(
        {
            "size": rng.uniform(-2, 2, n),
            "shop": rng.choice(list(SHOPS), n),
            "age": rng.uniform(0, 100, n),
            "noise": rng.normal(size=n),
        },
        index=7 + 2 * np.arange(n),
    )
    parts = pd.DataFrame(
        {
            "size": np.sin(2 * X["size"]),
            "shop": X["shop"].map(SHOPS),
            "age": (X["age"] / 50 - 1) ** 2,
        }
    ).assign(noise=0.0)
    return X, parts - parts.mean(), parts.sum(axis=1) + 0.02 * rng.normal(size=n)


def adds_up(parts, predicted):
    np.testing.assert_allclose(parts.sum(axis=1) + parts.attrs["constant"], predicted, atol=1e-8)


@pytest.fixture(scope="module")
def fitted():
    X, _, y = shops()
    return KRR("auto", random_state=0).fit(X, y)


def test_each_part_of_an_additive_function_is_recovered(fitted):
    X, true, y = shops()
    parts = fitted.explain(X[:200])
    assert parts.index.equals(X.index[:200]) and list(parts) == list(X)
    adds_up(parts, fitted.predict(X[:200]))
    assert np.sqrt(((parts - true[:200]) ** 2).mean()).max() < 0.03
    assert parts.attrs["constant"] == pytest.approx(y.mean(), abs=0.05)


def test_parts_depend_neither_on_the_batch_nor_on_the_container(fitted, anywhere, tmp_path):
    X = shops(40, seed=1)[0]
    parts = fitted.explain(X)
    fitted.save(tmp_path)
    lazy = fitted.explain(dd.from_pandas(X, 3))
    for again in lazy.compute(), load(tmp_path).explain(X.iloc[:, ::-1]):
        np.testing.assert_allclose(again, parts, atol=1e-4)
        assert list(again) == list(X)
    np.testing.assert_allclose(fitted.explain(X[3:4]), parts[3:4], atol=1e-4)
    assert fitted.explain(X[:0]).shape == (0, 4)


def test_an_additive_kernel_gives_its_terms_exactly():
    X = np.random.default_rng(0).normal(size=(300, 3))
    terms = [Kernel("rbf", metric=row) for row in np.eye(3)[:2]]
    model = KRR(sum(terms), alpha=0.1).fit(X, np.sin(X[:, 0]) * X[:, 1] + X[:, 0])
    parts = model.explain(X)
    for k in range(2):
        own = np.exp(-((X[:, k, None] - X[:, k]) ** 2) / 2) @ model.dual_coef_
        np.testing.assert_allclose(parts[f"x{k}"], own - own.mean(), atol=0.01)
    np.testing.assert_allclose(parts["x2"], 0, atol=1e-4)


def test_two_columns_share_their_product():
    X = np.random.default_rng(0).uniform(-1, 1, (600, 2))
    parts = KRR("rbf", alpha=1e-4).fit(X, X[:, 0] * X[:, 1]).explain(X[:100])
    np.testing.assert_allclose(parts, np.repeat(X[:100].prod(1)[:, None] / 2, 2, 1), atol=0.06)


def test_a_skewed_target_and_a_place_are_explained_in_the_targets_own_unit():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.uniform(0, 3, (500, 3)), columns=["lat", "lon", "rooms"])
    model = KRR("auto").fit(X, np.exp(X["rooms"] + np.sin(X["lat"]) + 0.1 * rng.normal(size=500)))
    parts = model.explain(X[:30])
    adds_up(parts, model.predict(X[:30]))
    np.testing.assert_allclose(parts["lat"], parts["lon"])


def test_a_model_in_parts_is_explained_whole(tmp_path):
    X, true, y = shops(6000)
    with pytest.warns(ConvergenceWarning):
        model = KRR("matern32", max_passes=0.3, random_state=0).fit(X, y)
    parts = model.explain(X[:50])
    adds_up(parts, model.predict(X[:50]))
    assert np.sqrt(((parts - true[:50]) ** 2).mean()).max() < 0.15
    model.save(tmp_path)
    np.testing.assert_allclose(load(tmp_path).explain(X[:50]), parts, atol=1e-6)


def test_several_targets_and_classes_each_have_their_columns(client):
    X, _, y = shops(300)
    targets, labels = pd.DataFrame({"up": y, "down": -y}), np.digitize(y, [0, 1]).astype(str)
    for model, output in (
        (KRR("rbf").fit(X, targets), "predict"),
        (KRRClassifier("rbf").fit(X, labels), "decision_function"),
    ):
        parts, values = model.explain(X[:9]), getattr(model, output)(X[:9])
        names = getattr(model, "classes_", list(targets))
        sums = np.column_stack([parts[name].sum(axis=1) for name in names])
        np.testing.assert_allclose(sums + parts.attrs["constant"], values, atol=1e-8)
        lazy = model.explain(dd.from_pandas(X[:9], 2)).compute()
        assert lazy.columns.equals(parts.columns)


def test_sparse_rows_and_the_limit_on_columns():
    X = scipy.sparse.random_array((80, 60), density=0.1, format="csr", rng=0)
    model = KRR("tanimoto", alpha=0.1).fit(X, X.sum(axis=1))
    adds_up(model.explain(X[:5]), model.predict(X[:5]))
    wide = scipy.sparse.eye_array(5, 5000)
    with pytest.raises(ValueError, match="up to 4,096 columns"):
        KRR("linear").fit(wide, np.arange(5.0)).explain(wide)

"""Inputs that have broken comparable tools, and plainly bad ones."""

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr
import zarr
from sklearn.exceptions import ConvergenceWarning

from krr_dask import KRR, ASkotch
from oracle import RAW, check_model, check_residual, direct_predict, make_data, tight, to_zarr

X, y = make_data(400)
NAMES = ["a", "b", "c"]
unnamed_queries = pytest.mark.filterwarnings("ignore:X does not have valid feature names")


def frame():
    return pd.DataFrame(X, columns=NAMES).assign(y=y)


def masked():
    keep = da.from_array(np.arange(800) % 2 == 0, 130)
    return da.from_array(X.repeat(2, axis=0), (130, 2))[keep], da.from_array(y.repeat(2), 130)[keep]


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


def lazy_frame():
    table = dd.from_pandas(frame(), npartitions=4)
    return table[NAMES], table["y"]


ON_A_CLUSTER = "dask frame", "persisted", "misaligned", "empty"  # in the quick suite too
CONTAINERS = {
    "lists": lambda: (X.tolist(), y.tolist()),
    "fortran": lambda: (np.asfortranarray(X), y),
    "read-only": lambda: (read_only(X), read_only(y)),
    "big-endian": lambda: (X.astype(">f8"), y.astype(">f8")),
    "strided": lambda: (X[::-1].copy()[::-1], y),
    "objects": lambda: (X.astype(object), y.astype(object)),
    "pandas": lambda: (frame()[NAMES], frame()["y"]),
    "nullable": lambda: (frame()[NAMES].convert_dtypes(), frame()["y"].convert_dtypes()),
    "dask frame": lazy_frame,
    "frame values": lambda: [part.values for part in lazy_frame()],
    "mask": masked,
    "misaligned": lambda: (da.from_array(X, (90, 3)), da.from_array(y, 170)),
    "feature chunks": lambda: (da.from_array(X, (150, 1)), y),
    "lazy y only": lambda: (X, da.from_array(y, 70)),
    "empty chunks": lambda: (
        da.from_array(X, ((0, 100, 0, 300, 0), 3)),
        da.from_array(y, ((400, 0),)),
    ),
    "persisted": lambda: dask.persist(da.from_array(X, 90) * 1, da.from_array(y, 90) * 1),
    "shared work": lambda: ((D := da.from_array(X, (20, 3))) + 0 * D.mean(axis=0), y),
    "xarray": lambda: (
        xr.DataArray(X.T, {"feature": NAMES}, ("feature", "sample")).chunk(sample=90),
        xr.DataArray(y, dims="sample"),
    ),
}


@unnamed_queries
@pytest.mark.parametrize("container", CONTAINERS)
@pytest.mark.soak_if(
    lambda anywhere, container: anywhere == "cluster" and not container.startswith(ON_A_CLUSTER)
)
def test_every_container_gives_the_direct_solve(anywhere, container):
    features, targets = CONTAINERS[container]()
    model = KRR(**tight(300, tol=1e-8)).fit(features, targets)
    check_model(model, X, y)
    np.testing.assert_allclose(model.predict(features), direct_predict(model, X, y, X), atol=1e-6)


@pytest.mark.parametrize(
    "options", [{"zarr_format": 2}, {"zarr_format": 3}, {"shards": (200, 3)}], ids=str
)
@pytest.mark.soak_if(lambda anywhere, options: anywhere == "cluster" and "zarr_format" in options)
def test_zarr_formats(anywhere, tmp_path, options):
    zarr.create_array(tmp_path / "X", data=X, chunks=(50, 3), **options)
    stored = zarr.open_array(tmp_path / "X", mode="r")
    model = KRR(**tight(300, tol=1e-8)).fit(stored, y)
    check_model(model, X, y)
    assert isinstance(model.predict(stored), da.Array)


@unnamed_queries
@pytest.mark.soak_if(lambda anywhere: anywhere == "cluster")
def test_a_shuffled_frame_keeps_each_row_with_its_target(anywhere):
    table = dd.from_pandas(frame().assign(key=np.arange(400) % 7), npartitions=5).shuffle("key")
    model = KRR(**tight(300, tol=1e-8)).fit(table[NAMES], table["y"])
    np.testing.assert_allclose(model.predict(X), direct_predict(model, X, y, X), atol=1e-6)
    assert model.score(table[NAMES], table["y"]) == pytest.approx(model.score(X, y))


AWKWARD = {
    "far from the origin": (
        (X * 200 + [1.7e9, 4e4, -7e4]).astype("float32"),
        y,
        {"bandwidth": 300, **RAW},
    ),
    "far clusters": (X + 1e6 * (y[:, None] > 0), y, RAW),
    "large mean": (X, y + 1e8, {}),
    "integers": ((X * 5).astype(int), (y * 10).astype("int8"), {"bandwidth": 7, **RAW}),
    "booleans": (X > 0, y > 0, {}),
    "sorted by feature": (X[X[:, 0].argsort()], y[X[:, 0].argsort()], {}),
    "sorted by target": (X[y.argsort()], np.sort(y), {}),
    "constant column": (np.c_[X, np.full(400, 0.1)], y, {}),
    "constant y": (X, np.full(400, 0.1), {}),
    "one constant target": (X, np.c_[y, np.full(400, 0.1)], {}),
    "one row": (X[:1], y[:1], {"kernel": "rbf", "bandwidth": "median", **RAW}),
    "one feature": (X[:, :1], y, {}),
    "identical rows": (np.ones((400, 2)), y, {"kernel": "rbf", "bandwidth": "median"}),
    "mostly identical rows": (
        X * (np.arange(400) > 380)[:, None],
        y,
        {"kernel": "rbf", "bandwidth": "median"},
    ),
    "more targets than rows": (X[:5], np.random.default_rng(0).normal(size=(5, 40)), {}),
}


@pytest.mark.parametrize("case", AWKWARD)
@pytest.mark.soak_if(
    lambda anywhere, case: anywhere == "cluster" and not case.startswith("far from")
)
def test_awkward_values(anywhere, case):
    features, targets, parameters = AWKWARD[case]
    model = KRR(**tight(300, **{"tol": 1e-9, **parameters})).fit(features, targets)
    assert model.bandwidth_ > 0
    if case in ("large mean", "constant y", "one constant target"):  # the reference's mean rounds
        expected = direct_predict(model, features, targets, features)
        np.testing.assert_allclose(model.predict(features), expected, rtol=0, atol=1e-6)
    else:
        check_model(model, features, targets)


@pytest.mark.parametrize("unit", [1e-170, 1e170])
def test_the_units_of_y_do_not_matter(unit):
    model = KRR(**tight()).fit(X, y * unit)
    np.testing.assert_allclose(model.predict(X) / unit, direct_predict(model, X, y, X), atol=1e-6)


@pytest.mark.parametrize("block_size", ["auto", 150])
def test_duplicate_rows_with_a_tiny_alpha_converge_or_say_why_not(block_size):
    twice, noisy = np.vstack([X, X]), np.r_[y, y + 0.1]
    model = KRR("laplacian", **tight(block_size, alpha=1e-12, tol=1e-6, max_passes=200))
    np.testing.assert_allclose(model.fit(twice, np.r_[y, y]).predict(X), y, atol=1e-4)
    with pytest.warns(ConvergenceWarning, match="alpha"):
        model.set_params(alpha=1e-14).fit(twice, noisy)
    assert np.isfinite(model.dual_coef_).all() and not model.converged_
    check_residual(model.set_params(alpha=1e-7, tol=1e-4).fit(twice, noisy), twice, noisy)


@pytest.mark.parametrize(("value", "word"), [(np.nan, "NaN"), (-np.inf, "infinity")])
def test_a_value_that_is_not_finite_is_named_with_its_place(anywhere, tmp_path, value, word):
    bad_X, bad_y = X.copy(), y.copy()
    bad_X[333, 2] = bad_y[251] = value
    with pytest.raises(ValueError, match=f"X contains {word} at row 333, column 2"):
        KRR("rbf").fit(*to_zarr(tmp_path / "a", bad_X, y))
    with pytest.raises(ValueError, match=f"y contains {word} at row 251, column 0"):
        KRR("rbf").fit(*to_zarr(tmp_path / "b", X, bad_y))
    with pytest.raises(ValueError, match=rf"X contains {word} at row 333, column 2 \('c'\)"):
        KRR("rbf").fit(xr.DataArray(bad_X, {"feature": NAMES}, ("sample", "feature")), y)
    with pytest.raises(ValueError, match=f"X contains {word} at row 333, column 2"):
        KRR("rbf").fit(X, y).predict(da.from_array(bad_X, 100)).compute()


BAD_DATA = {
    "1-D X": ((X[:, 0], y), "Reshape your data"),
    "3-D y": ((X, y.reshape(400, 1, 1)), "y must have shape"),
    "lengths": ((da.from_array(X), y[1:]), "X has 400 rows and y has 399"),
    "no rows": ((X[:0], y[:0]), "0 sample"),
    "no y": ((X, None), "y is None"),
    "infinite cell": ((frame().assign(rate=np.inf), y), r"infinity at row 0, column 4 \('rate'\)"),
    "lists": ((frame().assign(tags=[["a"]] * 400), y), "column 'tags': .* not one value per row"),
    "one name twice": ((frame().assign(d="a").rename(columns={"d": "a"}), y), "columns named 'a'"),
    "frame as y": ((X, frame().assign(city="Oslo")), "Column 'city' of y"),
    "text y": ((X, ["a"] * 400), "y holds"),
    "missing": ((X, frame().convert_dtypes().shift()), "NaN at row 0"),
    "masked": ((np.ma.masked_greater(X, 2), y), "X contains NaN"),
    "sparse y": ((X, scipy.sparse.csr_array(y[:, None])), "y is sparse"),
    "complex sparse": ((scipy.sparse.csr_array(1j * X), y), "Complex"),
    "complex": ((X * 1j, y), "Complex"),
    "huge": ((X * 1e200, y), "too large"),
    "path": (("data.zarr", y), "from_zarr"),
    "dataset": ((xr.Dataset({"X": (("i", "j"), X)}), y), "must each be a DataArray"),
    "negative weight": ((X, y, np.r_[np.ones(399), -1]), "sample_weight is negative at row 399"),
    "zero weights": ((X, y, 0), "at least one non-zero"),
    "weight shape": ((X, y, np.ones(3)), "sample_weight has shape"),
    "too wide": ((da.ones((400, 10**6)), y), "the limit is"),
    "false shape": ((da.from_delayed(dask.delayed(X[1:]), X.shape, float), y), "declares"),
}


@pytest.mark.parametrize("case", BAD_DATA)
def test_bad_data_is_refused_with_its_cause(case):
    arguments, message = BAD_DATA[case]
    with pytest.raises((ValueError, TypeError), match=message):
        KRR("rbf").fit(*arguments)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *[("kernel", "poly"), ("alpha", -1), ("alpha", np.nan), ("alpha", np.inf), ("tol", -1)],
        *[("bandwidth", b) for b in (0, "mean", [1, 2], [1, -1, 1], np.inf, ["a", "b", "c"])],
        *[("max_passes", 0), ("max_time", 0), ("precision", "half"), ("engine", "jax")],
        *[("solver", "paper"), ("solver__rank", -1), ("solver__block_size", 1.5)],
        *[("solver__sampling", "dpp"), ("solver__damping", 0), ("standardize", "no")],
    ],
)
def test_a_bad_parameter_is_named_before_any_data_is_read(name, value):
    never = da.from_delayed(dask.delayed(lambda: 1 / 0)(), X.shape, float)
    with pytest.raises(ValueError, match=name.removeprefix("solver__")):
        KRR("rbf").set_params(**{name: value}).fit(never, y)


def test_momentum_parameters_must_meet_the_papers_condition():
    with pytest.raises(ValueError, match="mu·nu ≤ 1"):
        KRR("rbf", solver=ASkotch(mu=0.5, nu=4)).fit(X, y)


def test_columns_are_matched_by_name():
    model = KRR("rbf").fit(frame()[NAMES], y)
    expected = direct_predict(model, X, y, X)
    turned = frame()[["c", "a", "b"]]
    assert model.feature_names_in_.tolist() == NAMES
    for queries in (turned, dd.from_pandas(turned, 3), xr.DataArray(turned)):
        np.testing.assert_allclose(model.predict(queries), expected, atol=1e-7)
    with pytest.raises(ValueError, match=r"Missing: \['c'\]. Unseen at fit time: \['y'\]"):
        model.predict(frame()[["a", "b", "y"]])
    with pytest.warns(UserWarning, match="does not have valid feature names"):
        model.predict(X)
    assert not hasattr(model.fit(X, y), "feature_names_in_")


def test_a_data_array_predicts_to_one_with_its_sample_coordinates():
    coords = {"trip": np.arange(400) * 10, "late": ("trip", y > 0), "feature": NAMES}
    features = xr.DataArray(X, coords, ("trip", "feature"))
    predicted = KRR("rbf").fit(features, y).predict(features.chunk(trip=150))
    assert predicted.dims == ("trip",) and predicted.chunks == ((150, 150, 100),)
    assert set(predicted.coords) == {"trip", "late"} and predicted.trip.equals(features.trip)

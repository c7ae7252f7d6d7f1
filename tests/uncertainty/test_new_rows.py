"""Fits for new groups and for later times."""

import pickle
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import sklearn
from sklearn.model_selection import GroupKFold, cross_val_score

from commands import blank_figures  # noqa: F401
from fields import coverage, stations
from krr_dask import KRR, KRRCV, Kernel, KRRClassifier, load
from krr_dask.data.row_split import RowSplit
from krr_dask.estimators.fitted import model_of
from krr_dask.estimators.row_keys import RowKeys
from krr_dask.features.cycles import days
from krr_dask.features.parse.timestamps import calendar_features
from krr_dask.uncertainty.calibrating import left_out
from oracle import direct_predict, make_data
from raw_tables import rmse

SHARP = Kernel("matern32", 1.5) + Kernel("matern32", 0.05)


def clusters(n_groups, seed, size=8):
    """Each group lies in one spot, and has a bias of its own."""
    rng = np.random.default_rng(seed)
    groups = np.repeat(np.arange(n_groups), size)
    X = rng.uniform(-3, 3, (n_groups, 2))[groups] + rng.normal(0, 0.002, (len(groups), 2))
    bias = rng.normal(0, 0.6, n_groups)[groups]
    return X, np.sin(X).sum(axis=1) + bias + rng.normal(0, 0.05, len(X)), groups


def calibration_errors(model):
    return left_out(model_of(model).submodels[0], "auto").errors[:, 0]


@pytest.mark.parametrize("kernel", ["auto", "learned"])
@pytest.mark.soak_if(lambda kernel: kernel == "learned")
def test_a_dozen_stations_predict_another(kernel):
    X, y, site = stations()
    X = X if kernel == "auto" else X.assign(at=np.arange(len(y)) % 100)
    known, places = site < 12, X[["lat", "lon"]][::100].to_numpy() / [2, 3]
    model = KRR(kernel, random_state=0).fit(X[known], y[known], groups=site[known])
    weights = np.linalg.norm(places[12:, None] - places[:12], axis=2) ** -2
    weighted = (weights / weights.sum(axis=1, keepdims=True) @ y[known].reshape(12, -1)).ravel()
    assert rmse(model.predict(X[~known]), y[~known]) <= rmse(weighted, y[~known])
    assert 0.8 < coverage(model.predict_interval(X[~known][::3]), y[~known][::3]) < 0.98


@pytest.mark.parametrize("model", [KRR("auto"), KRR("learned"), KRRCV("matern32")], ids=str)
@pytest.mark.soak_if(lambda model: model.kernel == "learned")
def test_intervals_hold_for_new_groups(model):
    (X, y, groups), (X_new, y_new, _) = clusters(150, 0, 4), clusters(500, 1, 1)
    model.set_params(random_state=0).fit(X, y, groups=groups)
    assert model.n_rows_solved_ == len(y) and rmse(model.predict(X_new), y_new) < 0.72
    assert 0.85 < coverage(model.predict_interval(X_new), y_new) < 0.95


def readings_at(n_sites, seed, size):
    """A site's own bias is most of what can't be predicted."""
    rng, site = np.random.default_rng(seed), np.repeat(np.arange(n_sites), size)
    X = pd.DataFrame(rng.uniform(0, 3, (n_sites, 2))[site], columns=["lat", "lon"])
    y = np.sin(X["lat"]) + rng.normal(0, 0.3, n_sites)[site] + rng.normal(0, 0.05, len(site))
    return X, y, site


def covered_at_new_sites(n_sites, seed, size):
    (X, y, site), (X_new, y_new, _) = readings_at(n_sites, seed, size), readings_at(400, 999, 1)
    model = KRR("auto", random_state=0).fit(X, y, groups=site)
    return coverage(model.predict_interval(X_new), y_new)


def test_a_few_dozen_sites_are_not_overfitted():
    assert 0.8 < covered_at_new_sites(35, 0, size=4) < 0.98


@pytest.mark.soak
@pytest.mark.parametrize(("n_sites", "n_seeds"), [(20, 10), (35, 5)])
def test_intervals_hold_at_new_sites_on_average(n_sites, n_seeds):
    shares = [covered_at_new_sites(n_sites, seed, size=10) for seed in range(n_seeds)]
    assert 0.85 < np.mean(shares) < 0.95 and min(shares) > 0.7


def test_rows_are_worth_as_many_as_are_independent():
    rng, groups = np.random.default_rng(0), np.repeat(np.arange(50), 20)
    row_split = RowSplit(np.arange(1000), groups, None)
    shared, own = rng.normal(size=50)[groups], rng.normal(size=1000)
    assert row_split.n_independent(shared) == pytest.approx(50)
    assert row_split.n_independent(own) > 700
    assert row_split.n_independent(shared + own) == pytest.approx(1000 / 10.5, rel=0.2)


def test_the_calibration_errors_are_those_of_fits_without_each_group():
    X, y, groups = clusters(6, 0)
    model = KRR(SHARP, alpha=0.01, fit_intercept=False).fit(X, y, groups=groups)
    right = [
        y[groups == k] - direct_predict(model, X[groups != k], y[groups != k], X[groups == k])
        for k in range(6)
    ]
    found = np.sort(calibration_errors(model)) / np.sqrt(7 / 5)
    np.testing.assert_allclose(found, np.sort(np.concatenate(right)), atol=1e-3)


def test_the_latest_rows_are_predicted_from_the_earlier_and_from_those_without_a_time():
    (X, y), time = make_data(120), np.r_[np.arange(100.0)[::-1], np.full(20, np.nan)]
    model = KRR("matern32", 2.0, 0.1, standardize=False, fit_intercept=False).fit(X, y, time=time)
    right = y[:30] - direct_predict(model, X[30:], y[30:], X[:30])
    np.testing.assert_allclose(np.sort(calibration_errors(model)), np.sort(right), atol=1e-3)


def test_with_both_a_row_is_predicted_from_earlier_rows_of_other_groups():
    (X, y), time, groups = make_data(80), np.arange(80), np.arange(80) % 2
    model = KRR("matern32", 2.0, 0.1, standardize=False, fit_intercept=False)
    model.fit(X, y, time=time, groups=groups)
    right = [
        y[60 + k :: 2] - direct_predict(model, X[1 - k : 60 : 2], y[1 - k : 60 : 2], X[60 + k :: 2])
        for k in (0, 1)
    ]
    found = np.sort(calibration_errors(model)) / np.sqrt(3)
    np.testing.assert_allclose(found, np.sort(np.concatenate(right)), atol=1e-3)


@pytest.mark.parametrize(
    "kind", [pd.DataFrame, pl.from_pandas, pa.table, lambda X: dd.from_pandas(X, npartitions=3)]
)
def test_a_column_by_its_name_is_the_same_as_its_values(kind):
    X, y, groups = clusters(10, 0)
    frame = pd.DataFrame(X, columns=["a", "b"]).assign(site=[f"site {k}" for k in groups])
    by_name = KRR("rbf", alpha=0.1).fit(kind(frame), y, groups="site")
    by_value = KRR("rbf", alpha=0.1).fit(frame, y, groups=groups.tolist())
    np.testing.assert_allclose(calibration_errors(by_name), calibration_errors(by_value), atol=1e-4)


DATES = pd.Series(pd.to_datetime(["2024-02-13", None, "2023-12-31", "2024-02-01", "2024-02-13"]))


@pytest.mark.parametrize(
    "time",
    [
        DATES,
        DATES.dt.tz_localize("Asia/Tokyo"),
        DATES.dt.date,
        DATES.dt.to_period("D"),
        DATES.dt.strftime("%d/%m/%Y"),
        DATES.dt.strftime("%d/%m/%Y").astype("category"),
        pd.Series([9, None, -2, 3, 9], dtype="Int64"),
        pl.from_pandas(DATES),
        np.array([[2024, 2], [0, 0], [2023, 12], [2024, 1], [2024, 2]]),
    ],
    ids=range(9),
)
def test_times_of_every_kind_are_put_in_order(time):
    assert RowKeys.of(None, time, 5)(np.arange(5)).times.tolist() == [3, 0, 1, 2, 3]


def test_bad_groups_and_times():
    X, y, groups = clusters(5, 0)
    frame = pd.DataFrame(X, columns=["east", "north"])
    with pytest.raises(ValueError, match=r"groups has shape \(39,\), but X has 40 rows"):
        KRR("rbf").fit(X, y, groups=groups[1:])
    with pytest.raises(ValueError, match=r"time='nort', but X has no such column\. Did you mean"):
        KRR("rbf").fit(frame, y, time="nort")
    with pytest.raises(ValueError, match=r"such as '(early|late)', which are not dates or numbers"):
        KRR("rbf").fit(X, y, time=["early", "late"] * 20)
    with pytest.raises(ValueError, match=r"^time: 'soon' is not a timestamp\.$"):
        KRR("rbf").fit(X, y, time=["2024-01-13", "2024-01-14", "2024-01-15", "soon"] * 10)
    with pytest.warns(UserWarning, match="groups is the same in every row"):
        single = KRR("rbf", alpha=0.1).fit(X, y, groups=["here"] * 40)
    np.testing.assert_allclose(
        single.predict_interval(X), KRR("rbf", alpha=0.1).fit(X, y).predict_interval(X)
    )


@pytest.mark.parametrize("kernel", ["auto", "learned"])
@pytest.mark.parametrize(
    "keys", [[0, 1] * 15, [0] * 29 + [1], range(30)], ids=["two", "odd", "all"]
)
def test_lopsided_groups_and_times_still_give_a_model(kernel, keys):
    X, y = make_data(30, 2)
    for name in ("groups", "time"):
        model = KRR(kernel, random_state=0).fit(X, y, **{name: list(keys)})
        assert np.isfinite(model.predict(X, return_std=True)).all()


def test_the_calibration_is_saved_and_pickled(tmp_path):
    X, y, groups = clusters(30, 0)
    model = KRR("matern12", alpha=0.01).fit(X, np.c_[y, -y], groups=groups)
    model.save(tmp_path)
    for twin in (load(tmp_path), pickle.loads(pickle.dumps(model))):
        np.testing.assert_array_equal(twin.predict_interval(X + 1), model.predict_interval(X + 1))


def test_probabilities_are_humble_for_new_groups():
    X, _, groups = clusters(60, 0)
    labels = np.random.default_rng(0).random(60)[groups] < 0.5
    model = KRRClassifier(SHARP, alpha=0.01)
    sure, humble = (
        model.fit(X, labels, groups=own).predict_proba(X + 0.3) for own in (None, groups)
    )
    assert np.abs(humble - 0.5).mean() < 0.1 < np.abs(sure - 0.5).mean()


def test_a_checkpoint_s_kernel_is_learned_again_for_other_groups(tmp_path):
    X, y, groups = clusters(20, 0)
    model = KRR("learned", checkpoint=tmp_path, random_state=0)
    plain, grouped = model.fit(X, y).kernel_, model.fit(X, y, groups=groups).kernel_
    assert plain != grouped == model.set_params(random_state=1).fit(X, y, groups=groups).kernel_


def test_routed_groups_still_go_to_the_splitter_alone():
    X, y, groups = clusters(10, 0)
    with sklearn.config_context(enable_metadata_routing=True):
        scores = cross_val_score(
            KRR("rbf", alpha=1.0), X, y, cv=GroupKFold(2), params={"groups": groups}
        )
    assert np.isfinite(scores).all()


def demand(start, end, n, seed):
    """It rises through the autumn to a new level, and peaks at midnight and at weekends."""
    rng, ends = np.random.default_rng(seed), pd.to_datetime([start, end]).as_unit("s").asi8
    at = pd.Series(pd.to_datetime(rng.integers(*ends, n), unit="s"))
    level = 3 * ((at - pd.Timestamp("2023-10-01")).dt.days / 60).clip(upper=1)
    y = level + np.cos(2 * np.pi * (at.dt.hour + at.dt.minute / 60) / 24) + (at.dt.day_of_week > 4)
    return at.to_frame("at"), y.to_numpy() + rng.normal(0, 0.2, n)


@pytest.mark.parametrize("time", [None, "at"])
def test_january_goes_on_from_december(time):
    X, y = demand("2023-10-01", "2024-01-01", 1000, 0)
    X_new, y_new = demand("2024-01-01", "2024-02-01", 500, 1)
    model = KRR("auto", random_state=0).fit(X, y, time=time)
    assert rmse(model.predict(X_new), y_new) < 0.27
    midnight = pd.DataFrame({"at": pd.to_datetime(["2024-01-09 23:59", "2024-01-10 00:01"])})
    assert abs(np.diff(model.predict(midnight))) < 0.1


def test_a_season_that_has_come_round_twice_is_expected_again():
    at = pd.DataFrame({"at": pd.date_range("2021-01-01", "2024-06-30", freq="2D")})
    y = np.cos(2 * np.pi * at["at"].dt.day_of_year / 365) + np.random.default_rng(0).normal(
        0, 0.2, len(at)
    )
    model = KRR("auto", random_state=0).fit(at[:500], y[:500], time="at")
    assert rmse(model.predict(at[500:]), y[500:]) < 0.27


def test_days_run_evenly_across_months_and_leap_years():
    times = np.arange("1899-12-25", "2101-03-05", 1237, "datetime64[h]").astype("datetime64[us]")
    found = days(np.column_stack(calendar_features(times)))
    np.testing.assert_allclose(found, times.astype(np.int64) / 86_400e6, atol=1e-9)


@pytest.fixture
def readings(krr):
    X, y, groups = clusters(30, 0)
    frame = pd.DataFrame(X, columns=["a", "b"]).assign(y=y, site=[f"s{k}" for k in groups])
    frame = frame.assign(at=pd.date_range("2024-01-01", periods=len(y), freq="h"))
    frame.to_csv("readings.csv", index=False)
    return frame


@pytest.mark.parametrize(("flag", "column"), [("groups", "site"), ("time", "at")])
def test_the_command_takes_a_feature_s_name(krr, readings, flag, column):
    krr("ingest readings.csv rows.zarr --target y")
    krr(f"fit rows.zarr model.zarr --kernel rbf --alpha 0.1 --{flag} {column}")
    right = KRR("rbf", alpha=0.1).fit(readings.drop(columns="y"), readings.y, **{flag: column})
    found, expected = (np.std(calibration_errors(own)) for own in (load("model.zarr"), right))
    assert found == pytest.approx(expected, rel=0.15)
    assert model_of(load("model.zarr")).submodels[0].calibration.new_rows
    assert f"--{flag}: The dataset has no feature 'c'" in krr(f"fit rows.zarr m --{flag} c", code=1)


@pytest.mark.parametrize(
    ("key", "name", "column"), [("group", "groups", "site"), ("time", "time", "at")]
)
def test_a_job_passes_its_split_on_and_refits_on_all_rows(krr, readings, key, name, column):
    job = (
        '[ingest]\nsources = "readings.csv"\ntarget = "y"\nfeatures = ["a", "b"]\n'
        f'[split]\n{key} = "{column}"\n[model]\nkernel = "rbf"\nalpha = 0.1\n'
        '[publish]\nmodel = "model.zarr"\n'
    )
    Path("job.toml").write_text(job)
    first = krr("run job.toml")
    (tested,) = model_of(load("model.zarr")).submodels
    assert tested.n_rows == first["split"]["train_rows"] < 240 and tested.calibration.new_rows

    Path("job.toml").write_text(f"refit = true\n{job}max_rmse = 1e-3\n")
    missed = krr("run job.toml", code=3)
    assert "refit" not in missed["stages"] and load(missed["model"]).n_rows_solved_ < 240

    Path("job.toml").write_text(f"refit = true\n{job}")
    result, model = krr("run job.toml"), load("model.zarr")
    assert result["metrics"] == pytest.approx(first["metrics"]) and model.n_rows_solved_ == 240
    right = KRR("rbf", alpha=0.1).fit(readings[["a", "b"]], readings.y, **{name: readings[column]})
    np.testing.assert_allclose(
        model.predict(readings[["a", "b"]]), right.predict(readings[["a", "b"]]), atol=1e-4
    )
    assert np.std(calibration_errors(model)) == pytest.approx(
        np.std(calibration_errors(right)), rel=0.15
    )
    assert "fitted again" in Path(result["report"]).read_text()
    assert set(krr("run job.toml")["stages"].values()) == {"skipped"}


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("name", ["groups", "time"])
def test_a_budgeted_fit_s_intervals_hold_for_new_groups_too(name):
    (X, y, groups), (X_new, y_new, _) = clusters(600, 0, 10), clusters(600, 1, 1)
    model = KRR(SHARP, alpha=0.01, max_passes=0.5, random_state=0).fit(X, y, **{name: groups})
    assert not model.plan_.is_whole
    assert 0.85 < coverage(model.predict_interval(X_new), y_new) < 0.96

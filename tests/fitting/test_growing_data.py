"""Fits and jobs whose data has grown."""

import copy
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from commands import blank_figures  # noqa: F401
from krr_dask import KRR, load
from krr_dask.data.chunks import Piece
from krr_dask.data.matching import ABSENT, places_among
from krr_dask.tables import open_dataset
from oracle import check_model, make_data, tight
from planned import with_own_budget


def orders(n, seed, shops=20, month=1):
    rng = np.random.default_rng(seed)
    shop, size = rng.integers(shops, size=n), rng.uniform(0, 3, n).round(5)
    at = pd.Timestamp(2024, month, 1) + pd.to_timedelta(rng.integers(27 * 86_400, size=n), "s")
    price = (
        10 * np.sin(2 * size)
        + 3 * np.cos(shop)
        + np.sin(at.day_of_year / 3)
        + rng.normal(0, 0.3, n)
    )
    return pd.DataFrame(
        {"at": at, "size": size, "shop": [f"s{k:02}" for k in shop], "price": price}
    )


@pytest.mark.parametrize("seed", range(5))
def test_rows_are_found_again_and_equal_ones_pair_in_order(seed):
    rng = np.random.default_rng(seed)
    old, new = rng.integers(30, size=(50, 1)) * 1.0, rng.integers(30, size=(80, 1)) * 1.0
    places = places_among(*([Piece.holding("X", 0, own)] for own in (old, new)))
    for value in np.unique(old):
        found, there = places[old[:, 0] == value], np.flatnonzero(new == value)
        assert found.tolist() == [*there, *[ABSENT] * len(found)][: len(found)]


def test_a_warm_start_with_more_rows_reaches_their_direct_solution_sooner(anywhere):
    X, y = make_data(1320)
    order = np.random.default_rng(0).permutation(1320)
    options = tight(200, tol=1e-3, warm_start=True)
    model = KRR(**options).fit(X[:1300], y[:1300]).fit(X[order], y[order])
    assert model.n_passes_ < KRR(**options).fit(X[order], y[order]).n_passes_
    check_model(model.set_params(tol=1e-10).fit(X[order], y[order]), X[order], y[order])


@pytest.mark.parametrize("kernel", ["learned", "auto"])
@pytest.mark.soak_if(lambda kernel: kernel == "auto")
def test_a_kernel_is_kept_until_the_rows_grow_by_half_or_change(kernel):
    X, y = make_data(1000)
    model = KRR(kernel, warm_start=True, random_state=0).fit(X[:600], y[:600])
    first = model.kernel_
    assert model.fit(X[:700], y[:700]).kernel_ == first and model.score(X[700:], y[700:]) > 0.9
    assert (
        copy.deepcopy(model).fit(X[:850], np.r_[y[:700], np.sin(9 * X[700:850, 0])]).kernel_
        != first
    )
    assert model.fit(X[:850], y[:850]).kernel_ == first
    assert model.fit(X, y).kernel_ != first


def weeks(n, start, end, seed):
    rng = np.random.default_rng(seed)
    X = np.c_[rng.uniform(0, 3, (n, 3)), rng.uniform(start, end, n)]
    return X, np.sin(2 * X[:, 0]) + X[:, 1] + 0.4 * X[:, 3] + rng.normal(0, 0.1, n)


@pytest.mark.parametrize(("n_new", "is_kept", "max_error"), [(20, False, 0.15), (1, True, 0.5)])
def test_new_rows_beyond_the_range_are_followed(n_new, is_kept, max_error):
    """A model that stays level beyond week 10 is off by 1."""
    old, new, (X, y) = weeks(200, 0, 10, 0), weeks(n_new, 12, 13, 1), weeks(100, 12, 13, 2)
    model = KRR("auto", warm_start=True, random_state=0).fit(*old)
    first = model.kernel_
    model.fit(*map(np.concatenate, zip(old, new, strict=True)))
    assert (model.kernel_ == first) == is_kept
    assert np.sqrt(np.mean((model.predict(X) - y) ** 2)) < max_error


def in_parts(model):
    return with_own_budget(model, entries_a_row=4_000)


def test_a_model_in_parts_hands_on_its_kernel_and_takes_in_the_new_rows(tmp_path):
    table = pd.concat([orders(8000, 0), orders(1500, 1, 21, month=2)], ignore_index=True)
    X, y, test = table.drop(columns="price"), table["price"], orders(1000, 2, 21, month=2)
    in_parts(KRR("auto", random_state=0, warm_start=True)).fit(X[:8000], y[:8000]).save(tmp_path)
    model = in_parts(load(tmp_path))
    kernel, before = model.kernel_, model.score(test, test["price"])
    fresh = in_parts(KRR("auto", random_state=0)).fit(X, y)
    assert model.fit(X, y).kernel_ == kernel and not model.plan_.is_whole
    loss, its_loss = (1 - own.score(test, test["price"]) for own in (model, fresh))
    assert loss < 1.3 * its_loss < 1 - before
    low, high = model.predict_interval(test).T
    assert np.mean((low <= test["price"]) & (test["price"] <= high)) > 0.8


def test_a_model_in_parts_takes_in_more_of_the_same_rows_and_a_new_shop():
    def grown(*more):
        table = pd.concat([first, *more], ignore_index=True)
        return copy.deepcopy(model).fit(table.drop(columns="price"), table["price"])

    def squared_error(fitted, rows):
        return np.mean((fitted.predict(rows) - rows["price"]) ** 2)

    noise, first = 0.3**2, orders(8000, 15)
    model = in_parts(KRR("auto", random_state=5, warm_start=True))
    model.fit(first.drop(columns="price"), first["price"])
    alike = grown(orders(1500, 16))
    assert alike.kernel_ == model.kernel_
    assert squared_error(alike, orders(1000, 17)) < 1.3 * noise
    new_shop = orders(8000, 17, 21, month=2).query("shop == 's20'")
    assert squared_error(grown(orders(1500, 16, 21, month=2)), new_shop) < 3 * noise


def test_a_warm_start_keeps_the_earlier_rows_codes_and_fills():
    table = pd.concat([orders(300, 0), orders(60, 1, shops=1).assign(shop="a new shop")])
    table = table.reset_index(drop=True).assign(size=lambda t: t["size"].mask(t.index % 9 == 0))
    X, y = table.drop(columns="price"), table["price"]
    model = KRR("auto", random_state=0, warm_start=True).fit(X[:300], y[:300])
    before, kernel = model.features_.transform(X[:300]), model.kernel_
    assert model.fit(X, y).kernel_ == kernel
    np.testing.assert_array_equal(model.features_.transform(X[:300]), before)
    is_new = (X["shop"] == "a new shop") & X["size"].notna()
    assert model.score(X[is_new], y[is_new]) > 0.9


JOB = """
workdir = "work"
[ingest]
sources = ["in"]
target = "price"
{ingest}
[split]
{split}
[model]
kernel = "auto"
[publish]
model = "model"
max_regression = inf  # these tests are about which rows a job reads, and not which model wins
"""


@pytest.fixture
def run(krr):
    Path("in").mkdir()
    orders(500, 0).to_csv("in/b.csv", index=False)

    def run(ingest="", split="", code=0):
        Path("job.toml").write_text(JOB.format(ingest=ingest, split=split))
        return krr("run job.toml", code=code)

    return run


def decoded(store):
    dataset = open_dataset(store)
    X, labels = dataset.X.compute(), list(dataset.encoding.features[2].digests)
    return sorted(
        zip(dataset.y.compute(), X[:, 5], np.take(labels, X[:, 6].astype(int)), strict=True)
    )


@pytest.mark.parametrize("split", ["", 'time = "at"', 'group = "shop"'])
@pytest.mark.soak_if(lambda split: "time" not in split)
def test_a_job_reads_only_new_files_and_keeps_its_kernel(run, split):
    run(split=split)
    kernel, state = load("model").kernel_, os.stat("in/b.csv")
    text = Path("in/b.csv").read_text()
    # Were it read again, these digits would show.
    head, _, last = text[:-1].rpartition("\n")
    Path("in/b.csv").write_text(f"{head}\n{last[:-6]}000000\n")
    os.utime("in/b.csv", ns=(state.st_atime_ns, state.st_mtime_ns))
    orders(60, 1, shops=23, month=2).to_csv("in/a.csv", index=False)
    result = run(split=split)
    assert (result["ingest"]["new_files"], result["ingest"]["rows"]) == (1, 560)
    assert load("model").kernel_ == kernel and result["metrics"]["r2"] > 0.8
    assert result["comparison"]["rows"] > 10
    grown = [decoded(f"work/{name}.zarr") for name in ("dataset", "test")]
    Path("in/b.csv").write_text(text)
    assert "new_files" not in run(split=split)["ingest"]
    assert decoded("work/dataset.zarr") == grown[0]
    assert not split or decoded("work/test.zarr") == grown[1]


@pytest.mark.soak
def test_a_vanished_file_new_settings_or_new_gaps_mean_a_full_ingest(run):
    keep = "keep_missing = true"
    run()
    orders(60, 1).to_csv("in/c.csv", index=False)
    assert "new_files" not in run(keep)["ingest"]
    orders(60, 2).assign(size=lambda t: t["size"].mask(t.index < 5)).to_csv("in/d.csv", index=False)
    assert (
        "new_files" not in run(keep)["ingest"]
        and "size.missing" in open_dataset("work/dataset.zarr").feature_names
    )
    orders(60, 3).to_csv("in/e.csv", index=False)
    os.remove("in/c.csv")
    found = run(keep)["ingest"]
    assert "new_files" not in found and found["rows"] == 620


def test_a_bad_new_file_is_named_and_nothing_is_lost(run):
    run()
    orders(60, 1).assign(size="large").to_csv("in/c.csv", index=False)
    assert "c.csv" in run(code=1) and len(open_dataset("work/dataset.zarr").X) == 500

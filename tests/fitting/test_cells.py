"""A budgeted fit in many cells: what it reads, where it keeps them, and what a fault costs."""

import copy
import os
import pickle
import shutil
import sys
from pathlib import Path
from types import SimpleNamespace

import dask
import dask.array as da
import numpy as np
import pytest
from distributed import Client
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import RidgeCV

from clusters import start_cluster
from fields import coverage
from krr_dask import KRR, Kernel, KRRClassifier, load
from krr_dask.estimators.fitted import model_of
from krr_dask.fitting.budgeted import (
    cell_stage,
    cell_tasks,
    run,
    scratch,
    stages,
    term_stage,
)
from krr_dask.parts.cells import Cells, _Kept
from krr_dask.storage.parcels import Parcel
from oracle import to_zarr
from planned import as_if_large, planned, with_own_budget
from stored_models import cell_files, format_4_predictions, parts_of, stamp_of, stored_predictions

FIXTURE = Path(__file__).parents[1] / "fixtures/model-v4"
rng = np.random.default_rng(0)
X, queries = rng.uniform(size=(6000, 2)), rng.uniform(size=(200, 2))


def truth(X):
    return np.sin(30 * X[:, 0]) * np.sin(20 * X[:, 1])


y = truth(X) + rng.normal(0, 0.05, len(X))
SHARP = {"kernel": Kernel("matern32", 0.15), "alpha": 0.003, "max_passes": 0.15, "random_state": 0}
quietly = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")


def with_small_cells(**parameters):
    return planned(KRR(**SHARP | parameters), max_cell_rows=1024)


def fitted(X=X, y=y, **parameters):
    with pytest.warns(ConvergenceWarning, match="in parts"):
        return with_small_cells(**parameters).fit(X, y)


def error(model):
    return np.sqrt(np.mean((model.predict(queries) - truth(queries)) ** 2))


def ripples(n_rows, seed):
    """Three columns that act together, for the leaves, and a sharp one for a term."""
    rng = np.random.default_rng(seed)
    rows = rng.uniform(-1, 1, (n_rows, 4))
    together = np.sin(rows[:, :3] * [5, 4, 4]).prod(axis=1)
    return rows, together + 0.1 * np.sin(60 * rows[:, 3]) + rng.normal(0, 0.05, n_rows)


RIPPLES, NEW_RIPPLES = ripples(4000, 0), ripples(1500, 1)


@pytest.fixture(scope="module")
def with_terms():
    """Its copies keep its kernel, which spares them the learning."""
    model = KRR("learned", max_passes=2, random_state=0, warm_start=True)
    with pytest.warns(ConvergenceWarning, match="in parts"):
        return as_if_large(model, max_cell_rows=1024).fit(*RIPPLES)


def twin(model, **parameters):
    return copy.deepcopy(model).set_params(**parameters)


def ripples_error(model):
    rows, targets = NEW_RIPPLES
    return np.sqrt(np.mean((model.predict(rows) - targets) ** 2))


@pytest.fixture
def opened(configure, monkeypatch):
    """The files of the cells that are read."""
    configure(model_size=0)  # or `load` reads every cell
    files, real = [], Parcel.open
    monkeypatch.setattr(Parcel, "open", lambda self: files.append(self.content) or real(self))
    return files


def test_a_stored_model_of_format_4_opens():
    model, A = load(FIXTURE), queries[:40]
    stamp = stamp_of(FIXTURE)
    assert stamp["format_version"] == 4 and len(stamp["model"]["cells"]) > 1
    right = model.intercept_ + format_4_predictions(FIXTURE, A)[:, 0]
    np.testing.assert_allclose(model.predict(A), right, atol=1e-3)
    smooth = np.sin(12 * queries[:, 0]) * np.sin(9 * queries[:, 1]) + 5 * queries[:, 0]
    assert np.std(model.predict(queries) - smooth) < 0.15
    lower, upper = model.predict_interval(queries).T
    assert np.mean((lower <= smooth) & (smooth <= upper)) > 0.7


def test_a_query_reads_only_its_cell_and_does_not_depend_on_its_batch(tmp_path, opened):
    fitted(max_passes=0.2).save(tmp_path)
    assert len(stamp_of(tmp_path)["model"]["cells"]) > 4
    opened.clear()
    model = load(tmp_path)
    first = model.predict(queries[:1])
    assert len(opened) == 1
    alone = [first[0], *(model.predict(row[None])[0] for row in queries[1:20])]
    np.testing.assert_allclose(model.predict(queries)[:20], alone, atol=1e-12)
    assert error(model) < 0.06


def test_lazy_queries_read_a_large_models_cells_once(tmp_path, opened, configure):
    (model := fitted()).save(tmp_path)
    mean, deviation = model.predict(queries, return_std=True)
    configure(batch_size=160)  # of 20 queries
    opened.clear()
    found = dask.compute(*load(tmp_path).predict(da.from_array(queries, 10), return_std=True))
    # Once for the queries, and once when the model is calibrated.
    assert len(opened) == 2 * len(stamp_of(tmp_path)["model"]["cells"])
    np.testing.assert_allclose(found, [mean, deviation], atol=1e-6)


def test_leaves_and_terms_are_stored_cell_by_cell(with_terms, tmp_path, opened):
    with_terms.save(tmp_path)
    assert [entry["stage"] for entry in with_terms.history_] == ["trend", "leaves", "terms"]
    n_parts = len(parts_of(tmp_path).keys() & {"leaves", "cells"})
    rows, targets = NEW_RIPPLES
    assert ripples_error(with_terms) < 0.12
    assert 0.86 < coverage(with_terms.predict_interval(rows), targets) < 0.94
    A = rows[:30]
    right = with_terms.intercept_ + stored_predictions(tmp_path, A)[:, 0]

    opened.clear()
    model = load(tmp_path)
    model.predict(A[:1])
    assert len(opened) == n_parts < len(stamp_of(tmp_path)["model"]["cells"])
    for other in (with_terms, model, pickle.loads(pickle.dumps(model))):
        np.testing.assert_allclose(other.predict(A), right, atol=1e-3)
    opened.clear()
    lazy = load(tmp_path).predict(da.from_array(np.tile(A[:1], (40, 1)), 10)).compute()
    assert len(set(map(str, opened))) == n_parts
    np.testing.assert_allclose(lazy, right[0], atol=1e-3)


@quietly
def test_terms_take_weights_and_several_targets(tmp_path):
    rows, targets = RIPPLES
    weights = np.arange(len(rows)) % 8 * 100.0
    spoilt = np.where(weights > 0, targets, 50.0)
    model = as_if_large(KRR("learned", max_passes=2, random_state=0), max_cell_rows=1024)
    model.fit(rows, np.c_[spoilt, 1e4 * spoilt - 7], weights).save(tmp_path)
    assert "cells" in parts_of(tmp_path)
    found = model.predict(NEW_RIPPLES[0])
    np.testing.assert_allclose((found[:, 1] + 7) / 1e4, found[:, 0], atol=5e-3)
    assert np.std(found[:, 0] - NEW_RIPPLES[1]) < 0.12
    right = model.intercept_ + stored_predictions(tmp_path, NEW_RIPPLES[0][:20])
    np.testing.assert_allclose(found[:20] / [1, 1e4], right / [1, 1e4], atol=1e-3)


@pytest.mark.parametrize("damage", [Path.unlink, lambda path: path.write_bytes(b"PK")])
def test_a_damaged_cell_is_named(tmp_path, damage):
    shutil.copytree(FIXTURE, tmp_path / "model")
    damage(tmp_path / "model/cells/1.npz")
    with pytest.raises(ValueError, match=r"1\.npz is missing or damaged"):
        load(tmp_path / "model").predict(queries)


def test_large_cells_stay_in_the_scratch_folder_as_long_as_their_model(client, tmp_path, configure):
    import gc

    configure(model_size=0)
    with dask.config.set({"krr-dask.scratch": str(tmp_path / "scratch")}):
        model = fitted(*to_zarr(tmp_path, X, y, 1000), max_passes=0.2)
    gc.collect()
    assert error(model) < 0.06 and len(list(tmp_path.glob("scratch/*/leaves-*"))) > 4
    model.save(tmp_path / "model")
    copy, right = pickle.loads(pickle.dumps(model)), model.predict(queries)
    del model
    gc.collect()
    assert not list(tmp_path.glob("scratch/*"))
    for other in (copy, load(tmp_path / "model")):
        np.testing.assert_allclose(other.predict(queries), right, atol=1e-9)


def test_large_cells_outlive_their_checkpoint(anywhere, tmp_path, configure):
    configure(model_size=0)
    first = fitted(checkpoint=tmp_path / "run")
    second = fitted(checkpoint=tmp_path / "run", max_passes=0.4)
    shutil.rmtree(tmp_path / "run")
    for model in (first, second):
        model.save(tmp_path / "model")
        assert stamp_of(tmp_path / "model")["model"]["cells"] and error(model) < 0.06
        found = load(tmp_path / "model").predict_interval(queries)
        np.testing.assert_allclose(found, model.predict_interval(queries), atol=1e-6)


def test_too_little_room_is_refused_with_the_size(tmp_path, monkeypatch):
    monkeypatch.setattr(scratch.shutil, "disk_usage", lambda _: SimpleNamespace(free=1000))
    with pytest.raises(OSError, match=r"need up to [\d.]+ Mi?B"):
        with_small_cells(checkpoint=tmp_path).fit(X, y)


@quietly
def test_a_driver_that_stops_resumes_without_its_finished_cells(tmp_path, monkeypatch):
    undisturbed, solved = fitted(), []

    def solve_job(*given):
        solved.append(None)
        if len(solved) == 3:
            raise MemoryError
        return cell_tasks.solve_job(*given)

    monkeypatch.setattr(cell_stage, "solve_job", solve_job)
    with pytest.raises(MemoryError):
        with_small_cells(checkpoint=tmp_path / "run").fit(X, y)
    (model := fitted(checkpoint=tmp_path / "run")).save(tmp_path / "model")
    assert len(solved) == len(stamp_of(tmp_path / "model")["model"]["cells"]) + 1
    assert model.n_passes_ <= 0.15
    assert error(model) == pytest.approx(error(undisturbed), rel=0.05)


STOPS = {
    "the trend": (stages, "fit_trend", 1),
    "the trial of leaves": (stages, "try_leaves", 1),
    "the search for terms": (term_stage, "search_terms", 1),
    "moving the rows": (cell_stage, "move_rows", 1),
    "the first cell": (cell_stage, "solve_job", 1),
    "the third cell": (cell_stage, "solve_job", 3),
}


@quietly
@pytest.mark.parametrize("stop", STOPS)
def test_a_fit_with_terms_resumes_at_every_stage(with_terms, stop, tmp_path, monkeypatch):
    module, name, last = STOPS[stop]
    real, calls = getattr(module, name), []

    def stopping(*given):
        calls.append(None)
        if len(calls) == last:
            raise MemoryError
        return real(*given)

    monkeypatch.setattr(module, name, stopping)
    with pytest.raises(MemoryError):
        twin(with_terms, checkpoint=tmp_path).fit(*RIPPLES)
    if stop != "the trend":
        monkeypatch.setattr(stages, "fit_trend", None)
    model = twin(with_terms, checkpoint=tmp_path).fit(*RIPPLES)
    assert model.n_passes_ <= 2 and model.n_rows_solved_ == with_terms.n_rows_solved_
    assert ripples_error(model) == pytest.approx(ripples_error(with_terms), rel=0.01)
    assert not list(tmp_path.rglob("part-*"))


@quietly
@pytest.mark.soak
def test_reruns_in_slices_of_time_get_no_worse_and_end_at_the_exact_solution(tmp_path):
    rows, targets = ripples(20_000, 0)
    kernel = Kernel("matern32", [0.5, 0.5, 0.5, 1.0])
    models = []
    while not (models and models[-1].converged_):
        assert len(models) < 200
        model = KRR(kernel, alpha=0.1, max_time=1.5, checkpoint=tmp_path, random_state=0)
        planned(model, whole_passes=1000)  # which no machine can pay for in one slice
        models.append(model.fit(rows, targets))
    errors = np.array(list(map(ripples_error, models)))
    assert not models[0].plan_.is_whole and (errors[1:] < 1.05 * errors[:-1]).all()
    exact = KRR(kernel, alpha=0.1, tol=1e-5).fit(rows, targets)
    np.testing.assert_allclose(model.predict(rows[:100]), exact.predict(rows[:100]), atol=5e-3)


@pytest.mark.soak
def test_a_worker_that_dies_in_a_cell_costs_only_that_cell(two_workers, tmp_path, monkeypatch):
    stored = to_zarr(tmp_path, X, y, 1000)
    with two_workers.as_current():
        undisturbed = fitted(*stored)

    def solve_job(*given):
        import os
        import uuid

        from krr_dask.fitting.budgeted.cell_tasks import solve_job

        (tmp_path / f"begun-{uuid.uuid4().hex}").touch()
        if len(list(tmp_path.glob("begun-*"))) >= 3:
            try:
                (tmp_path / "died").touch(exist_ok=False)
                os._exit(1)
            except FileExistsError:
                pass
        return solve_job(*given)

    monkeypatch.setattr(cell_stage, "solve_job", solve_job)
    with start_cluster(2) as cluster, Client(cluster):
        (model := fitted(*stored)).save(tmp_path / "model")
    n_cells = len(stamp_of(tmp_path / "model")["model"]["cells"])
    assert (tmp_path / "died").exists() and len(list(tmp_path.glob("begun-*"))) <= n_cells + 2
    assert error(model) == pytest.approx(error(undisturbed), rel=0.01)


@pytest.mark.skipif(sys.platform != "linux", reason="needs /proc/self/cwd")
@quietly
@pytest.mark.parametrize("stage", ["_first_terms", "move_rows", "solve_cells"])
@pytest.mark.parametrize("has_checkpoint", [False, True])
@pytest.mark.soak_if(lambda stage, has_checkpoint: has_checkpoint == (stage == "move_rows"))
def test_a_worker_from_a_host_without_the_folder_may_join_at_any_stage(
    with_terms, client, tmp_path, monkeypatch, stage, has_checkpoint
):
    """The folder lies in each process's own working directory, so a worker that moves loses it."""
    folder, newcomer = "/proc/self/cwd/shared", min(client.nthreads())
    module = term_stage if stage == "_first_terms" else cell_stage
    real, home = getattr(module, stage), client.run(os.getcwd)[newcomer]

    def with_a_newcomer(*given):
        client.run(os.chdir, tmp_path / "other host", workers=[newcomer])
        return real(*given)

    A = NEW_RIPPLES[0][:200]
    undisturbed = twin(with_terms).fit(*RIPPLES)
    (tmp_path / "other host").mkdir()
    monkeypatch.setattr(module, stage, with_a_newcomer)
    monkeypatch.chdir(tmp_path)
    client.run(os.chdir, tmp_path)
    checkpoint = folder if has_checkpoint else None
    try:
        with dask.config.set({"krr-dask.scratch": folder}):
            model = twin(with_terms, checkpoint=checkpoint).fit(*RIPPLES)
        assert client.run(os.getcwd)[newcomer].endswith("other host")
    finally:
        client.run(os.chdir, home)
    np.testing.assert_allclose(model.predict(A), undisturbed.predict(A), atol=1e-5)
    assert not list((tmp_path / "other host").iterdir())
    if has_checkpoint:
        model.save(tmp_path / "model")
        n_cells = len(cell_files(tmp_path / "model") | cell_files(tmp_path / "model", "leaves-"))
        for pattern in ("cell-*", "leaves-*"):
            assert len(list((tmp_path / "shared").rglob(pattern))) == n_cells > 1
        again = twin(with_terms, checkpoint=tmp_path / "shared").fit(*RIPPLES)
        np.testing.assert_allclose(again.predict(A), model.predict(A))


STORES = {
    "sorted by a feature": lambda: (X[(order := X[:, 0].argsort())], y[order], 500),
    "sorted by the target": lambda: (X[(order := y.argsort())], y[order], 500),
    "in one chunk": lambda: (X, y, len(X)),
    "in tiny chunks": lambda: (X, y, 20),
}


@pytest.mark.parametrize("name", STORES)
def test_the_order_and_the_chunks_of_a_store_do_not_matter(name):
    rows, targets, size = STORES[name]()
    assert error(fitted(da.from_array(rows, (size, -1)), da.from_array(targets, size))) < 0.06


def test_rows_that_are_mostly_identical_and_queries_far_from_all():
    rows = np.r_[X[:3000], np.full((9000, 2), 0.5)]
    model = fitted(rows, truth(rows) + rng.normal(0, 0.05, len(rows)))
    assert model.predict([[0.5, 0.5]])[0] == pytest.approx(truth(rows[-1:])[0], abs=0.03)
    assert error(model) < 0.15
    mean, deviation = model.predict([[1e6, -1e6], [3e30, 0.5]], return_std=True)
    assert (abs(mean) < 2).all() and (deviation > 0.1).all()


def test_a_query_far_from_every_leaf_and_term(with_terms):
    mean, deviation = with_terms.predict(
        np.outer([1e3, -1e6, 3e30], [1, -1, 1, 1]), return_std=True
    )
    assert (abs(mean) < 2).all() and (deviation > 0.1).all() and np.isfinite(deviation).all()


def test_rows_that_are_all_one_point_give_their_mean():
    model = fitted(np.full((6000, 2), 0.5), y + 1, max_passes=0.5)
    assert model.predict([[0.5, 0.5]])[0] == pytest.approx(1 + y.mean(), abs=0.02)
    assert 0.86 < coverage(model.predict_interval(np.full((500, 2), 0.5)), y[:500] + 1) < 0.94


@quietly
@pytest.mark.soak
@pytest.mark.parametrize("given", [SHARP, {"random_state": 0}])
def test_millions_of_equal_rows_stay_within_small_workers(given):
    equal = da.full((3_000_000, 2), 0.5, chunks=(200_000, 2))
    noise = da.random.default_rng(0).normal(0, 0.05, len(equal), chunks=200_000)
    varied = np.random.default_rng(1).uniform(size=(200_000, 2))
    rows = da.concatenate([equal, da.from_array(varied)])
    targets = da.concatenate([truth(equal) + noise, da.from_array(truth(varied))])
    with start_cluster(2, memory_limit="800MB") as cluster, Client(cluster) as client:
        before = client.run(os.getpid)
        model = KRR(**given | {"max_passes": 4e-4}).fit(rows, targets)
        assert client.run(os.getpid) == before
        centre = np.full((1, 2), 0.5)
        assert model.predict(centre) == pytest.approx(truth(centre), abs=0.01)
        assert error(model) < 0.06


def test_with_many_features_it_is_about_as_good_as_ridge_regression():
    rng = np.random.default_rng(1)
    rows = rng.normal(size=(7000, 80))
    targets = rows @ rng.normal(size=80) + rng.normal(size=7000)
    model = fitted(rows[:6000], targets[:6000], kernel="rbf", alpha="auto", max_passes=0.05)
    ridge = RidgeCV().fit(rows[:6000], targets[:6000])
    ours, theirs = (np.std(m.predict(rows[6000:]) - targets[6000:]) for m in (model, ridge))
    assert ours < 1.01 * theirs


def test_a_part_of_the_rows_goes_into_leaves_without_reading_them_again(monkeypatch):
    def without_reading(*given, real=cell_stage.move_rows):
        monkeypatch.setattr(run, "slabs_of", None)
        real(*given)

    monkeypatch.setattr(cell_stage, "move_rows", without_reading)
    model = fitted(da.from_array(X, 1000), y, max_passes=0.04)
    assert 500 < model.n_rows_solved_ < 4000 and error(model) < 0.08


@pytest.mark.parametrize("key", [None, "groups", "time"])
@pytest.mark.soak_if(lambda key: key is not None)
def test_the_plain_call_tells_classes_apart_in_many_cells(key, tmp_path):
    (rows, targets), (A, new_targets) = RIPPLES, NEW_RIPPLES
    labels, new_labels = (np.digitize(each, [-0.15, 0.15]) for each in (targets, new_targets))
    keys = {key: np.arange(len(rows)) // 20} if key else {}
    model = with_own_budget(KRRClassifier(random_state=0), 4000, max_cell_rows=1024)
    model.fit(da.from_array(rows, (1000, -1)), labels, **keys).save(tmp_path)
    assert not model.plan_.is_whole and len(stamp_of(tmp_path)["model"]["cells"]) > 1
    accuracy = model.score(A, new_labels)
    confidence = load(tmp_path).predict_proba(A).max(axis=1).mean()
    assert accuracy > 0.75 and confidence == pytest.approx(accuracy, abs=0.05)


@quietly
def test_the_importances_of_a_large_model_read_one_cell(configure, monkeypatch):
    opened = set()
    real = _Kept.get

    def noting(kept, number, *others):
        opened.add(number)
        return real(kept, number, *others)

    configure(model_size=1000)
    monkeypatch.setattr(_Kept, "get", noting)
    rows = np.random.default_rng(0).uniform(-1, 1, (4000, 4))
    model = as_if_large(KRR("learned", max_passes=0.5, random_state=0), max_cell_rows=1024)
    model.fit(rows, np.sin(60 * rows[:, :2]).sum(axis=1) + 1.2 * rows[:, 2])
    assert len(model_of(model).submodels[0].part(Cells).parcels) > 2 and len(opened) == 1
    np.testing.assert_allclose(model.feature_importances_, [1 / 3, 1 / 3, 1 / 3, 0], atol=0.07)

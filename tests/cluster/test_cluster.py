import gc
import os
import pickle
from concurrent.futures import ThreadPoolExecutor

import dask
import dask.array as da
import numpy as np
import psutil
import pytest
from distributed import Client

from clusters import at_steps, shard_counts
from krr_dask import KRR, ASkotch, KRRClassifier, local_cluster
from krr_dask.cluster import launch
from krr_dask.data import chunks
from krr_dask.data.alignment import make_chunks
from krr_dask.data.chunks import Chunk, Piece, Source
from krr_dask.shards import dealing, remote
from krr_dask.shards.capacity import Capacity
from krr_dask.solver.block_steps import Lookahead
from krr_dask.solver.loop import Solve
from oracle import check_model, make_data, tight, to_zarr


def record_traffic(monkeypatch):
    sizes, send = [], remote.RemoteShards._send

    async def recording(shards, envelope):
        replies = await send(shards, envelope)
        for (_, indices), reply in zip(envelope.orders, replies, strict=True):
            sent = b"".join(envelope.parts[index] for index in indices)
            sizes.append((b"take_step" in sent, len(sent), len(reply.get("value", b""))))
        return replies

    monkeypatch.setattr(remote.RemoteShards, "_send", recording)
    return sizes


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_a_step_moves_one_block_and_no_message_holds_x(client, tmp_path, monkeypatch):
    X, y = make_data(40_000, 16)
    sizes = record_traffic(monkeypatch)
    solver = ASkotch(1000, "full", "local")
    model = KRR("rbf", solver=solver, max_passes=0.3).fit(*to_zarr(tmp_path, X, y, rows=5000))
    steps = [max(sent, received) for is_step, sent, received in sizes if is_step]
    assert len(steps) == 2 * model.n_iter_
    assert max(steps) < 3 * 1000 * 16 * 8
    assert max(received for *_, received in sizes) < X.nbytes / 8


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("steps", [150, 2000])
@pytest.mark.soak
def test_the_scheduler_gets_no_task_for_a_step(client, monkeypatch, steps):
    counts = []

    def count():
        counts.append(client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks))

    at_steps(monkeypatch, {1: count, steps: count})
    X, y = make_data(1000)
    solver = ASkotch(10, "full", "uniform", None)
    KRR("rbf", solver=solver, tol=0, max_passes=0.013 * steps).fit(da.from_array(X, 100), y)
    assert len(counts) == 2 and counts[0] == counts[1]


@pytest.mark.parametrize(
    "options",
    [{"rank": "full"}, pytest.param({"rank": 50, "sampling": "leverage"}, marks=pytest.mark.soak)],
    ids=str,
)
@pytest.mark.parametrize(
    "anywhere", ["in process", pytest.param("cluster", marks=pytest.mark.soak)], indirect=True
)
def test_streaming_gives_the_resident_answer(anywhere, tmp_path, configure, caplog, options):
    configure(batch_size=1)
    X, y = make_data(2400, 300)
    stored = to_zarr(tmp_path, X, y, rows=100)
    parameters = tight(solver=ASkotch(100, **options), bandwidth=8.0, alpha=1.0, max_passes=0.7)
    with pytest.warns(UserWarning, match="max_passes"):
        resident = KRR(**parameters).fit(*stored)
        with (
            dask.config.set({"krr-dask.memory-budget": "3.3MB"}),
            caplog.at_level("INFO", "krr_dask"),
        ):
            streamed = KRR(**parameters).fit(*stored)
    assert " streamed" in caplog.text and " 0 streamed" not in caplog.text
    np.testing.assert_allclose(streamed.dual_coef_, resident.dual_coef_, atol=1e-6)
    np.testing.assert_allclose(streamed.predict(X[:50]), resident.predict(X[:50]), atol=1e-6)


def test_a_plan_that_cannot_fit_is_refused_with_the_figure_and_the_remedy(anywhere):
    X, y = make_data(20_000)
    with dask.config.set({"krr-dask.memory-budget": "100MB"}):
        with pytest.raises(MemoryError, match=r"needs [\d.]+ GB .* 100 MB.*lower block_size"):
            KRR("rbf", solver=ASkotch(9000, "full")).fit(X, y)
        unread = da.from_delayed(dask.delayed(lambda: 1 / 0)(), (10**7, 30), float)
        with pytest.raises(MemoryError, match="in smaller chunks"):
            KRR("rbf").fit(unread, unread[:, 0])
        with pytest.raises(MemoryError, match=r"The driver needs [\d,.]+ GB"):
            KRR("rbf").fit(*[da.ones((10**9, 1000), chunks=(10**8, 1000))] * 2)
        with pytest.raises(ValueError, match=r"up to 15,000 rows; got 20,000.*3.2 GB"):
            KRR("rbf", solver=ASkotch(20_000, "full")).fit(X, y)


@pytest.mark.parametrize(
    ("rates", "budgets", "rows"),
    [
        ([1, 3], [1e9, 1e9], [2500, 7500]),
        ([1, 1.1], [1e9, 1e9], [5000, 5000]),
        ([1, 3], [3e6, 1e6], [7500, 2500]),
    ],
)
def test_rows_follow_speed_unless_memory_forbids(rates, budgets, rows):
    workers = [
        Capacity(h, h, "cpu", "numba", 1, b, r)
        for h, r, b in zip("ab", rates, budgets, strict=True)
    ]
    pieces = [Piece("X", i, i + 100, 1, np.dtype(float), Source()) for i in range(0, 10_000, 100)]
    parts = dealing.assign_rows(workers, [Chunk(p, p) for p in pieces], dealing.Needs(200, 0), True)
    assert [part.stop - part.start for part in parts] == rows


def test_a_worker_that_falls_behind_factors_fewer_blocks(client, monkeypatch):
    owners, pop = [], Lookahead.pop

    def first_is_behind(blocks):
        blocks.backlogs = [2, 0]
        assert sum(ready.owner for ready in blocks.ready) <= 4  # the memory that was planned
        owners.append(blocks.ready[0].owner)
        return pop(blocks)

    monkeypatch.setattr(Lookahead, "pop", first_is_behind)
    X, y = make_data()
    check_model(KRR(**tight(tol=1e-8)).fit(X, y), X, y)
    assert np.mean(owners) > 0.65


def test_ctrl_c_frees_the_workers_state(client, monkeypatch):
    def interrupt():
        assert shard_counts(client) == [1, 1]
        raise KeyboardInterrupt

    at_steps(monkeypatch, {3: interrupt})
    with pytest.raises(KeyboardInterrupt):
        KRR(**tight()).fit(*make_data())
    assert shard_counts(client) == [0, 0]


def fit_with_seed(seed):
    X, y = make_data(seed=seed)
    model = KRR(**tight(alpha=5.0)).fit(da.from_array(X, 100), da.from_array(y, 100))
    return model, model.score(da.from_array(X, 100), y)


@pytest.mark.soak
def test_fits_at_once_and_inside_tasks_give_their_own_answers(client):
    def from_a_thread(seed):
        with client.as_current():
            return fit_with_seed(seed)

    in_tasks = client.map(fit_with_seed, [0, 1])  # as many as there are slots
    with ThreadPoolExecutor(2) as pool:
        results = [*client.gather(in_tasks), *pool.map(from_a_thread, [2, 3])]
    for seed, (model, score) in enumerate(results):
        check_model(model, *make_data(seed=seed))
        assert score == pytest.approx(model.score(*make_data(seed=seed)))


def test_fits_at_once_in_one_process():
    with ThreadPoolExecutor(3) as pool:
        for seed, (model, _) in enumerate(pool.map(fit_with_seed, range(3))):
            check_model(model, *make_data(seed=seed))


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("fits", [8, 30])
@pytest.mark.soak
def test_memory_is_flat_over_30_fits(anywhere, fits):
    """All 30 run in the soak. A leak would show within 8."""
    X = da.random.default_rng(0).normal(size=(40_000, 20), chunks=(20_000, 20))

    def resident():
        gc.collect()
        return psutil.Process().memory_info().rss

    def memory():
        return resident() if anywhere is None else sum(anywhere.run(resident).values())

    model, sizes = KRR(bandwidth=5.0, solver=ASkotch(64, 0), max_passes=1e-3), []
    for fit in range(fits + 3):
        model.fit(X, X[:, 0])
        if fit in (2, fits + 2):
            sizes.append(memory())
    assert sizes[1] - sizes[0] < 3 * X.nbytes  # a leak would be X for each fit
    assert anywhere is None or shard_counts(anywhere) == [0, 0]


def test_an_error_in_the_users_graph_reaches_the_user(anywhere, tmp_path):
    X, y = make_data()
    flag = tmp_path / "read before"

    def second_read_fails(block):
        flag.touch(exist_ok=False)
        return block

    for _ in ("while the shards load", "in the survey"):
        lazy = da.from_array(X, -1).map_blocks(second_read_fails, meta=X[:0])
        with pytest.raises(FileExistsError):
            KRR(**tight()).fit(lazy, y)


@pytest.mark.parametrize(
    "lazy",
    [
        lambda y: da.from_array(y, -1),
        lambda y: da.from_array(y, 1000, lock=True),
        lambda y: da.zeros(len(y), chunks=1000) + y,
        lambda y: da.arange(len(y), chunks=1000).map_blocks(lambda rows: y[rows], dtype=float),
    ],
    ids=["rechunked", "sliced by tasks", "an operand", "a closure"],
)
def test_an_array_in_the_graph_travels_once(client, lazy):
    X, y = make_data(20_000)
    pieces = [chunk.y for chunk in make_chunks(da.from_array(X, (1000, -1)), lazy(y))]
    sent = [pickle.dumps(piece) for piece in pieces]
    assert sum(map(len, sent)) < 1.2 * y.nbytes
    np.testing.assert_array_equal(chunks.read_all(list(map(pickle.loads, sent)))[:, 0], y)


@pytest.mark.parametrize("kind", [KRR, KRRClassifier])
def test_validation_fetches_no_coefficients(anywhere, configure, monkeypatch, kind):
    X, y = make_data(800)
    y = 3 + 10 * y if kind is KRR else np.digitize(y, [-0.4, 0.4])
    fetched, download = [], Solve.download
    monkeypatch.setattr(
        Solve, "download", lambda s, name: fetched.append(name) or download(s, name)
    )
    configure(batch_size=3000)
    validation = {"X_val": da.from_array(X[600:], (50, 2)), "y_val": da.from_array(y[600:], 70)}
    model = kind(**tight(alpha=5.0, tol=1e-3))
    model.fit(X[:600], y[:600], np.linspace(0, 2, 600), **validation)
    assert fetched.count("w") == 1 < len(model.history_)
    assert model.history_[-1]["validation_score"] == pytest.approx(model.score(X[600:], y[600:]))


def test_more_workers_than_rows(client):
    X, y = make_data(1)
    check_model(KRR("rbf", fit_intercept=False, solver=ASkotch(rank=1)).fit(X, y), X, y, atol=1e-3)


def test_a_model_outlives_its_cluster(tmp_path):
    X, y = make_data()
    own = {
        "distributed.admin.tick.interval": "1s",
        "distributed.admin.system-monitor.interval": "5s",
        "distributed.worker.memory.monitor-interval": "1s",
    }
    with dask.config.set(own), local_cluster(1, cuda=False) as cluster, Client(cluster) as client:
        (applied,) = client.run(lambda: {k: dask.config.get(k) for k in launch.CALM}).values()
        assert applied == launch.CALM | own
        assert applied["distributed.worker.profile.interval"] == "100ms"
        (threshold,) = client.run(os.getenv, "MALLOC_MMAP_THRESHOLD_").values()
        assert threshold == "4194304"
        stored = to_zarr(tmp_path, X, y)
        models = [KRR(**tight(alpha=5.0)).fit(*data) for data in (stored, dask.persist(*stored))]
        models += pickle.loads(pickle.dumps(models))
    for model in models:
        check_model(model, X, y)

"""What a fit decides on GPUs: block sizes, memory and speed. The devices are made up."""

import sys
from contextlib import closing
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from krr_dask import KRR, ASkotch
from krr_dask.cluster import launch
from krr_dask.data import alignment
from krr_dask.engines.numba_engine import NumbaEngine
from krr_dask.estimators.fitted import model_of
from krr_dask.kernels import PreparedKernel
from krr_dask.parts.base import Query
from krr_dask.shards import capacity
from krr_dask.shards.capacity import Capacity
from krr_dask.shards.shard import Scaling, Shard
from krr_dask.solver.block_steps import BlockSteps
from krr_dask.solver.settings import resolve
from krr_dask.solver.system import System
from oracle import check_model, make_data, tight
from solver_steps import taking

ORIGIN = np.zeros(9)
SPACE = PreparedKernel.around("rbf", 1.0, ORIGIN, ORIGIN - 3, ORIGIN + 3)


def settings_for(n, count, budget=56e9, device="cuda:0", options=None, passes=100):
    engine = "numba" if device == "cpu" else "keops"
    workers = [Capacity("w", "h", device, engine, 1, int(budget), 1e12)] * count
    system = System(SPACE, n, 1, (1.0,))
    settings = resolve(options or ASkotch(), system, workers, passes, None)
    assert settings.needs(system, count).blocks < budget / 2
    blocks = settings.steps if options else settings.steps.otherwise
    return blocks.size, blocks.bundle


def test_blocks_follow_the_device_and_the_number_of_workers():
    assert settings_for(10**8, 64, device="cpu") == (6000, 1)
    size, bundle = settings_for(10**8, 1)
    assert size > 15_000 and bundle == 1
    assert settings_for(10**8, 1, budget=8e9)[0] < size
    steps = [np.prod(settings_for(10**8, count)) for count in (1, 16, 64)]
    assert steps[0] < steps[1] < steps[2] and steps[2] > 100_000
    assert np.prod(settings_for(10**8, 64, budget=4e9)) < steps[2] / 4
    assert settings_for(10**8, 64, options=ASkotch(rank=100)) == (50_000, 1)
    assert settings_for(10**8, 1, options=ASkotch(20_000, "full")) == (20_000, 1)


@pytest.mark.parametrize("sampling", ["local", "uniform"])
@pytest.mark.parametrize(
    "anywhere", ["in process", pytest.param("cluster", marks=pytest.mark.soak)], indirect=True
)
def test_a_bundle_takes_the_steps_that_its_blocks_would(anywhere, sampling):
    X, y = make_data(targets=2)
    weights, sweeps = np.linspace(0, 2, len(X)), {1: [], 4: []}
    for count, residuals in sweeps.items():
        solver = taking(BlockSteps(90, sampling=sampling, bundle=count))
        model = KRR(**tight(solver=solver, precision="float64", alpha=2.0, tol=1e-8))
        model.fit(X, y, weights)
        residuals += [(entry["residual"], entry["step"]) for entry in model.history_[:3]]
    (single, steps), (bundled, fewer) = (np.transpose(each) for each in sweeps.values())
    np.testing.assert_allclose(bundled, single, rtol=1e-7)
    assert (fewer < steps / 2).all()
    check_model(model, X, y, weights)


class PretendGPU(NumbaEngine):
    device = "cuda:0"


def test_resident_rows_are_joined_into_slabs_on_a_gpu(configure):
    class SmallGPU(PretendGPU):
        slab_rows = 1200

    configure(chunk_size=72 * 400)
    X, y = make_data(3000, 9)
    with closing(Shard(SPACE, "numba", 1)) as shard:
        shard.engine = SmallGPU(1)
        shard.allocate(100, 3000, 1, weighted=False, spare=0)
        for k, chunk in enumerate(alignment.make_chunks(X, y)):
            shard.add([chunk], Scaling(np.zeros(1), np.ones(1), 1.0), resident=k < 6)
        slabs = list(shard.scan())
    assert [span.stop for span, _ in slabs] == [1100, 2300, 2700, 2900]
    np.testing.assert_array_equal(np.concatenate([rows for _, rows in slabs]), X[100:])


@pytest.mark.parametrize(
    ("free", "alpha", "expected"),
    [(10**9, 1.0, ["float32"]), (10**9, 1e-9, ["float64"]), (1000, 1.0, ["float64"] * 6)],
    ids=["kept", "kept, with coefficients that cancel", "too large to keep"],
)
def test_a_model_stays_on_the_device_and_takes_float32_if_it_can(
    configure, monkeypatch, free, alpha, expected
):
    X, y = make_data()
    configure(chunk_size=2400)
    configure(batch_size=2400)
    configure(model_size=0)
    model, calls = KRR(alpha=alpha, bandwidth=1.0, tol=1e-3).fit(X, y), []

    class Device(PretendGPU):
        def free_device_memory(self):
            return free

        def product(self, kernel, A, X, V, precision):
            calls.append((X, precision))
            return super().product(kernel, A, X, V, precision)

    exact = model.predict(X[:50]) - model.intercept_
    expansion = replace(model_of(model).submodels[0].expansion)
    monkeypatch.setattr("krr_dask.parts.evaluator.make_engine", lambda *_: Device(1))
    expansion.at(X[50:], Query("auto", "auto", keeps=True))
    earlier, calls[:] = calls[-1][0], []
    np.testing.assert_allclose(
        expansion.at(X[:50], Query("auto", "auto", keeps=True))[:, 0], exact, atol=2e-5
    )
    assert [precision for _, precision in calls] == expected
    assert (calls[-1][0] is earlier) == (len(expected) == 1)


def test_the_probe_measures_a_gpu_and_not_the_cost_of_starting_it(monkeypatch):
    clock, shapes = [0.0], set()

    class Device(PretendGPU):
        def product(self, kernel, A, X, V, precision):
            compiles = (len(A) > 2**15) not in shapes
            shapes.add(len(A) > 2**15)
            clock[0] += 2 * compiles + 1e-3 + len(A) * len(X) / 1e12
            return V

        def concatenate(self, parts):
            return np.broadcast_to(0.0, (sum(map(len, parts)), parts[0].shape[1]))

    monkeypatch.setattr(capacity, "time", SimpleNamespace(perf_counter=lambda: clock[0]))
    shard = SimpleNamespace(engine=Device(1), kernel=SPACE)
    assert capacity._measure_rate(shard, 10**8, 1, "float32") == pytest.approx(1e12, rel=0.03)


@pytest.mark.parametrize(
    ("options", "threads"),
    [
        ({}, 4),
        ({"n_workers": 1}, 16),
        ({"CUDA_VISIBLE_DEVICES": "1,3"}, 8),
        ({"threads_per_worker": 2}, 2),
    ],
    ids=str,
)
def test_gpu_workers_are_launched_with_their_cores_and_without_rmm(monkeypatch, options, threads):
    def cluster(**given):
        return SimpleNamespace(asynchronous=True, given=given)

    monkeypatch.setitem(sys.modules, "dask_cuda", SimpleNamespace(LocalCUDACluster=cluster))
    monkeypatch.setitem(sys.modules, "dask_cuda.utils", SimpleNamespace(get_n_gpus=lambda: 4))
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "0,1,2,3")
    monkeypatch.setattr(launch, "installation_trouble", lambda: None)
    monkeypatch.setattr(launch, "available_cores", lambda: 16)
    given = launch.local_cluster(**options).given
    assert given["threads_per_worker"] == threads
    assert not [name for name in given if "rmm" in name]


@pytest.mark.parametrize(("kind", "unused"), [("tracker", 26), ("counter", 26), ("pool", 0)])
def test_only_what_an_rmm_pool_is_known_not_to_use_counts_as_free(monkeypatch, kind, unused):
    torch = pytest.importorskip("torch")
    from krr_dask.engines import device_memory

    pool, backend = SimpleNamespace(pool_size=lambda: 30, upstream_mr=object()), ["native"]
    tracker = SimpleNamespace(get_allocated_bytes=lambda: 4, upstream_mr=pool)
    counter = SimpleNamespace(allocation_counts=SimpleNamespace(current_bytes=4), upstream_mr=pool)
    resources = [{"tracker": tracker, "counter": counter, "pool": pool}[kind]]
    modules = {
        "rmm": {"mr": SimpleNamespace(get_current_device_resource=lambda: resources[-1])},
        "rmm.allocators.torch": {"rmm_torch_allocator": "pluggable"},
        "rmm.statistics": {"enable_statistics": lambda: resources.append(counter)},
    }
    for name, contents in modules.items():
        monkeypatch.setitem(sys.modules, name, SimpleNamespace(**contents))
    answers = {"mem_get_info": (2, 32), "memory_reserved": 5, "memory_allocated": 4}
    for name, answer in answers.items():
        monkeypatch.setattr(torch.cuda, name, lambda _, answer=answer: answer)
    monkeypatch.setattr(torch.cuda, "get_allocator_backend", lambda: backend[-1])
    monkeypatch.setattr(torch.cuda.memory, "change_current_allocator", backend.append)
    assert device_memory.free_bytes() == 2 + 1  # torch has its own cache, and can't use the pool
    device_memory.join_pool()
    assert device_memory.free_bytes() == 2 + unused
    assert len(resources) == 1  # counting slows every allocation, so it is never turned on

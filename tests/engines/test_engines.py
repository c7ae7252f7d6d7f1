"""The engines. Everything that compiles KeOps formulas is here, so one process does it."""

import itertools
import os
import platform
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import dask.array as da
import numpy as np
import pytest
from distributed import Client
from threadpoolctl import threadpool_info

from clusters import eventually, shard_counts, start_cluster
from krr_dask import KRR, ASkotch, kernel_product
from krr_dask.engines import lapack, make_engine, threads
from krr_dask.engines.buffers import Recycler
from krr_dask.kernels import SHAPES, PreparedKernel
from oracle import ENGINE, KERNELS, check_model, kernel_matrix, make_data, tight, to_zarr

TOLERANCE = {"float32": 5e-6, "float64": 1e-13}


def check(A, X, V, kernel="rbf", bandwidth=1.0, engine="numba", tolerance=None):
    K = kernel_matrix(A, X, kernel, bandwidth)
    found = kernel_product(A, X, V, kernel=kernel, bandwidth=bandwidth, engine=engine)
    assert found.shape == (len(A), *V.shape[1:])
    bound = (tolerance or TOLERANCE[X.dtype.name]) * (K + 1e-3) @ np.abs(V)
    assert (np.abs(found - K @ V) <= bound).all()


def dense_product_cases():
    """KeOps compiles for seconds in each of its cases, so the quick tests take only one."""
    for case in itertools.product(["numba", "torch", "keops"], KERNELS, TOLERANCE):
        is_slow = case[0] == "keops" and case != ("keops", "rbf", "float64")
        yield pytest.param(*case, marks=[pytest.mark.soak] if is_slow else [])


@pytest.mark.parametrize(
    ("engine", "kernel", "dtype"), list(dense_product_cases()), indirect=["engine"]
)
def test_every_engine_matches_the_dense_product(engine, kernel, dtype):
    if engine == "keops" and dtype == "float32" and kernel != "rbf" and ENGINE != "keops":
        pytest.skip("each KeOps formula takes seconds to compile; pass --engine=keops")
    rng = np.random.default_rng(0)
    X = rng.normal(size=(900, 3)).astype(dtype)
    check(X[:130], X, rng.normal(size=(900, 2)), kernel, 1.5, engine)


@pytest.mark.parametrize("seed", range(80))
def test_any_shape_kernel_and_precision(seed):
    rng = np.random.default_rng(seed)
    m, n = rng.integers(1, 200, size=2)
    d, t = rng.choice([1, 2, 9, 15, 16, 48, 49, 300]), rng.choice([1, 1, 1, 2, 3, 6, 9, 100])
    kernel, dtype = KERNELS[seed % 5], rng.choice(list(TOLERANCE))
    X = rng.normal(size=(n, d)).astype(dtype)
    A = np.vstack([X[: m // 2], rng.normal(size=(m, d)).astype(dtype)])
    bandwidth = rng.uniform(0.5, 2, d) * (d if kernel == "laplacian" else d**0.5)
    check(A, X, rng.normal(size=(n, t)), kernel, bandwidth)


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("d", [2, 60])
@pytest.mark.parametrize("gap", [30, 1e5])
def test_close_rows_in_clusters_far_from_the_origin(kernel, d, gap):
    rng = np.random.default_rng(0)
    X = (1e6 + gap * rng.choice([-1, 1], (200, 1)) + rng.normal(size=(200, d))).astype("float32")
    check(X, X, rng.normal(size=200), kernel, d**0.5, tolerance=3e-5)


@pytest.mark.parametrize("size", [1e-200, 1e200])
def test_coefficients_outside_the_range_of_float32(size):
    X = np.random.default_rng(0).normal(size=(70, 2)).astype("float32")
    check(X, X, size * X[:, 0].astype(float))


@pytest.mark.parametrize("kernel", KERNELS)
def test_a_wild_query_row_spoils_no_other(kernel):
    X = np.random.default_rng(0).normal(size=(50, 20))
    A = np.vstack([X[:1], np.full((1, 20), 1e200)])
    found = kernel_product(A, X, np.ones(50), kernel=kernel, bandwidth=5)
    np.testing.assert_allclose(found, [kernel_matrix(X[:1], X, kernel, 5).sum(), 0], atol=1e-12)


def test_more_than_two_billion_entries():
    n = 47_000
    X = np.repeat([[0], [1]], n // 2, axis=0).astype("float32")
    found = kernel_product(X, X, np.ones(n))
    np.testing.assert_allclose(found, n / 2 * (1 + np.exp(-0.5)), rtol=2e-6)


def test_lazy_input_gives_a_lazy_product(anywhere):
    rng = np.random.default_rng(0)
    X, V = rng.normal(size=(300, 4)), rng.normal(size=(300, 2))
    lazy = kernel_product(da.from_array(X, (70, 2)), da.from_array(X, 110), da.from_array(V, 45))
    assert lazy.chunks == ((70, 70, 70, 70, 20), (2,))
    np.testing.assert_allclose(lazy.compute(), kernel_matrix(X, X) @ V, atol=1e-12)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"kernel": "gauss"}, "kernel must be one of"),
        ({"engine": "cuda"}, "engine must be one of"),
        ({"bandwidth": 0}, "positive"),
        ({"bandwidth": "median"}, "must be a number"),
        ({"A": np.ones((2, 3))}, "A has 3 features"),
        ({"V": np.ones(5)}, "V has 5"),
        ({"V": np.array([1, np.nan, 1, 1])}, "V contains NaN at row 1"),
        ({"A": np.array([[0, np.inf]])}, "A contains infinity at row 0, column 1"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(ValueError, match=message):
        kernel_product(**{"A": np.ones((2, 2)), "X": np.ones((4, 2)), "V": np.ones(4), **change})


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("d", [3, 70])
def test_the_block_matrix(engine, kernel, d):
    X = np.random.default_rng(0).normal(size=(133, d))
    space = PreparedKernel.around(kernel, d**0.5, X.mean(0), X.min(0), X.max(0))
    device = make_engine(engine, SHAPES[kernel], d, 2)
    found = device.matrix(space, device.asarray(X[:61]), device.asarray(X), "float64")
    expected = kernel_matrix(X[:61], X, kernel, d**0.5)
    np.testing.assert_allclose(device.to_host(found), expected, rtol=0, atol=1e-13)


def test_a_matrixs_memory_is_reused_only_once_no_view_of_it_is_left():
    recycler = Recycler()
    view = recycler.empty((600, 600), "float32").T[1:]
    address, other = view.ctypes.data - 4, recycler.empty((600, 600), "float32")
    assert not np.shares_memory(view, other)
    del view
    assert recycler.empty((590, 590), "float32").ctypes.data == address


@pytest.mark.parametrize("dtype", TOLERANCE)
@pytest.mark.parametrize("n", [1, 256, 257, 700])
def test_cholesky_by_panels(dtype, n):
    X = np.random.default_rng(n).normal(size=(n, 3))
    A, pauses = kernel_matrix(X, X) + np.eye(n), []
    found = np.array(A, dtype, order="F")
    assert lapack.cholesky(found, lambda: pauses.append(1)) and len(pauses) == (n - 1) // 256
    np.testing.assert_allclose(np.tril(found), np.linalg.cholesky(A), atol=TOLERANCE[dtype])
    A[-1, -1] = -1
    assert not lapack.cholesky(np.array(A, dtype, order="F"), lambda: None)


def test_a_background_job_gives_way_to_a_product_and_keeps_clear_of_its_error():
    is_over, seen = threading.Event(), []

    def background():
        while not is_over.wait(0.001):
            threads.give_way()

    job = threads.pool(1).submit(background)
    try:
        threads.for_each(seen.append, range(5), 1)
        with pytest.raises(ZeroDivisionError):
            threads.for_each(lambda k: 1 / k, range(5), 1)
    finally:
        is_over.set()
    assert seen == [0, 1, 2, 3, 4] and job.result() is None


def test_any_thread_can_limit_blas_and_the_last_to_end_restores_it():
    def counts():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    with ThreadPoolExecutor(1) as other, threads.blas_threads(3):
        first, second = threads.blas_threads(2), threads.blas_threads(1)
        first.__enter__()
        other.submit(second.__enter__).result()
        assert counts() == {1}
        first.__exit__(None, None, None)
        other.submit(second.__exit__, None, None, None).result()
        assert counts() == {3}


AVX2_CHECK = """
import numba, numpy as np
from krr_dask.engines import simd, tiles
from oracle import KERNELS
from test_engines import check
assert simd.PANEL_BYTES == 64
rng = np.random.default_rng(0)
for kernel in KERNELS:
    for d, t in (9, 1), (9, 9), (60, 1):
        X = rng.normal(size=(101, d)).astype("float32")
        check(X, X, rng.normal(size=(101, t)), kernel, d)
loop = tiles.compiled(tiles.product, "float32")
code = loop.inspect_asm(loop.signatures[0])
assert "vfmadd" in code and "ymm" in code and "zmm" not in code
"""


@pytest.mark.skipif(platform.machine() != "x86_64", reason="needs an x86 processor")
@pytest.mark.soak
def test_correct_and_vectorized_without_avx512(tmp_path):
    target = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx,+avx2,+fma"}
    places = {"NUMBA_CACHE_DIR": str(tmp_path), "PYTHONPATH": os.pathsep.join(sys.path)}
    subprocess.run([sys.executable, "-c", AVX2_CHECK], env=os.environ | target | places, check=True)


def test_the_exponential_lowers_to_arm_vector_instructions():
    from types import SimpleNamespace

    from llvmlite import binding, ir
    from numba import types

    from krr_dask.engines import simd

    binding.initialize_all_targets()
    binding.initialize_all_asmprinters()
    try:
        target = binding.Target.from_triple("aarch64-unknown-linux-gnu")
    except RuntimeError:
        pytest.skip("this LLVM has no ARM back end")
    vector_bytes, _ = simd.register_layout("+neon", "aarch64")
    vector = ir.VectorType(ir.FloatType(), 4)
    function = ir.Function(ir.Module(), ir.FunctionType(vector, [vector]), "exponential")
    builder = ir.IRBuilder(function.append_basic_block())
    context = SimpleNamespace(get_value_type=lambda _: ir.FloatType())
    emitter = simd.Emitter(context, builder, types.float32, vector_bytes)
    builder.ret(emitter.halved(function.args)[0])
    module = binding.parse_assembly(str(function.module))
    assert ".4s" in target.create_target_machine().emit_assembly(module).partition("fmla")[2]


@pytest.fixture(scope="module")
def threaded_worker():
    with start_cluster(1, threads=3) as cluster, Client(cluster, set_as_default=False) as client:
        yield client


@pytest.mark.parametrize(
    ("engine", "kernel"),
    [
        pytest.param(*case, marks=[] if case == ("numba", "rbf") else [pytest.mark.soak])
        for case in itertools.product(["numba", "torch", "keops"], KERNELS)
    ],
    indirect=["engine"],
)
def test_every_engine_in_process_and_on_a_threaded_worker(
    engine, kernel, threaded_worker, tmp_path
):
    X, y = make_data(targets=2)
    weights = np.arange(600) % 3
    stored, model = (
        to_zarr(tmp_path, X, y),
        KRR(kernel, **tight(engine=engine, precision="float64")),
    )
    check_model(model.fit(*stored, weights), X, y, weights)
    is_brief = engine == "keops" and ENGINE != "keops"
    if is_brief and kernel != "rbf":
        return  # the worker would compile each formula again
    with threaded_worker.as_current():
        model.set_params(precision="float64" if is_brief else "auto").fit(*stored, weights)
        check_model(model, X, y, weights)
        many = da.from_array(np.tile(X, (150, 1)), (9000, 3))  # tasks that run side by side
        np.testing.assert_allclose(
            model.predict(many), np.tile(model.predict(X), (150, 1)), atol=1e-9
        )
    eventually(lambda: shard_counts(threaded_worker) == [0])


@pytest.mark.parametrize(
    "options",
    [{"sampling": "leverage"}, pytest.param({"rank": 0}, marks=pytest.mark.soak), {"rank": 30}],
    ids=str,
)
def test_solver_options_on_torch(options):
    pytest.importorskip("torch")
    X, y = make_data(400)
    parameters = tight(solver=ASkotch(100, **options), alpha=5.0, tol=1e-8, max_passes=400)
    check_model(KRR(**parameters | {"engine": "torch"}).fit(X, y), X, y)

"""The Triton engine against float64: on the GPU if there is one, and else in the interpreter."""

import gc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from krr_dask import KRR, Kernel, engines, kernel_product
from krr_dask.kernels import SHAPES, PreparedKernel
from oracle import KERNELS, check_model, kernel_matrix, make_data, sum_matrix, tight

torch = pytest.importorskip("torch")
pytest.importorskip("triton")

from krr_dask.engines.fused import check, launching, packing, tiles  # noqa: E402
from krr_dask.engines.fused.tiles import Form  # noqa: E402
from krr_dask.engines.triton_engine import TritonEngine  # noqa: E402

pytestmark = pytest.mark.gpu

DEVICE = engines.DEVICE if engines.sees_gpu() else "cpu"
TOLERANCE = {"float32": 2e-5, "float64": 1e-11}


def bandwidth_for(kernel, d):
    """With which standard normal rows are about a bandwidth apart."""
    return d if kernel == "laplacian" else d**0.5


def product(A, X, V, kernel, precision="float32", engine=None):
    engine, prepared = engine or TritonEngine(1, DEVICE), PreparedKernel.near(kernel, X)
    found = engine.product(prepared, *map(engine.asarray, (A, X, V)), precision)
    return prepared.total * engine.to_host(found)


def matrix(A, X, kernel, precision="float32", engine=None):
    engine, prepared = engine or TritonEngine(1, DEVICE), PreparedKernel.near(kernel, X)
    found = engine.to_host(engine.matrix(prepared, engine.asarray(A), engine.asarray(X), precision))
    assert found.dtype == precision
    return prepared.total * found


def assert_product(found, K, V, precision="float32"):
    """Each sum on its own, and each target's against the size that random signs give them."""
    errors, tolerance = np.abs(found - K @ V), TOLERANCE[precision]
    assert (errors <= tolerance * (K + 1e-3) @ np.abs(V)).all()
    unit = np.abs(V).max(axis=0)
    sizes = (K**2 @ (V / unit) ** 2).sum(axis=0) ** 0.5
    assert (np.linalg.norm(errors / unit, axis=0) <= tolerance * sizes).all()


@pytest.fixture
def packed_forms(monkeypatch):
    """The form and the number of rows of each group that is packed."""
    seen, pack_left = [], packing.pack_left

    def watched(points, form, *sizes):
        seen.append((form, len(points)))
        return pack_left(points, form, *sizes)

    monkeypatch.setattr(packing, "pack_left", watched)
    return seen


@pytest.mark.parametrize("gap", [0, 300])
@pytest.mark.parametrize("d", [2, 9, 100, 784])
@pytest.mark.parametrize("kernel", KERNELS)
def test_every_shape_near_the_centre_and_in_clusters_far_apart(kernel, d, gap):
    rng, bandwidth = np.random.default_rng(d), bandwidth_for(kernel, d)
    centres = gap * bandwidth / d**0.5 * rng.integers(2, size=(150, 1))
    X, V = centres + rng.normal(size=(150, d)), rng.normal(size=(150, 1))
    found = product(X[:70], X, V, Kernel(kernel, bandwidth))
    assert_product(found, kernel_matrix(X[:70], X, kernel, bandwidth), V)


@pytest.mark.parametrize("n_targets", [1, 2])
@pytest.mark.parametrize("bandwidth", [85.0, 28.0])  # rows are then 10 or 30 of them apart
def test_a_long_sum_of_differences_keeps_its_digits(bandwidth, n_targets):
    rng = np.random.default_rng(0)
    A, X = rng.normal(size=(2, 60, 784))
    V = rng.normal(size=(60, n_targets))
    found = product(A, X, V, Kernel("laplacian", bandwidth))
    assert_product(found, kernel_matrix(A, X, "laplacian", bandwidth), V)


@pytest.mark.parametrize("d", [1, 9, 784])
@pytest.mark.parametrize("kernel", ["rbf", "matern32", "matern52"])
def test_the_expansion_holds_up_to_its_edge(kernel, d, packed_forms):
    rng, shape = np.random.default_rng(0), SHAPES[kernel]
    edge = (packing.SPLIT_NORM / -shape.slope_shape[1]) ** 0.5 / shape.rate
    cluster = (0.9 * edge + 0.1 * rng.normal(size=(60, d)).clip(-2, 2)) / d**0.5
    X, V = np.vstack([np.zeros((61, d)), cluster]), rng.normal(size=(121, 1))
    assert_product(product(cluster, X, V, Kernel(kernel)), kernel_matrix(cluster, X, kernel), V)
    assert packed_forms == [(Form.EXPANSION, 60)]


def test_each_row_takes_the_quickest_form_that_is_accurate(packed_forms):
    rng = np.random.default_rng(0)
    distances = rng.permutation(np.repeat([0, 50, 5000], [100, 20, 3]))
    X, V = distances[:, None] + rng.normal(size=(123, 2)), rng.normal(size=(123, 1))
    assert_product(product(X, X, V, Kernel("rbf")), kernel_matrix(X, X), V)
    assert packed_forms == list(zip(Form, [100, 20, 3], strict=True))


@pytest.mark.parametrize("seed", range(30))
def test_any_sum_of_terms_with_any_number_of_targets(seed):
    rng = np.random.default_rng(seed)
    m, n = rng.integers(1, 400, size=2)
    d, t = rng.choice([1, 3, 14, 15, 40]), rng.choice([1, 1, 2, 16, 17, 70])
    X = rng.normal(size=(n, d)) + rng.choice([0, 0, 0, 30, 1000], (n, 1))
    A, V = X[rng.integers(n, size=m)] + rng.normal(size=(m, d)) / 9, rng.normal(size=(n, t))
    metrics = np.diag(rng.uniform(size=d) * (rng.random(d) < 0.8)), rng.normal(size=(d, 2))
    kernel = sum(
        Kernel(name, metric=metrics[rng.integers(2)] / d**0.5, weight=rng.uniform(0.1, 2))
        for name in map(str, rng.choice(KERNELS, rng.integers(1, 4)))
    )
    K, precision = sum_matrix(A, X, kernel), "float64" if seed % 3 == 0 else "float32"
    assert_product(product(A, X, V, kernel, precision), K, V, precision)
    found = matrix(A, X, kernel, precision)
    np.testing.assert_allclose(found, K, rtol=0, atol=TOLERANCE[precision] * K.max())


@pytest.mark.parametrize("n_targets", [1, 5])
@pytest.mark.parametrize("form", Form)
def test_the_tiles_that_a_card_takes(form, n_targets):
    rng = np.random.default_rng(0)
    tile = (tiles.FOR_ONE_TARGET if n_targets == 1 else tiles.FOR_MANY_TARGETS)[form]
    X, V = rng.normal(size=(530, 5)), rng.normal(size=(530, n_targets))
    kernel = "rbf" if form is Form.EXPANSION else "matern12"
    precision = "float64" if form is Form.DOUBLE_DIFFERENCES else "float32"
    A = X[: tile.rows + 3]
    found = product(A, X, V, Kernel(kernel), precision, TritonEngine(1, DEVICE, tile))
    assert_product(found, kernel_matrix(A, X, kernel), V, precision)


@pytest.mark.parametrize("distance", [260, 7e4, 1e9, 1e40, 1e200])
@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.filterwarnings("ignore:overflow:RuntimeWarning")
def test_coordinates_beyond_the_range_of_float16_and_float32(kernel, distance):
    rng = np.random.default_rng(0)
    near = rng.normal(size=(40, 3)) + 12 * (np.arange(40)[:, None] < 9)
    X, V = np.vstack([near, np.full((2, 3), distance), [[-distance, 0, 0]]]), np.ones((43, 1))
    K = np.eye(43)
    K[:40, :40], K[40:42, 40:42] = kernel_matrix(near, near, kernel), 1
    assert_product(product(X, X, V, Kernel(kernel)), K, V)
    np.testing.assert_allclose(matrix(X, X, Kernel(kernel)), K, rtol=0, atol=2e-5)


@pytest.mark.parametrize("sizes", [[1e-200], [1e200], [1e-200, 1, 1e200]])
def test_coefficients_of_any_size(sizes):
    X, y = make_data(70)
    V = y[:, None] * sizes
    assert_product(product(X, X, V, Kernel("rbf")), kernel_matrix(X, X), V)


def test_no_rows_on_either_side():
    X, V = make_data(20, targets=2)
    engine, kernel = TritonEngine(1, DEVICE), PreparedKernel.near("rbf", X)
    X, V = engine.asarray(X), engine.asarray(V)
    assert engine.product(kernel, X[:0], X, V, "float32").shape == (0, 2)
    assert not engine.to_host(engine.product(kernel, X, X[:0], V[:0], "float32")).any()
    assert engine.matrix(kernel, X, X[:0], "float32").shape == (20, 0)


def test_wide_rows_in_float64_are_left_to_torch(packed_forms):
    X, V = make_data(30, 300, targets=1)
    found = product(X, X, V, Kernel("rbf", 20.0), "float64")
    assert_product(found, kernel_matrix(X, X, "rbf", 20.0), V, "float64")
    assert not packed_forms


def test_a_fit_packs_its_rows_once(packed_forms):
    X, y = make_data(300)
    model = KRR(**tight(100, engine="triton", alpha=1.0, tol=1e-4)).fit(X, y)
    assert model.n_iter_ > 5
    assert packed_forms.count((Form.EXPANSION, 300)) == 1
    check_model(model, X, y, atol=1e-3)


def test_rows_are_kept_only_in_spare_memory_and_while_they_live(packed_forms):
    X, V = make_data(50, targets=1)
    engine, kernel = TritonEngine(1, DEVICE), PreparedKernel.near("rbf", X)
    rows, V = engine.asarray(X), engine.asarray(V)
    engine.keep(rows)
    for spare_bytes, expected in (100, 2), (10**6, 3):
        engine.spare_bytes = spare_bytes
        for _ in range(2):
            engine.product(kernel, rows, rows, V, "float32")
        assert len(packed_forms) == expected
    del rows
    gc.collect()
    assert not engine._kept


def test_a_full_device_gets_smaller_pieces(monkeypatch):
    X, V = make_data(600, targets=1)
    pack_right, room = packing.pack_right, [300]

    def small_device(points, *rest):
        if len(points) > room[0]:
            raise torch.OutOfMemoryError("CUDA out of memory")
        return pack_right(points, *rest)

    monkeypatch.setattr(packing, "pack_right", small_device)
    K, kernel = kernel_matrix(X, X), Kernel("rbf")
    assert_product(product(X, X, V, kernel), K, V)
    np.testing.assert_allclose(matrix(X, X, kernel + kernel), 2 * K, rtol=0, atol=2e-5)
    room[0] = 0
    with pytest.raises(torch.OutOfMemoryError):
        product(X, X, V, kernel)


def test_threads_share_the_engine():
    X, V = make_data(200, targets=1)
    with ThreadPoolExecutor(4) as threads:
        parts = threads.map(lambda A: kernel_product(A, X, V, engine="triton"), np.split(X, 8))
    assert_product(np.concatenate(list(parts)), kernel_matrix(X, X), V, "float64")


@pytest.mark.parametrize("kernel", KERNELS)
def test_the_check_passes_in_every_form_and_sees_a_small_error(kernel, packed_forms, monkeypatch):
    engine, shape, right = TritonEngine(1, DEVICE), SHAPES[kernel], launching.RowGroup.product
    check.check(engine, shape, 9)
    assert len({form for form, _ in packed_forms}) == (2 if shape.has_cusp else 3)
    monkeypatch.setattr(launching.RowGroup, "product", lambda *given: right(*given) * 1.0001)
    with pytest.raises(ArithmeticError, match=f"float32 product for {kernel} with 9 .* 1.0e-04"):
        check.check(engine, shape, 9)

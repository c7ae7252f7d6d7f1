"""GEMM tiles in torch. The same lines run on the CPU and on a GPU."""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager
from functools import cache

import numpy as np
import torch

from krr_dask.arrays import Eager
from krr_dask.engines import device_memory, torch_settings
from krr_dask.engines.base import Array, Engine
from krr_dask.engines.device import R, T
from krr_dask.engines.threads import finished
from krr_dask.extras import require
from krr_dask.kernels import MATRIX_HORIZON, PRODUCT_HORIZON, Shape, Term
from krr_dask.kernels.shapes import EXPANSION_NORM

CPU_TILE_BYTES = 2**21  # stays in cache
GPU_TILE_BYTES = 2**29
TEMPORARIES = 4  # tile-sized arrays alive at once
SUMMED_ROWS = 4096  # the longest sum taken before moving to float64
# Past these squared norms the expansion errs too much, so coordinates are subtracted instead.
SAFE_NORM = {"float32": EXPANSION_NORM, "float64": 1e5}
MIN_TILE_BYTES = 2**12
# On CUDA, `torch.cdist` launches a block of 256 threads for each entry. From here on that is
# cheaper than a pass over the tile for each coordinate.
CDIST_DIMENSIONS = 128
FINITE_NORM = 1e30  # beyond this, squares may overflow

# One product at a time: each takes the whole device, and KeOps is not thread-safe.
DEVICE_LOCK = threading.RLock()


def _subtracting(shape: Shape, a: Array, x: Array) -> Array:
    """u = ‖a − x‖^power from differences, so that close points lose no digits.

    Points of shapes (..., m, d) and (..., n, d) give (..., m, n), in at most one more array of
    that shape, whatever d is.
    """
    if a.shape[-1] >= CDIST_DIMENSIONS:
        distances = torch.cdist(a, x, shape.norm, compute_mode="donot_use_mm_for_euclid_dist")
        return distances.pow_(shape.power)
    u = a.new_zeros((*a.shape[:-1], x.shape[-2]))
    difference = torch.empty_like(u)
    a_coordinates, x_coordinates = (points.movedim(-1, 0).contiguous() for points in (a, x))
    for of_a, of_x in zip(a_coordinates, x_coordinates, strict=True):
        torch.sub(of_a[..., :, None], of_x[..., None, :], out=difference)
        if shape.norm == 1:
            u.add_(difference.abs_())
        else:
            u.addcmul_(difference, difference)
    return u.sqrt_() if shape.takes_root else u


def _with_forward_strides(values: Eager) -> Eager:
    """torch refuses a negative stride from NumPy, and aborts the process at one from CuPy.

    The flags can't tell: a reversed axis of length 1 counts as contiguous.
    """
    is_reversed = any(stride < 0 for stride in getattr(values, "strides", ()))
    return values.copy() if is_reversed else values


@cache
def _side_lane() -> tuple[ThreadPoolExecutor, "torch.cuda.Stream"]:
    """A thread and a stream for work beside the products. Its short kernels go ahead of theirs."""
    return ThreadPoolExecutor(1, "krr-dask-factors"), torch.cuda.Stream(priority=-1)


class TorchEngine(Engine):
    """Tiles of the kernel from matrix products."""

    name = "torch"
    xp = torch
    linalg = torch.linalg

    def __init__(self, n_threads: int, device: str) -> None:
        super().__init__(n_threads)
        self.device = device
        if device != "cpu":
            device_memory.join_pool()
        free = self.free_device_memory()
        self.tile_bytes = CPU_TILE_BYTES
        if free is not None:
            self.tile_bytes = min(GPU_TILE_BYTES, free // (8 * TEMPORARIES))
            self.stack_entries = self.tile_bytes // 32

    def in_use(self) -> AbstractContextManager[None]:
        return torch_settings.borrowed(self.threads)

    def coordinates(self, term: Term, rows: Array, precision: str) -> Array:
        return self.points(term, rows).to(getattr(torch, precision))

    def _tile(self, term: Term, a: Array, x: Array, precision: str, horizon: float) -> Array:
        shape = term.shape
        reach = term.extent @ term.extent
        if shape.has_cusp or reach > FINITE_NORM:
            return shape.value(_subtracting(shape, a, x).clamp_(0, horizon))
        a_norms, x_norms = (a * a).sum(1, keepdim=True), (x * x).sum(1)
        u = torch.addmm(x_norms, a, x.T, alpha=-2).add_(a_norms)
        if shape.takes_root:
            u.abs_().sqrt_()
        if reach > SAFE_NORM[precision]:
            # A far point's error matters only to its neighbours, and those are far as well.
            far_a = (a_norms > SAFE_NORM[precision]).nonzero()[:, 0]
            far_x = (x_norms > SAFE_NORM[precision]).nonzero()[:, 0]
            u[far_a[:, None], far_x] = _subtracting(shape, a[far_a], x[far_x])
        return shape.value(u.clamp_(0, horizon))

    def _within_memory(self, compute: Callable[[], Array]) -> Array:
        """Run `compute` again in less memory, for as long as the device runs out of it."""
        with DEVICE_LOCK, self.in_use():
            while True:
                try:
                    return compute()
                except (RuntimeError, MemoryError) as error:
                    if not device_memory.is_exhausted(error) or self.tile_bytes <= MIN_TILE_BYTES:
                        raise
                    self._make_room()

    def _make_room(self) -> None:
        self.tile_bytes //= 2

    def _tile_shape(self, n_columns: int, precision: str) -> tuple[int, int]:
        entries = self.tile_bytes // np.dtype(precision).itemsize
        columns = max(1, min(n_columns, SUMMED_ROWS, int(entries**0.5)))
        return max(1, entries // columns), columns

    def term_product(self, term: Term, A: Array, X: Array, V: Array, precision: str) -> Array:
        horizon = PRODUCT_HORIZON[precision]
        unit = self.unit_of(V)
        weights = (V / unit).to(getattr(torch, precision))

        def compute() -> Array:
            rows, columns = self._tile_shape(len(X), precision)
            out = self.zeros((len(A), V.shape[1]))
            rows = max(1, min(rows, rows * columns // term.n_dimensions))
            for i in range(0, len(A), rows):
                a = self.coordinates(term, A[i : i + rows], precision)
                for j in range(0, len(X), columns):
                    x = self.coordinates(term, X[j : j + columns], precision)
                    tile = self._tile(term, a, x, precision, horizon)
                    out[i : i + rows] += tile @ weights[j : j + columns]
            return out.mul_(unit * term.weight)

        return self._within_memory(compute)

    def unit_of(self, V: Array) -> Array:
        """A power of two near each column's size. Dividing by it keeps float32 in range."""
        if not len(V):
            return 1.0
        return V.double().abs().amax(0).clamp(min=1e-300).log2().floor().exp2()

    def term_matrix(
        self,
        term: Term,
        A: Array,
        X: Array,
        precision: str,
        total: Array | None = None,
        is_upper: bool = False,
    ) -> Array:
        def compute() -> Array:
            rows, columns = self._tile_shape(len(X), precision)
            out = self.zeros((len(A), len(X)), precision)
            a, x = self.coordinates(term, A, precision), self.coordinates(term, X, precision)
            for i in range(0, len(A), rows):
                for j in range(0, len(X), columns):
                    out[i : i + rows, j : j + columns] = self._tile(
                        term, a[i : i + rows], x[j : j + columns], precision, horizon
                    )
            return out

        horizon = MATRIX_HORIZON[precision]
        matrix = self._within_memory(compute).mul_(term.weight)
        return matrix if total is None else total.add_(matrix)

    def term_matrices(
        self,
        shape: Shape,
        points: Array,
        precision: str,
        weight: float = 1.0,
        total: Array | None = None,
        is_upper: bool = False,
    ) -> Array:
        points = points.to(getattr(torch, precision))
        u = _subtracting(shape, points, points).clamp_(0, MATRIX_HORIZON[precision])
        matrix = shape.value(u).mul_(weight)
        return matrix if total is None else total.add_(matrix)

    def cholesky_each(self, stack: Array) -> tuple[Array, np.ndarray]:
        lower, info = torch.linalg.cholesky_ex(stack)
        return lower, self.to_host((info == 0) & lower.diagonal(0, 1, 2).isfinite().all(1)) > 0

    def solve_each(self, lower: Array, rows: Array, *, transpose: bool = False) -> Array:
        return self.solve_triangular(lower, rows.mT, transpose=transpose).mT

    @property
    def lanes(self) -> int:
        return 1

    def map(self, job: Callable[[T], R], items: Sequence[T]) -> list[R]:
        with DEVICE_LOCK, self.in_use():
            return [job(item) for item in items]

    def asarray(self, values: Array, dtype: str | None = None) -> Array:
        if not isinstance(values, torch.Tensor):
            if hasattr(values, "__cuda_array_interface__"):
                values = torch.from_dlpack(_with_forward_strides(values))
            else:
                writable = np.require(values, requirements=["C", "W"])
                values = torch.from_numpy(_with_forward_strides(writable))
        return values.to(self.device, getattr(torch, dtype) if dtype else None)

    def to_host(self, values: Array) -> np.ndarray:
        return np.asarray(values.cpu().numpy())

    def export(self, values: Array) -> Eager:
        if self.device == "cpu":
            return self.to_host(values)
        return require("cupy", "cuda13").from_dlpack(values)

    def zeros(self, shape: tuple[int, ...], dtype: str = "float64") -> Array:
        return torch.zeros(shape, dtype=getattr(torch, dtype), device=self.device)

    def concatenate(self, parts: Sequence[Array]) -> Array:
        return torch.cat(list(parts))

    def cholesky(self, matrix: Array, shift: float) -> Array | None:
        matrix.diagonal().add_(shift)
        with self.in_use():
            lower, info = torch.linalg.cholesky_ex(matrix)
        return lower if self.to_host((info == 0) & lower.diagonal().isfinite().all()) else None

    def solve_triangular(self, lower: Array, B: Array, *, transpose: bool = False) -> Array:
        matrix = lower.mT if transpose else lower
        with self.in_use():
            return torch.linalg.solve_triangular(matrix, B.to(lower.dtype), upper=transpose)

    def largest_each(self, matrix: Array, count: int) -> np.ndarray:
        return self.to_host(matrix.topk(count, dim=1).indices)

    def free_device_memory(self) -> int | None:
        return None if self.device == "cpu" else device_memory.free_bytes()

    def device_id(self) -> str:
        return "cpu" if self.device == "cpu" else str(torch.cuda.get_device_properties(0).uuid)

    def submit(self, job: Callable[[], T]) -> Future[T]:
        """On a GPU, `job` may read only what it sends there itself, or what has arrived."""
        if self.device == "cpu":  # one call fills the cores, so a second thread could only compete
            return finished(job())
        thread, stream = _side_lane()

        def beside_products() -> T:
            with self.in_use(), torch.cuda.stream(stream):
                result = job()
            stream.synchronize()  # the result is read on the default stream
            return result

        return thread.submit(beside_products)

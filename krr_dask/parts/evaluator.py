"""Summing an expansion on one engine: streamed, from memory, or from the GPU's own."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from krr_dask.arrays import Array, Eager
from krr_dask.cluster.client import local_threads
from krr_dask.data.chunks import runs, to_numpy
from krr_dask.engines import Engine, make_engine, multipole
from krr_dask.engines.gradients import gradient
from krr_dask.kernels import Kernel, PreparedKernel
from krr_dask.kernels.prepared import centre_of
from krr_dask.once import Once

FLOAT32_EXTENT = 100.0  # bandwidths from the centre, beyond which float32 costs accuracy
DEVICE_SHARE = 0.25  # of a GPU's free memory, that a model may take to stay there
DEVICE_RUN_BYTES = 2**28  # of rows in one product there
FLOAT32_ERROR = 1e-5  # of the largest prediction, up to which "auto" takes float32 on a GPU
FAST_ERROR = 1e-13  # of each entry, in a fast product
TRIED_ROWS = 256
CENTRE_ROWS = 64  # about as many are enough to find a centre
FEW_QUERIES = 12  # up to here, packing the rows again would cost more than the kernel


class ExpansionRows(NamedTuple):
    """Some of an expansion's rows and their coefficients, on the host or on the device."""

    X: Array
    coefficients: Array
    sample: np.ndarray  # a few of the rows, on the host

    @classmethod
    def of(cls, X: Eager, coefficients: Eager) -> "ExpansionRows":
        return cls(X, coefficients, to_numpy(X[:: len(X) // CENTRE_ROWS + 1]).copy())


def product_engine(name: str, kernel: Kernel, n_features: int) -> Engine:
    """The engine for this kernel's products. On a GPU that is a fused one, if any works."""
    term = PreparedKernel.at(kernel, np.zeros(n_features)).costliest
    return make_engine(name, term.shape, term.n_dimensions, local_threads())


def tried_precision(values_in: Callable[[str], np.ndarray]) -> str:
    """Most GPUs are 32 or 64 times slower in float64, so see whether float32 gives the same."""
    single = values_in("float32")
    double = values_in("float64")
    is_close = np.abs(single - double).max(0) <= FLOAT32_ERROR * np.abs(double).max(0)
    return "float32" if is_close.all() else "float64"


class Evaluator:
    """One kernel on one engine, with what is worth keeping between calls."""

    def __init__(self, kernel: Kernel, n_features: int, engine_name: str) -> None:
        self.engine = product_engine(engine_name, kernel, n_features)
        self._kernel = kernel
        self._uploaded = Once[list[ExpansionRows]]()
        self._precision = Once[str]()
        self._packed = Once[tuple[float, Callable[[Array], Array]]]()

    def _prepare(self, batch: ExpansionRows, A: Eager) -> PreparedKernel:
        low = to_numpy(A.min(0))
        high = to_numpy(A.max(0))
        kernel = PreparedKernel.around(self._kernel, 1.0, centre_of(batch.sample), low, high)
        return kernel.for_rows_like(batch.sample)

    def total(self, batches: Iterable[ExpansionRows], A: Eager, precision: str) -> Array:
        """Σ K(A, X) @ coefficients over the batches, of which there is at least one."""
        engine = self.engine
        queries = self.engine.asarray(A)
        total = None
        for batch in batches:
            if total is None:
                total = engine.zeros((len(A), batch.coefficients.shape[1]))
            if len(batch.X):
                kernel = self._prepare(batch, A)
                total += kernel.total * self._product(kernel, queries, batch, precision)
        return total

    def _product(
        self, kernel: PreparedKernel, A: Array, batch: ExpansionRows, precision: str
    ) -> Array:
        engine = self.engine
        X = engine.asarray(batch.X)
        coefficients = engine.asarray(batch.coefficients)
        if engine.name == "numba" and multipole.is_quicker(kernel, len(A), len(X)):
            return multipole.FastProduct(kernel, A, X, FAST_ERROR, engine.threads)(coefficients)
        enough = precision if kernel.extent <= FLOAT32_EXTENT else "float64"
        return engine.product(kernel, A, X, coefficients, enough)

    def gradient(self, batches: Iterable[ExpansionRows], A: np.ndarray) -> np.ndarray:
        """Of `total` by A, with shape (rows, features, targets)."""

        def of(batch: ExpansionRows) -> np.ndarray:
            kernel = self._prepare(batch, A)
            X = to_numpy(batch.X)
            V = to_numpy(batch.coefficients)
            return kernel.total * gradient(self.engine, kernel, A, X, V)

        return np.asarray(sum(map(of, batches)))

    def total_in_memory(self, rows: ExpansionRows, A: Eager, precision: str) -> Array:
        """The same for `rows` that every call gives. For a few queries, they are packed once."""
        if len(A) > FEW_QUERIES or not len(rows.X):
            return self.total([rows], A, precision)

        def pack() -> tuple[float, Callable[[Array], Array]]:
            kernel = self._prepare(rows, rows.X)
            return kernel.total, self.engine.prepared(kernel, rows.X, rows.coefficients)

        diagonal, product = self._packed.get(pack)
        return diagonal * product(self.engine.asarray(A))

    def uploaded(
        self, read: Callable[[], Iterable[ExpansionRows]], nbytes: int
    ) -> list[ExpansionRows]:
        """All the rows in long runs on the GPU; none if there is no GPU, or no room on it."""

        def upload() -> list[ExpansionRows]:
            engine = self.engine
            free = self.engine.free_device_memory()
            if free is None or nbytes > DEVICE_SHARE * free:
                return []
            on_device = [
                ExpansionRows(engine.asarray(X), engine.asarray(coefficients), sample)
                for X, coefficients, sample in read()
                if len(X)
            ]
            joined = []
            while on_device:  # a run at a time, so that only one is ever held twice
                count = len(runs(on_device, lambda batch: batch.X.nbytes, DEVICE_RUN_BYTES)[0])
                X, coefficients, samples = zip(*on_device[:count], strict=True)
                del on_device[:count]
                sample = np.concatenate(samples)
                joined.append(
                    ExpansionRows(engine.concatenate(X), engine.concatenate(coefficients), sample)
                )
            return joined

        return self._uploaded.get(upload)

    def enough_precision(self, uploaded: list[ExpansionRows]) -> str:
        """For "auto", by a trial on some training rows."""

        def try_float32() -> str:
            rows = np.concatenate([batch.sample for batch in uploaded])
            rows = rows[:: len(rows) // TRIED_ROWS + 1]
            return tried_precision(lambda p: self.engine.to_host(self.total(uploaded, rows, p)))

        return self._precision.get(try_float32)

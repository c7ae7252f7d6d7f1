"""The fused product in KeOps. Everything else is the torch engine's."""

import itertools
import math
import os
import shutil
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import IO

import torch

from krr_dask.engines import cuda_toolkit
from krr_dask.engines.base import Array
from krr_dask.engines.torch_engine import DEVICE_LOCK, TorchEngine
from krr_dask.extras import require
from krr_dask.internals.keops import gather_headers
from krr_dask.kernels import PRODUCT_HORIZON, Shape, Term

MAPPED_ENTRIES = 2**24  # coordinates mapped at once
MAX_TARGETS = 32  # summed at once; a thread has no registers for more (see `make nvrtc`)
THREADS = 192  # in one of KeOps' thread blocks
FILLING_ROWS = 2**15  # about a thread block for each of a large GPU's multiprocessors
MAX_2D_DIMENSIONS = 98  # KeOps takes more in pieces, which only its 1D scheme can do
PARTIAL_SUMS = 2**23  # that KeOps may allocate, outside any pool, when it divides the columns
# KeOps holds the GIL in a launch, so a worker's heartbeat waits for it. These many operations take
# under a second, on a core or on a small card, which is 32 or 64 times slower in float64.
CPU_LAUNCH_OPERATIONS = 2**31
GPU_LAUNCH_OPERATIONS = {"float32": 2**39, "float64": 2**35}
SHAPE_OPERATIONS = 20  # for an entry, beside those for its coordinates and its targets


@cache
def _claim_cache_folder() -> tuple[Path, IO[str]]:
    """A compile cache that no other live process has, and that a later one will reuse.

    KeOps does not lock its cache. The open file holds our lock until the process ends.
    """
    import fcntl

    home = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
    root = Path(os.environ.get("KEOPS_CACHE_FOLDER") or Path(home) / "krr-dask" / "keops")
    if root.name.startswith("slot-"):  # inherited from the process that started this one
        root = root.parent
    root.mkdir(parents=True, exist_ok=True)
    for slot in itertools.count():
        lock = (root / f"slot-{slot}.lock").open("w")
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            break
        except BlockingIOError:
            lock.close()
    return root / f"slot-{slot}", lock


def _import_afresh(folder: Path) -> ModuleType:
    with cuda_toolkit.shown_at(folder / "cuda"):
        pykeops = require("pykeops", "torch")
        if pykeops.config.gpu_available:
            gather_headers()
    return pykeops


@cache
def _pykeops() -> ModuleType:
    if "pykeops" in sys.modules:
        return require("pykeops", "torch")
    folder, _ = _claim_cache_folder()
    folder.mkdir(exist_ok=True)
    os.environ["KEOPS_CACHE_FOLDER"] = str(folder)
    os.environ.setdefault("KEOPS_VERBOSE", "0")
    os.environ.setdefault("PYKEOPS_VERBOSE", "0")
    try:
        return _import_afresh(folder)
    except Exception:
        # A process that was killed may have left a torn cache file, which breaks the import.
        shutil.rmtree(folder)
        folder.mkdir()
        for name in [name for name in sys.modules if name.startswith(("pykeops", "keopscore"))]:
            del sys.modules[name]
        return _import_afresh(folder)


def reduction(shape: Shape, a: Array, x: Array, V: Array, precision: str, scheme: str) -> Array:
    """K(a, x) @ V between points, as a KeOps reduction that has yet to be called."""
    from pykeops.torch import LazyTensor

    difference = LazyTensor(a, axis=0) - LazyTensor(x, axis=1)
    u = (difference.abs() if shape.norm == 1 else difference**2).sum(-1)
    u = (u.sqrt() if shape.takes_root else u).clamp(0, int(PRODUCT_HORIZON[precision]))
    terms = shape.value(u) * LazyTensor(V, axis=1)
    return terms.sum(dim=1, dtype_acc="float64", use_fast_math=False, backend=scheme, call=False)


def scheme_for(device: str, n_rows: int, n_columns: int, n_dimensions: int) -> str:
    """KeOps gives a GPU thread to each row, unless told to divide the columns among threads too."""
    if device == "cpu":
        return "CPU"
    is_flat = n_rows < FILLING_ROWS and n_columns >= 4 * THREADS
    return "GPU_2D" if is_flat and n_dimensions <= MAX_2D_DIMENSIONS else "GPU_1D"


def launch_shape(
    n_rows: int, n_dimensions: int, width: int, precision: str, scheme: str
) -> tuple[int, int]:
    """The rows and the columns of one launch, for `width` targets."""
    rows = max(1, min(n_rows, MAPPED_ENTRIES // n_dimensions))
    operations = CPU_LAUNCH_OPERATIONS if scheme == "CPU" else GPU_LAUNCH_OPERATIONS[precision]
    entries = operations // (2 * n_dimensions + width + SHAPE_OPERATIONS)
    columns = min(MAPPED_ENTRIES // n_dimensions, entries // rows)
    if scheme == "GPU_2D":
        columns = min(columns, THREADS * max(1, PARTIAL_SUMS // (max(rows, THREADS) * width)))
    return rows, max(1, columns)


class KeOpsEngine(TorchEngine):
    """The torch engine, with a product that forms no tile."""

    name = "keops"

    def __init__(self, n_threads: int, device: str) -> None:
        super().__init__(n_threads, device)
        with DEVICE_LOCK:
            pykeops = _pykeops()
        if device != "cpu" and not pykeops.config.gpu_available:
            raise RuntimeError(
                "KeOps can't use this GPU, because it found no CUDA headers and libraries. "
                "Install the extra cuda12 or cuda13, or pass engine='torch'."
            )

    def _launch(self, reduce: Callable[[], Array]) -> Array:
        if self.device != "cpu":  # KeOps runs on the default stream, which waits for no other
            torch.cuda.current_stream().synchronize()
        return reduce()

    def term_product(self, term: Term, A: Array, X: Array, V: Array, precision: str) -> Array:
        unit = self.unit_of(V)
        n_targets = V.shape[1]
        # Groups of equal width share one compiled formula.
        width = math.ceil(n_targets / math.ceil(n_targets / MAX_TARGETS))
        weights = (V / unit).to(getattr(torch, precision))
        groups = torch.nn.functional.pad(weights, (0, -n_targets % width)).split(width, 1)
        out = self.zeros((len(A), width * len(groups)))
        scheme = scheme_for(self.device, len(A), len(X), term.n_dimensions)
        rows, columns = launch_shape(len(A), term.n_dimensions, width, precision, scheme)
        with DEVICE_LOCK, self.in_use():
            for j in range(0, len(X), columns):
                x = self.coordinates(term, X[j : j + columns], precision).contiguous()
                for i in range(0, len(A), rows):
                    a = self.coordinates(term, A[i : i + rows], precision).contiguous()
                    for group, total in zip(groups, out[i : i + rows].split(width, 1), strict=True):
                        v = group[j : j + columns].contiguous()
                        total += self._launch(reduction(term.shape, a, x, v, precision, scheme))
        return out[:, :n_targets] * (unit * term.weight)

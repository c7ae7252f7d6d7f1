"""The fused product in KeOps. Everything else is the torch engine's."""

import itertools
import os
import shutil
import sys
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import IO

import torch

from krr_dask.engines.base import Array
from krr_dask.engines.torch_engine import DEVICE_LOCK, TorchEngine
from krr_dask.extras import require
from krr_dask.kernels import PRODUCT_HORIZON, Term

MAPPED_ENTRIES = 2**24  # coordinates mapped at once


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
        return require("pykeops", "torch")
    except Exception:
        # A process that was killed may have left a torn cache file, which breaks the import.
        shutil.rmtree(folder)
        folder.mkdir()
        for name in [name for name in sys.modules if name.startswith(("pykeops", "keopscore"))]:
            del sys.modules[name]
        return require("pykeops", "torch")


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
                "Install the CUDA toolkit and set CUDA_PATH, or pass engine='torch'."
            )

    def _fused(self, term: Term, a: Array, x: Array, weights: Array, precision: str) -> Array:
        from pykeops.torch import LazyTensor

        kernel = term.formula
        difference = LazyTensor(a, axis=0) - LazyTensor(x, axis=1)
        u = (difference.abs() if kernel.norm == 1 else difference**2).sum(-1)
        u = (u.sqrt() if kernel.takes_root else u).clamp(0, int(PRODUCT_HORIZON[precision]))
        terms = kernel.profile(u) * LazyTensor(weights, axis=1)
        return terms.sum(dim=1, dtype_acc="float64", use_fast_math=False)

    def term_product(self, term: Term, A: Array, X: Array, V: Array, precision: str) -> Array:
        out = self.zeros((len(A), V.shape[1]))
        unit = self.unit_of(V)
        weights = (V / unit).to(getattr(torch, precision)).contiguous()
        step = max(1, MAPPED_ENTRIES // term.n_dimensions)
        with DEVICE_LOCK:
            for j in range(0, len(X), step):
                x = self.coordinates(term, X[j : j + step], precision).contiguous()
                for i in range(0, len(A), step):
                    a = self.coordinates(term, A[i : i + step], precision).contiguous()
                    out[i : i + step] += self._fused(term, a, x, weights[j : j + step], precision)
        return out.mul_(unit * term.weight)

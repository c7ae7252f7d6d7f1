"""K(A, X) @ V and K(A, X) on one device. Each process picks its own engine."""

import glob
import os
import warnings
from functools import cache

import numpy as np

from krr_dask.engines.base import Array, Engine
from krr_dask.extras import require
from krr_dask.kernels import PreparedKernel, Shape

__all__ = [
    "ENGINES",
    "Array",
    "Engine",
    "dense_engine",
    "engine_for",
    "gpu_trouble",
    "installation_trouble",
    "make_engine",
    "sees_gpu",
]

ENGINES = ("auto", "numba", "torch", "keops")
DEVICE = "cuda:0"  # each dask-cuda worker sees its own GPU first
KEOPS_MAX_FEATURES = 100  # beyond this, a GEMM beats KeOps' fused loop


def sees_gpu() -> bool:
    """Whether this process was given an NVIDIA GPU. Makes no CUDA call."""
    visible = os.environ.get("CUDA_VISIBLE_DEVICES")
    if visible is not None:
        return visible.strip() not in ("", "-1", "NoDevFiles")
    return bool(glob.glob("/dev/nvidia[0-9]*"))


def installation_trouble() -> str | None:
    """Why torch can reach no GPU, or None. It takes no memory on any of them."""
    try:
        torch = require("torch", "cuda13")
    except ImportError as error:
        return str(error)
    if torch.version.cuda is None:
        return f"torch {torch.__version__} is a build without CUDA. Install a CUDA build."
    if not torch.cuda.is_available():
        return f"torch's CUDA {torch.version.cuda} found no usable device. Check the driver."
    return None


@cache  # a failure raises, so it is not kept: the device may only have been busy
def _launch_once() -> None:
    import torch

    from krr_dask.engines import device_memory

    device_memory.join_pool()  # torch's allocator can't change after its first use
    (torch.zeros(1, device=DEVICE) + 1).cpu()


def gpu_trouble() -> str | None:
    """Why the GPU that this process sees can't be used; None if it can, or if there is none.

    torch counts a card that its build has no code for as available, so this launches on it.
    """
    if not sees_gpu():
        return None
    if trouble := installation_trouble():
        return trouble
    try:
        _launch_once()
    except Exception as error:
        import torch

        cause = str(error).partition("\n")[0].rstrip(".")  # the rest is advice on debugging
        return (
            f"torch {torch.__version__} with CUDA {torch.version.cuda} can't run on it ({cause}). "
            "Check that the GPU is free, and that this build of torch supports it."
        )
    return None


@cache
def _keops_trouble() -> str | None:
    """Why KeOps can't run on this process's GPU, or None. Only compiling a formula can tell."""
    try:
        from krr_dask.engines.keops_engine import KeOpsEngine

        engine = KeOpsEngine(1, DEVICE)
        kernel, ones = PreparedKernel.at("rbf", np.zeros(1)), engine.zeros((2, 1)) + 1
        if (engine.to_host(engine.product(kernel, ones, ones, ones, "float32")) == 2).all():
            return None
        reason = "Its answer to a small product is wrong."
    except Exception as error:
        reason = str(error)
    notice = f"Using torch on the GPU, because KeOps, which is faster, does not work here: {reason}"
    warnings.warn(notice, RuntimeWarning, stacklevel=2)
    return notice


def _uses_gpu(name: str) -> bool:
    return name != "numba" and sees_gpu() and gpu_trouble() is None


def engine_for(name: str, are_rows_sparse: bool) -> str:
    """Sparse rows stay on the CPU, whichever engine is named."""
    return "numba" if are_rows_sparse else name


def dense_engine(name: str, n_threads: int) -> Engine:
    """The engine for work on explicit matrices, where KeOps adds nothing to torch."""
    uses_gpu = _uses_gpu(name)
    if name in ("numba", "auto") and not uses_gpu:
        from krr_dask.engines.numba_engine import NumbaEngine

        return NumbaEngine(n_threads)
    require("torch", "torch")
    from krr_dask.engines.torch_engine import TorchEngine

    return TorchEngine(n_threads, DEVICE if uses_gpu else "cpu")


def make_engine(name: str, shape: Shape, n_features: int, n_threads: int) -> Engine:
    """The named engine on this process's best device, or the best engine for "auto"."""
    uses_gpu = _uses_gpu(name)
    suits_keops = shape.has_cusp or n_features <= KEOPS_MAX_FEATURES  # a cusp rules out the GEMM
    tries_fused = name == "auto" and uses_gpu and suits_keops
    notice = _keops_trouble() if tries_fused else None
    if name == "keops" or (tries_fused and notice is None):
        require("torch", "torch")
        from krr_dask.engines.keops_engine import KeOpsEngine

        return KeOpsEngine(n_threads, DEVICE if uses_gpu else "cpu")
    engine = dense_engine(name, n_threads)
    engine.notice = notice
    return engine

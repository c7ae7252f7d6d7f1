"""K(A, X) @ V and K(A, X) on one device. Each process picks its own engine."""

import glob
import os
import warnings
from functools import cache

import numpy as np

from krr_dask.engines.base import Array, Engine
from krr_dask.extras import require
from krr_dask.kernels import SHAPES, PreparedKernel, Shape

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

ENGINES = ("auto", "numba", "torch", "keops", "triton")
DEVICE = "cuda:0"  # each dask-cuda worker sees its own GPU first
KEOPS_MAX_FEATURES = 100  # beyond this, a GEMM beats KeOps' fused loop
RBF = SHAPES["rbf"]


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
        engine = _keops_engine(1, DEVICE)
        kernel = PreparedKernel.at("rbf", np.zeros(1))
        ones = engine.zeros((2, 1)) + 1
        is_right = (engine.to_host(engine.product(kernel, ones, ones, ones, "float32")) == 2).all()
    except Exception as error:
        return str(error)
    return None if is_right else "Its answer to a small product is wrong."


@cache
def _triton_trouble(shape: Shape, n_features: int) -> str | None:
    """Why the Triton engine can't be trusted with such a term on this process's GPU, or None."""
    try:
        from krr_dask.engines.fused.check import check

        check(_triton_engine(1, DEVICE), shape if shape.is_stationary else RBF, n_features)
    except Exception as error:
        return str(error)
    return None


@cache
def _warn_once(notice: str) -> None:
    warnings.warn(notice, RuntimeWarning, stacklevel=2)


def _with_notice(engine: Engine, notice: str) -> Engine:
    _warn_once(notice)
    engine.notice = notice
    return engine


def _uses_gpu(name: str) -> bool:
    return name != "numba" and sees_gpu() and gpu_trouble() is None


def engine_for(name: str, are_rows_sparse: bool) -> str:
    """Sparse rows stay on the CPU, whichever engine is named."""
    return "numba" if are_rows_sparse else name


def dense_engine(name: str, n_threads: int) -> Engine:
    """The engine for work on explicit matrices, where the fused engines add nothing to torch."""
    uses_gpu = _uses_gpu(name)
    if name in ("numba", "auto", "triton") and not uses_gpu:
        from krr_dask.engines.numba_engine import NumbaEngine

        return NumbaEngine(n_threads)
    require("torch", "torch")
    from krr_dask.engines.torch_engine import TorchEngine

    return TorchEngine(n_threads, DEVICE if uses_gpu else "cpu")


def _keops_engine(n_threads: int, device: str) -> Engine:
    require("torch", "torch")
    from krr_dask.engines.keops_engine import KeOpsEngine

    return KeOpsEngine(n_threads, device)


def _triton_engine(n_threads: int, device: str) -> Engine:
    require("torch", "cuda13")
    require("triton", "cuda13")
    from krr_dask.engines.triton_engine import TritonEngine

    return TritonEngine(n_threads, device)


def _triton_as_named(shape: Shape, n_features: int, n_threads: int) -> Engine:
    if _uses_gpu("triton"):
        engine = _triton_engine(n_threads, DEVICE)
        if trouble := _triton_trouble(shape, n_features):
            raise RuntimeError(f"Triton does not work on this GPU: {trouble} Pass engine='auto'.")
        return engine
    if os.environ.get("TRITON_INTERPRET") == "1":
        return _triton_engine(n_threads, "cpu")
    # No error, since a GPU cluster's driver, or a laptop that loads its model, must predict too.
    notice = "Using the CPU's own engine, because engine='triton' needs a GPU."
    return _with_notice(dense_engine("numba", n_threads), notice)


def _quickest_on_gpu(shape: Shape, n_features: int, n_threads: int) -> Engine:
    trouble = _triton_trouble(shape, n_features)
    if trouble is None:
        return _triton_engine(n_threads, DEVICE)
    reasons = f"because Triton, which is faster, does not work here: {trouble}"
    if shape.has_cusp or n_features <= KEOPS_MAX_FEATURES:  # a cusp rules out the GEMM
        trouble = _keops_trouble()
        if trouble is None:
            engine = _keops_engine(n_threads, DEVICE)
            return _with_notice(engine, f"Using KeOps on the GPU, {reasons}")
        reasons += f" Nor does KeOps: {trouble}"
    return _with_notice(dense_engine("torch", n_threads), f"Using torch on the GPU, {reasons}")


def make_engine(name: str, shape: Shape, n_features: int, n_threads: int) -> Engine:
    """The named engine on this process's best device, or the best engine for "auto"."""
    if name == "triton":
        return _triton_as_named(shape, n_features, n_threads)
    if name == "keops":
        return _keops_engine(n_threads, DEVICE if _uses_gpu(name) else "cpu")
    if name == "auto" and _uses_gpu(name):
        return _quickest_on_gpu(shape, n_features, n_threads)
    return dense_engine(name, n_threads)

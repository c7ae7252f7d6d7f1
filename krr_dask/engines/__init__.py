"""K(A, X) @ V and K(A, X) on one device. Each process picks its own engine."""

import glob
import os

from krr_dask.engines.base import Array, Engine
from krr_dask.extras import require
from krr_dask.kernels import Formula

__all__ = ["ENGINES", "Array", "Engine", "gpu_trouble", "make_engine", "sees_gpu"]

ENGINES = ("auto", "numba", "torch", "keops")
KEOPS_MAX_FEATURES = 100  # beyond this, a GEMM beats KeOps' fused loop


def sees_gpu() -> bool:
    """Whether this process was given an NVIDIA GPU. Makes no CUDA call."""
    visible = os.environ.get("CUDA_VISIBLE_DEVICES")
    if visible is not None:
        return visible.strip() not in ("", "-1", "NoDevFiles")
    return bool(glob.glob("/dev/nvidia[0-9]*"))


def gpu_trouble() -> str | None:
    """Why the GPU that this process sees can't be used; None if it can, or if there is none."""
    if not sees_gpu():
        return None
    try:
        torch = require("torch", "cuda13")
    except ImportError as error:
        return str(error)
    if torch.version.cuda is None:
        return f"torch {torch.__version__} is a build without CUDA. Install a CUDA build."
    if not torch.cuda.is_available():
        return f"torch's CUDA {torch.version.cuda} found no usable device. Check the driver."
    return None


def make_engine(name: str, kernel: Formula, n_features: int, n_threads: int) -> Engine:
    """The named engine on this process's best device, or the best engine for "auto"."""
    on_gpu = name != "numba" and sees_gpu() and gpu_trouble() is None
    if name == "numba" or (name == "auto" and not on_gpu):
        from krr_dask.engines.numba_engine import NumbaEngine

        return NumbaEngine(n_threads)
    require("torch", "torch")
    # Each dask-cuda worker sees its own GPU first.
    device = "cuda:0" if on_gpu else "cpu"
    fused_is_faster = kernel.norm == 1 or n_features <= KEOPS_MAX_FEATURES
    if name == "keops" or (name == "auto" and fused_is_faster):
        from krr_dask.engines.keops_engine import KeOpsEngine

        return KeOpsEngine(n_threads, device)
    from krr_dask.engines.torch_engine import TorchEngine

    return TorchEngine(n_threads, device)

"""The insides of KeOps. `make nvrtc` checks them. Call these after importing pykeops."""

import os
from pathlib import Path

from krr_dask.arrays import Array


def gather_headers() -> None:
    """Make the header that KeOps would otherwise look for under CUDA_PATH at its first formula."""
    from keopscore.utils.gpu_utils import custom_cuda_include_fp16_path

    custom_cuda_include_fp16_path()


def compile_for_gpu(reduction: Array, precision: str, scheme: str) -> str:
    """Compile a reduction that has not been called, as calling it would. Returns its source."""
    from keopscore.get_keops_dll import get_keops_dll
    from pykeops.common.parse_type import parse_dtype_acc

    routine = reduction.callfun
    is_2d = scheme == "GPU_2D"
    flags = routine.optional_flags
    dtype = {"float32": "float", "float64": "double"}[precision]
    template = "GpuReduc2D" if is_2d else "GpuReduc1D"
    formula = template, routine.formula, flags["enable_chunks"], -1, 0, list[str]()
    sums = routine.nargs, dtype, parse_dtype_acc(flags["dtype_acc"], precision), flags["sum_scheme"]
    on_device = 1, 1, int(is_2d), False, flags["use_fast_math"], 0
    tag, _, binary, *_ = get_keops_dll(*formula, *sums, *on_device)
    return Path(os.fsdecode(binary)).with_name(f"{tag}.cu").read_text()

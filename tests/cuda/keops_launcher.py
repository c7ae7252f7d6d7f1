"""Puts the stand-ins for the driver and NVRTC under KeOps' own CUDA launcher."""

import ctypes
import os
import re
import subprocess
import tempfile
from collections import Counter
from functools import cache
from pathlib import Path

from cuda import pathfinder

from device_tensors import DeviceTensor
from krr_dask.engines import keops_engine
from which_gpu import FOLDER_VARIABLE

HERE = Path(__file__).parent
COMPILER = ["g++", "-std=c++17", "-shared", "-fPIC"]
SCHEMES = {"keops GPU_1D": b"GpuConv1DOnDevice", "keops GPU_2D": b"GpuConv2DOnDevice"}


def _in_folder(name):
    return Path(os.environ[FOLDER_VARIABLE], name)


def _build_driver(library):
    headers = [pathfinder.find_nvidia_header_directory(name) for name in ("cudart", "nvrtc")]
    sources = [HERE / "libcuda.cpp", HERE / "nvrtc.cpp"]
    output = [f"-Wl,-soname,{library.name}", "-o", library]
    subprocess.run([*COMPILER, *(f"-I{each}" for each in headers), *sources, *output], check=True)


def build():
    """Make the driver and KeOps' compiler, unless an earlier process has."""
    library = _in_folder("libcuda.so.1")
    # Each process builds KeOps' launcher, which takes far longer to optimize than to run.
    compiler = _in_folder("g++-unoptimized")
    if not library.exists():
        compiler.write_text('#!/bin/sh\nexec g++ "$@" -O0\n')
        compiler.chmod(0o755)
        _build_driver(library)
    os.environ["CXX"] = str(compiler)


@cache
def driver():
    """Loaded globally and before the real NVRTC, so that its functions are the ones found."""
    return ctypes.CDLL(str(_in_folder("libcuda.so.1")), ctypes.RTLD_GLOBAL)


def launches():
    """How often this process has launched each of KeOps' schemes."""
    return Counter({scheme: driver().count_launches(kernel) for scheme, kernel in SCHEMES.items()})


def as_cpp(source):
    """CUDA source with its shared arrays as pointers, and an entry point for each kernel."""
    shared_array = r"extern __shared__ (\w+) (\w+)\[\];"
    source = re.sub(shared_array, r"\1 *\2 = static_cast<\1 *>(shared_memory);", source)
    entries = [
        f'extern "C" void enter_{name}(void **arguments) {{ call_with({name}, arguments); }}'
        for name in re.findall(r"__global__ void (\w+)", source)
    ]
    return "\n".join(['#include "device.h"', source, *entries])


@ctypes.CFUNCTYPE(ctypes.c_bool, ctypes.c_char_p, ctypes.c_void_p, ctypes.c_size_t)
def compile_for_cpu(source, path, room):
    library = Path(tempfile.mkdtemp(dir=os.environ[FOLDER_VARIABLE]), "kernels.so")
    command = [*COMPILER, "-O1", f"-I{HERE}", "-xc++", "-", "-o", library]
    (ctypes.c_char * room).from_address(path).value = bytes(library)
    return subprocess.run(command, input=as_cpp(source.decode()), text=True).returncode == 0


def _memory_kind(tensors):
    from pykeops.common.get_options import SetBackend

    assert all(isinstance(each, DeviceTensor) for each in tensors), "KeOps was given host memory"
    return SetBackend.memtype["device"]


def install():
    hook = ctypes.c_void_p.in_dll(driver(), "compile_for_cpu")
    hook.value = ctypes.cast(compile_for_cpu, ctypes.c_void_p).value
    import_pykeops = keops_engine._pykeops

    def import_and_admit_device_tensors():
        """KeOps tests for torch.Tensor by exact type, in two places."""
        pykeops = import_pykeops()
        from pykeops.common.get_options import SetBackend
        from pykeops.torch.utils import torchtools

        torchtools.arraytype = DeviceTensor
        SetBackend._find_mem = staticmethod(_memory_kind)
        return pykeops

    keops_engine._pykeops = import_and_admit_device_tensors

"""Compile our KeOps formulas for a GPU on a machine that has none, and report register spills.

`make nvrtc` runs this. A stub stands in for the driver, and claims one A100. All else is real: our
search for the toolkit, KeOps' own build, and NVRTC. Nothing is launched.
"""

import atexit
import ctypes
import itertools
import os
import re
import subprocess
import tempfile
from pathlib import Path

import torch

from krr_dask.engines import keops_engine
from krr_dask.internals.keops import compile_for_gpu
from krr_dask.kernels import SHAPES

DRIVER = """
int cuInit(unsigned flags) { return 0; }
int cuDeviceGetCount(int *count) { *count = 1; return 0; }
int cuDeviceGet(int *device, int number) { *device = number; return 0; }
/* NVRTC asks for the driver's cache, and must hear that there is none. */
int cuGetExportTable(void **table, void *id) { return 801; }
/* Threads in a block, its shared memory, and the major compute capability. */
int cuDeviceGetAttribute(int *value, int name, int device) {
    *value = name == 1 ? 1024 : name == 8 ? 49152 : name == 75 ? 8 : 0;
    return 0;
}
"""
# Every kernel with the taxi data's shape, and then the costliest at the engine's limits.
CASES = [
    *((name, 9, 1) for name in SHAPES),
    ("matern52", 9, keops_engine.MAX_TARGETS),
    ("matern52", keops_engine.MAX_2D_DIMENSIONS, 1),
    ("laplacian", 784, 1),
]


def load_stub_driver(folder):
    library = Path(folder, "libcuda.so.1")
    command = ["gcc", "-shared", "-fPIC", f"-Wl,-soname,{library.name}", "-xc", "-", "-o", library]
    subprocess.run(command, input=DRIVER, text=True, check=True)
    ctypes.CDLL(str(library), ctypes.RTLD_GLOBAL)


def registers_and_spills(source):
    from cuda import pathfinder

    nvrtc = ctypes.CDLL(pathfinder.load_nvidia_dynamic_lib("nvrtc").abs_path)
    program, size = ctypes.c_void_p(), ctypes.c_size_t()
    options = (ctypes.c_char_p * 2)(b"-arch=sm_80", b"--ptxas-options=-v")
    nvrtc.nvrtcCreateProgram(ctypes.byref(program), source.encode(), None, 0, None, None)
    status = nvrtc.nvrtcCompileProgram(program, len(options), options)
    nvrtc.nvrtcGetProgramLogSize(program, ctypes.byref(size))
    log = ctypes.create_string_buffer(size.value)
    nvrtc.nvrtcGetProgramLog(program, log)
    nvrtc.nvrtcDestroyProgram(ctypes.byref(program))
    if status:
        raise SystemExit(log.value.decode())
    patterns = rb"Used (\d+) registers", rb"(\d+) bytes spill stores", rb"(\d+) bytes stack frame"
    return [max(map(int, re.findall(pattern, log.value))) for pattern in patterns]


def main(folder):
    os.environ["KEOPS_CACHE_FOLDER"] = folder
    load_stub_driver(folder)
    if not keops_engine._pykeops().config.gpu_available:
        raise SystemExit("KeOps did not find the CUDA toolkit.")
    if not list(Path(folder).rglob("pykeops_nvrtc*.so")):
        raise SystemExit("KeOps could not build its launcher. Set PYKEOPS_VERBOSE=1 to see why.")
    row = "{:<10}{:>9}{:>8}{:>10}{:>8}{:>10}{:>14}{:>12}".format
    names = ["kernel", "features", "targets", "precision", "scheme", "registers"]
    print(row(*names, "bytes spilled", "stack bytes"))
    for (name, d, t), precision in itertools.product(CASES, ["float32", "float64"]):
        a, x, V = (torch.zeros(2, width, dtype=getattr(torch, precision)) for width in (d, d, t))
        for scheme in sorted({keops_engine.scheme_for("cuda", n, 10**6, d) for n in (1, 10**6)}):
            reduction = keops_engine.reduction(SHAPES[name], a, x, V, precision, scheme)
            usage = registers_and_spills(compile_for_gpu(reduction, precision, scheme))
            print(row(name, d, t, precision, scheme, *usage), flush=True)


if __name__ == "__main__":
    folder = tempfile.TemporaryDirectory()
    atexit.register(folder.cleanup)  # after KeOps, which writes there as Python exits
    main(folder.name)

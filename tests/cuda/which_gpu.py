"""Whether the work goes to this machine's cards, or to two GPUs that are made of stand-ins."""

import atexit
import importlib
import os
import tempfile

from krr_dask.engines import sees_gpu

FOLDER_VARIABLE = "KRR_DASK_STAND_INS"  # names the folder where they are built
HAS_CARD = FOLDER_VARIABLE not in os.environ and sees_gpu()
# What the driver and each worker import before any work.
MODULES = ["counted_work"] if HAS_CARD else ["stand_ins", "counted_work"]


def _build_stand_ins():
    """Processes that start from this one inherit the folder, and share what is compiled there."""
    if FOLDER_VARIABLE not in os.environ:
        temporary = tempfile.TemporaryDirectory()
        atexit.register(temporary.cleanup)  # after KeOps, which writes there as Python exits
        os.environ[FOLDER_VARIABLE] = temporary.name
    os.environ.update(
        CUDA_VISIBLE_DEVICES="0,1",
        KEOPS_CACHE_FOLDER=os.environ[FOLDER_VARIABLE],
        TRITON_INTERPRET="1",
        # dask-cuda's own switches for a machine without the GPUs that it names.
        DASK_CUDA_TEST_DISABLE_DEVICE_SPECIFIC="1",
        DASK_CUDA_TEST_SINGLE_GPU="1",
    )
    importlib.import_module("keops_launcher").build()


def set_up():
    """Give this process a GPU, and count its work there. Call it before Triton is imported."""
    if not HAS_CARD:
        _build_stand_ins()
    for name in MODULES:
        importlib.import_module(name)

"""Importing this gives the process a GPU that is made of stand-ins. Workers import it too."""

import sys
from collections import Counter

import dask.array as da

import device_tensors
import keops_launcher
from krr_dask.engines.numba_engine import NumbaEngine
from strict_cupy import cupy

_cpu_engines = Counter()
_make_cpu_engine = NumbaEngine.__init__


def _count_cpu_engine(engine, *arguments):
    _cpu_engines["cpu engines"] += 1
    _make_cpu_engine(engine, *arguments)


def work_done():
    """This process's torch operations on the device, its KeOps launches, and its CPU engines."""
    return device_tensors.operations + Counter(keops_launcher.launches()) + _cpu_engines


device_tensors.install()
keops_launcher.install()
sys.modules["cupy"] = cupy
da.register_chunk_type(cupy.ndarray)
NumbaEngine.__init__ = _count_cpu_engine

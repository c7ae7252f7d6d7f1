"""Importing this gives the process a GPU that is made of stand-ins. Workers import it too."""

import sys

import dask.array as da

import device_tensors
import keops_launcher
import triton_launcher
from strict_cupy import cupy

device_tensors.install()
keops_launcher.install()
triton_launcher.install()
sys.modules["cupy"] = cupy
da.register_chunk_type(cupy.ndarray)

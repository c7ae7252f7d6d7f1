"""The kinds of array. They span libraries with no common type, so none is checked."""

from types import ModuleType
from typing import Any, TypeAlias

import numpy as np

UserArray: TypeAlias = Any  # any container that `fit` takes, or that `predict` returns
Eager: TypeAlias = Any  # NumPy or CuPy
Lazy: TypeAlias = Any  # a Dask collection
AnyArray: TypeAlias = Any  # Eager or Lazy
# An array on the engine's device. Outside the engines, code uses only what NumPy and torch
# spell alike: indexing, arithmetic, `@`, `.T`, `.sum(axis)` and `.clip`.
Array: TypeAlias = Any


def array_module(values: Eager) -> ModuleType:
    if hasattr(values, "__cuda_array_interface__"):
        import cupy

        return cupy
    return np

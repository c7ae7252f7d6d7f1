"""Names for the kinds of array. They span libraries with no common type, so none is checked."""

from typing import Any, TypeAlias

UserArray: TypeAlias = Any  # any container that `fit` takes, or that `predict` returns
Eager: TypeAlias = Any  # NumPy or CuPy
Lazy: TypeAlias = Any  # a Dask collection
AnyArray: TypeAlias = Any  # Eager or Lazy
# An array on the engine's device. Outside the engines, code uses only what NumPy and torch
# spell alike: indexing, arithmetic, `@`, `.T`, `.sum(axis)` and `.clip`.
Array: TypeAlias = Any

"""Numba's code generation helpers, and its switch for reference counts."""

from numba import config
from numba.core import cgutils
from numba.core.codegen import get_host_cpu_features

__all__ = ["cgutils"]

NO_REFERENCE_COUNTS = {"_nrt": False}


def cpu_features() -> str:
    """The features that Numba compiles for."""
    forced = vars(config)["CPU_FEATURES"]
    return str(get_host_cpu_features() if forced is None else forced)

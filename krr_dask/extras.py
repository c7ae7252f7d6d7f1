"""Optional dependencies."""

import importlib
from types import ModuleType


def missing_extra(what: str, extra: str) -> ImportError:
    return ImportError(
        f"{what} is not installed. In your clone of krr-dask, run: pip install '.[{extra}]'"
    )


def require(module: str, extra: str) -> ModuleType:
    """Import `module`, or name the extra that brings it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        if error.name != module.partition(".")[0]:
            raise
        raise missing_extra(error.name, extra) from error

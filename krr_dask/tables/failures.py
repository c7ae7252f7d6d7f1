"""The many errors of file systems and decoders, as one line without credentials."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from krr_dask.storage import redact


class _Explained(OSError):
    """Already says what was being done, so an outer `explaining` lets it through."""


@contextmanager
def explaining(action: str) -> Iterator[None]:
    """Turn a library's error into `OSError("Cannot <action>: <cause>")`."""
    try:
        yield
    except (ImportError, MemoryError):
        raise
    except Exception as error:
        is_ours = type(error) is ValueError or type(error).__module__.startswith("krr_dask")
        if is_ours and str(error) == redact(str(error)):
            raise
        cause = " ".join(redact(str(error)).split())
        # Not chained: the original may quote a signed URL.
        raise _Explained(f"Cannot {action}: {type(error).__name__}: {cause}") from None

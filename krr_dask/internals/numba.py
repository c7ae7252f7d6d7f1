"""Numba's code generation helpers, its switch for reference counts, and its cache on disk."""

import hashlib
import pickle
import sys
import uuid
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from numba import config
from numba.core import cgutils
from numba.core.caching import FunctionCache
from numba.core.codegen import get_host_cpu_features
from numba.core.serialize import dumps

__all__ = ["cgutils"]

NO_REFERENCE_COUNTS = {"_nrt": False}
CHECKSUM_BYTES = hashlib.sha256().digest_size


def cpu_features() -> str:
    """The features that Numba compiles for."""
    forced = vars(config)["CPU_FEATURES"]
    return str(get_host_cpu_features() if forced is None else forced)


class _Entries:
    """A function's machine code on disk, in one file for each signature and processor.

    Numba numbers its files through an index, which processes that save at once get wrong. These
    are named by their key, so they need no index and no lock.
    """

    def __init__(self, folder: Path, name: str, stamp: str) -> None:
        self._folder = folder
        self._name = name
        self._stamp = stamp

    def _path(self, key: object) -> Path:
        digest = hashlib.sha256(repr(key).encode()).hexdigest()[:32]
        return self._folder / f"{self._name}.{sys.implementation.cache_tag}.{digest}.nbc"

    def _checksum(self, payload: bytes) -> bytes:
        """Differs if the file is torn, or is from other sources or another Numba."""
        origin = f"{self._stamp} {numba.__version__}".encode()
        return hashlib.sha256(origin + payload).digest()

    def load(self, key: object) -> object | None:
        contents = self._path(key).read_bytes()
        payload = contents[CHECKSUM_BYTES:]
        if contents[:CHECKSUM_BYTES] != self._checksum(payload):
            return None
        return pickle.loads(payload)  # type: ignore[no-any-return]

    def save(self, key: object, code: object) -> None:
        payload = dumps(code)
        draft = self._folder / f"{uuid.uuid4().hex}.tmp"
        try:
            draft.write_bytes(self._checksum(payload) + payload)
            draft.replace(self._path(key))
        finally:
            draft.unlink(missing_ok=True)


class _Cache(FunctionCache):
    """Numba's folder and keys with our files. Trouble with the disk costs only a compilation."""

    def __init__(self, function: Callable[..., Any], stamp: str) -> None:
        super().__init__(function)
        name = f"{function.__module__}.{function.__name__}"
        self._cache_file: Any = _Entries(Path(self.cache_path), name, stamp)

    def _guard_against_spurious_io_errors(self) -> Any:
        return suppress(OSError)


def cache_on_disk(dispatcher: Any, stamp: str) -> None:
    """Keep what the dispatcher compiles, for every process that gives the same `stamp`."""
    with suppress(RuntimeError, OSError):  # no folder can be written
        dispatcher._cache = _Cache(dispatcher.py_func, stamp)

"""torch's thread count and matmul precision, which belong to the user's whole process.

They are ours only while we compute, and are then put back as they were.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch

# From torch 2.9 on, each of these has a precision of its own.
_BACKENDS: list[Any] = [
    matmul
    for library in (torch.backends.cuda, torch.backends.mkldnn)
    if hasattr(matmul := getattr(library, "matmul", None), "fp32_precision")
]


class _Precision(NamedTuple):
    """That of float32 matrix products."""

    overall: str
    of_backends: list[str]

    @classmethod
    def read(cls) -> "_Precision":
        try:
            overall = torch.get_float32_matmul_precision()
        except RuntimeError:  # torch won't tell, once a backend's own has been set
            overall = "highest"
        return cls(overall, [backend.fp32_precision for backend in _BACKENDS])

    def restore(self) -> None:
        torch.set_float32_matmul_precision(self.overall)
        for backend, precision in zip(_BACKENDS, self.of_backends, strict=True):
            backend.fp32_precision = precision


_lock = threading.Lock()
_found: list[tuple[int, _Precision]] = []  # the user's settings, once for each open block
_thread = threading.local()


def _set_threads(n_threads: int) -> None:
    if torch.get_num_threads() != n_threads:  # setting it rebuilds a pool
        torch.set_num_threads(n_threads)


@contextmanager
def borrowed(n_threads: int) -> Iterator[None]:
    """Compute on this many threads, with all of float32's digits: TF32 keeps only three."""
    with _lock:
        users = _found[0] if _found else (torch.get_num_threads(), _Precision.read())
        _found.append(users)
        torch.set_float32_matmul_precision("highest")
        outer_threads = getattr(_thread, "n_threads", None)
        _thread.n_threads = n_threads
        _set_threads(n_threads)
    try:
        yield
    finally:
        with _lock:
            users_threads, precision = _found.pop()
            _thread.n_threads = outer_threads
            _set_threads(outer_threads or users_threads)  # each thread has a count of its own
            if not _found:
                precision.restore()

"""A store's errors: which ones pass, which mean wrong credentials, and how to print them.

The file systems are optional and share no base class, so errors are known by status or by name.
"""

import errno
import os
import random
import re
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

from krr_dask import config

T = TypeVar("T")

_GAVE_UP = "krr-dask tried again several times, and the error did not pass."
_TRANSIENT_STATUSES = {408, 429, 500, 502, 503, 504}
# s3fs gives EBUSY for a 503, and for a 500 EREMOTEIO where the platform has it.
_TRANSIENT_ERRNOS = {
    getattr(errno, name, errno.EIO) for name in ("EIO", "EREMOTEIO", "EBUSY", "EAGAIN", "ESTALE")
}
_TRANSIENT_NAMES = re.compile(
    "Connection|Timeout|ClientPayloadError|IncompleteRead|ChunkedEncodingError|ChecksumError"
    "|HTTPClientError|ResponseParserError|TransportError|Service(Request|Response)Error"
)
# Despite their 4xx statuses. An upload is gone if only the reply to its last request was lost.
_TRANSIENT_S3_CODES = {"RequestTimeout", "OperationAborted", "IncompleteBody", "NoSuchUpload"}
_DENIED_NAMES = re.compile("PermissionError|Credentials?(Retrieval)?Error|Authentication|Refresh")
_NO_ROOM_ERRNOS = {errno.ENOSPC, errno.EFBIG, getattr(errno, "EDQUOT", errno.ENOSPC)}
_ABSENT = (FileNotFoundError, IsADirectoryError, NotADirectoryError)


def redact(text: str | os.PathLike[str]) -> str:
    """Remove the user, password and query string from every URL in `text`."""
    text = re.sub(r"(?<=://)[^/\s]*@", "", os.fspath(text))
    # A quote at the end is the text's own, and closes the URL.
    return re.sub(r"(://[^\s?]*)\?\S*?(?=['\"][^\w\s]*(\s|$)|\s|$)", r"\1", text)


def _reply(error: BaseException | None) -> tuple[int, str]:
    """The HTTP status behind an error, or 0, and S3's word for it."""
    if isinstance(response := getattr(error, "response", None), dict):  # botocore
        status = response.get("ResponseMetadata", {}).get("HTTPStatusCode", 0)
        return status, response.get("Error", {}).get("Code", "")
    for name in ("status_code", "status", "code"):  # Azure, aiohttp, gcsfs
        if re.fullmatch(r"[45]\d\d", status := str(getattr(error, name, ""))):
            return int(status), ""
    # s3fs and fsspec translate their clients' errors into built-in ones.
    return _reply(error.__cause__) if isinstance(error, OSError) else (0, "")


def _is_named(error: BaseException, names: re.Pattern[str]) -> bool:
    return any(names.search(kind.__name__) for kind in type(error).__mro__)


def is_transient(error: BaseException) -> bool:
    """Whether the same request may well succeed a moment later."""
    status, code = _reply(error)
    if status >= 400:
        return status in _TRANSIENT_STATUSES or code in _TRANSIENT_S3_CODES
    if _is_named(error, _TRANSIENT_NAMES):
        return True
    if not isinstance(error, OSError):
        return False
    # fsspec reports a web server that it could not reach as a missing file.
    cause = error.__cause__
    return error.errno in _TRANSIENT_ERRNOS or (cause is not None and is_transient(cause))


def is_denied(error: BaseException | None) -> bool:
    """Whether credentials are missing or wrong, or do not allow the request."""
    return error is not None and (
        _reply(error)[0] in (401, 403)
        or _is_named(error, _DENIED_NAMES)
        or str(error).startswith("Forbidden")  # gcsfs's 403
    )


def retrying(action: Callable[[], T]) -> T:
    """Run `action`, trying again a bounded number of times after a transient store error."""
    pauses = iter(config.retry_pauses())
    while True:
        try:
            return action()
        except Exception as error:
            # The note keeps nested calls from multiplying their attempts.
            if not is_transient(error) or _GAVE_UP in getattr(error, "__notes__", ()):
                raise
            if (pause := next(pauses, None)) is None:
                error.add_note(_GAVE_UP)
                raise
        # Spread out, so that workers that were throttled together do not come back together.
        time.sleep(pause * random.SystemRandom().uniform(0.75, 1.25))


def explained(error: Exception, place: str) -> OSError:
    """A built-in error that names the place and the cause, and quotes no credential."""
    # A file system may quote the path without its protocol.
    text = re.sub(r"\?\S+", "", redact(str(error)))
    cause = f"{type(error).__name__}: {text}"
    if is_transient(error):
        return OSError(f"{place}: the store kept failing. {cause}")
    if kind := next((kind for kind in _ABSENT if isinstance(error, kind)), None):
        return kind(f"{place}: {cause}")
    if is_denied(error):
        return PermissionError(f"{place}: access is denied; check the credentials. {cause}")
    return OSError(f"{place}: {cause}")


@contextmanager
def naming_full_disk(path: str) -> Iterator[None]:
    """The system does not say which file it had no room to write."""
    try:
        yield
    except OSError as error:
        if error.errno not in _NO_ROOM_ERRNOS or error.filename:
            raise
        raise OSError(error.errno, error.strerror, path) from None

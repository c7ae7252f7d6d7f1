"""Keeping a second copy of a job out of its work folder, on a disk or an object store.

On a disk, the system holds a lock until the process ends. Object stores have no locks, so there
each copy writes a claim, and goes on only if that is the only one. A claim counts while its process
lives. From another machine, that shows in its being renewed.
"""

from __future__ import annotations

import itertools
import json
import logging
import random
import re
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import asdict, dataclass, replace

import filelock
import psutil

from krr_dask.storage import Location

logger = logging.getLogger("krr_dask")

LOCK_FILE = ".lock"
LEASE_SECONDS = 30.0  # without a renewal, after which a copy on another machine counts as dead
RENEWALS_PER_LEASE = 6
MAX_BACKOFF_SECONDS = 0.5
_CLAIM_NAME = re.compile(r"\.running-[0-9a-f]{32}")

# A process outlives its runs, so its being alive says nothing of its own claims.
_names_in_use: set[str] = set()


@dataclass(frozen=True)
class Claim:
    """The process that runs a job."""

    host: str
    host_started: float  # tells apart containers that have one name, but not the same processes
    pid: int
    started: float
    renewals: int = 0

    @classmethod
    def of_this_process(cls) -> Claim:
        process = psutil.Process()
        first_process = psutil.Process(min(psutil.pids()))
        return cls(
            socket.gethostname(), first_process.create_time(), process.pid, process.create_time()
        )


def _already_running(where: str) -> RuntimeError:
    return RuntimeError(
        f"Another copy of this job is already running {where}. Wait for it to end, or stop it."
    )


def _write(file: Location, claim: Claim) -> None:
    file.write(json.dumps(asdict(claim)).encode())


def _read(file: Location) -> Claim | None:
    """None if it is gone or damaged."""
    try:
        return Claim(**json.loads(file.read()))
    except (FileNotFoundError, ValueError, TypeError):
        return None


def _has_process(claim: Claim) -> bool:
    try:
        process = psutil.Process(claim.pid)
        return process.create_time() == claim.started and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def _is_renewed(file: Location, claim: Claim, lease: float) -> bool:
    """It watches the file, so the two machines' clocks need not agree."""
    logger.info("Waiting up to %g s for a sign that the job still runs on %s.", lease, claim.host)
    deadline = time.monotonic() + lease
    while time.monotonic() < deadline:
        time.sleep(lease / RENEWALS_PER_LEASE / 4)
        latest = _read(file)
        if latest != claim:
            return latest is not None
    return False


def _is_alive(workdir: Location, name: str, claim: Claim, lease: float) -> bool:
    ours = Claim.of_this_process()
    if (claim.host, claim.host_started) != (ours.host, ours.host_started):
        return _is_renewed(workdir / name, claim, lease)
    if claim.pid == ours.pid:
        return name in _names_in_use
    return _has_process(claim)


def _claim_names(workdir: Location) -> list[str]:
    return [name for name in workdir.names() if _CLAIM_NAME.fullmatch(name)]


def _clear_dead_claims(workdir: Location, lease: float) -> None:
    """Raises at one that is alive."""
    for name in _claim_names(workdir):
        claim = _read(workdir / name)
        if claim is not None and _is_alive(workdir, name, claim, lease):
            raise _already_running(f"in {workdir}, as process {claim.pid} on {claim.host}")
        (workdir / name).remove_file()


def _take_turn(workdir: Location, name: str, claim: Claim, lease: float) -> None:
    while True:
        _clear_dead_claims(workdir, lease)
        _write(workdir / name, claim)
        if set(_claim_names(workdir)) <= {name}:
            return
        # Two copies have started at once. Both step back, and the first to return goes on.
        (workdir / name).remove_file()
        time.sleep(random.SystemRandom().uniform(0, MAX_BACKOFF_SECONDS))


@contextmanager
def _renewing(file: Location, claim: Claim, lease: float) -> Iterator[None]:
    """The claim is removed at the end."""
    has_ended = threading.Event()

    def renew() -> None:
        for count in itertools.count(1):
            if has_ended.wait(lease / RENEWALS_PER_LEASE):
                return
            with suppress(OSError):  # the job's own writes tell of a store that goes on failing
                _write(file, replace(claim, renewals=count))

    thread = threading.Thread(target=renew, name="krr-dask-claim", daemon=True)
    thread.start()
    try:
        yield
    finally:
        has_ended.set()
        thread.join()
        with suppress(OSError):  # a claim that stays behind stops no one
            file.remove_file()


@contextmanager
def _claiming(workdir: Location, lease: float) -> Iterator[None]:
    name = f".running-{uuid.uuid4().hex}"
    claim = Claim.of_this_process()
    _names_in_use.add(name)
    try:
        _take_turn(workdir, name, claim, lease)
        with _renewing(workdir / name, claim, lease):
            yield
    finally:
        _names_in_use.remove(name)


@contextmanager
def _locking(workdir: Location) -> Iterator[None]:
    try:
        lock = filelock.FileLock((workdir / LOCK_FILE).path).acquire(timeout=0)
    except filelock.Timeout:
        raise _already_running(f"in {workdir}") from None
    with lock:
        yield


def running_alone(workdir: Location, lease: float = LEASE_SECONDS) -> AbstractContextManager[None]:
    """Entering it raises `RuntimeError` if another copy of the job is running."""
    return _locking(workdir) if workdir.is_local else _claiming(workdir, lease)

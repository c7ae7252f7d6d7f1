"""Keeping a second copy of a job out of its work folder, on a disk or an object store.

Object stores have no locks. So each copy writes a claim, and goes on only if that is the only one.
A claim counts while its process lives. From another machine, that shows in its being renewed.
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
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, replace

import psutil

from krr_dask.storage import Location

logger = logging.getLogger("krr_dask")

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
            raise RuntimeError(
                f"Another copy of this job is already running in {workdir}: process {claim.pid} "
                f"on {claim.host}. Wait for it to end, or stop it."
            )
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


@contextmanager
def running_alone(workdir: Location, lease: float = LEASE_SECONDS) -> Iterator[None]:
    """Raises `RuntimeError` if another copy of the job is running."""
    name = f".running-{uuid.uuid4().hex}"
    claim = Claim.of_this_process()
    _names_in_use.add(name)
    try:
        _take_turn(workdir, name, claim, lease)
        try:
            with _renewing(workdir / name, claim, lease):
                yield
        finally:
            with suppress(OSError):  # a claim that stays behind stops no one
                (workdir / name).remove_file()
    finally:
        _names_in_use.remove(name)

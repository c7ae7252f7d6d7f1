"""Checkpoints: numbered generations, each one file that is whole or else ignored."""

from __future__ import annotations

import hashlib
import io
import json
import logging
import re
import uuid
from contextlib import suppress
from dataclasses import asdict

import numpy as np

from krr_dask.solver.state import Memory, Progress, Snapshot, SweepPlace
from krr_dask.storage import Location
from krr_dask.storage.groups import Json, check_version
from krr_dask.storage.location import PARTIAL
from krr_dask.storage.parcels import write_archive

logger = logging.getLogger("krr_dask")

FORMAT_VERSION = 2
MAX_MEMORY_BYTES = 2**27  # more of an acceleration's memory would cost more to write than it saves
GENERATION = re.compile(r"generation-(\d+)-([0-9a-f]{16})-[0-9a-f]{8}\.npz")
ABANDONED = re.compile(GENERATION.pattern + PARTIAL)
BUDGETED = "budgeted"
NEWTON_STEPS = "newton"
Contents = tuple[Json, list[np.ndarray]]  # a generation's header and arrays


class _Damaged(Exception):
    """A generation that the store delivered in full, and that does not decode."""


def problem_tag(identity: Json) -> str:
    return hashlib.sha256(json.dumps(identity, sort_keys=True).encode()).hexdigest()[:16]


def _array_names(header: Json) -> list[str]:
    count = header["memory"]["count"] if "memory" in header else 0
    return ["u", "r", *(f"memory-{index}" for index in range(count))]


def _decode(path: Location, content: bytes, whole: bool) -> Contents:
    try:
        # Reading a member to its end verifies its CRC-32.
        with np.load(io.BytesIO(content)) as archive:
            header = json.loads(archive["header"].tobytes())
            is_known = (version := int(header["format_version"])) <= FORMAT_VERSION
            values = [archive[name] for name in _array_names(header)] if whole and is_known else []
    except MemoryError:
        raise
    except Exception as error:
        raise _Damaged(f"{type(error).__name__}: {error}") from error
    check_version(f"The checkpoint {path} has format version", version, FORMAT_VERSION)
    return header, values


class Checkpoint:
    """The checkpoint of one problem, whose `identity` holds its data hashes and parameters.

    No file is ever rewritten and every name is unique, so jobs that share it need no lock.
    """

    def __init__(self, folder: Location, identity: Json, notes: Json | None = None) -> None:
        self.folder = folder
        self.identity = identity
        self.notes = notes
        self._tag = problem_tag(identity)
        self._last_good = 0

    def _generations(self) -> list[tuple[int, str, str]]:
        """The number, problem tag and name of each, newest first."""
        matches = filter(None, map(GENERATION.fullmatch, self.folder.names()))
        return sorted(((int(m[1]), m[2], m[0]) for m in matches), reverse=True)

    def _read(self, name: str, *, whole: bool = False) -> Contents:
        path = self.folder / name
        content = path.read()  # apart from the decoding, so that a store's error is never damage
        try:
            return _decode(path, content, whole)
        except _Damaged:
            # The fault may have been in the transfer. It is the file's only if it comes again.
            if (again := path.read()) == content:
                raise
        try:
            return _decode(path, again, whole)
        except _Damaged as why:
            raise OSError(f"The store gave two different replies for {path} ({why}).") from None

    def _refusal(self, names: list[str]) -> ValueError:
        reason = "its data or parameters differ"
        advice = ""
        for name in names:
            with suppress(_Damaged, FileNotFoundError):
                theirs = self._read(name)[0]["identity"]
                reason = "; ".join(_differences(theirs, self.identity))
                advice = _about_the_default_kernel(theirs, self.identity)
                break
        return ValueError(
            f"The checkpoint at {self.folder} belongs to another fit: {reason}. "
            f"It was left intact. Choose another checkpoint path, or delete this one.{advice}"
        )

    def resume(self) -> tuple[Snapshot, Progress] | None:
        if (found := self._newest(whole=True)) is None:
            return None
        header, (u, r, *vectors) = found
        memory = Memory(header["memory"]["acceleration"], vectors) if vectors else None
        snapshot = Snapshot(u, r, SweepPlace(*header.get("place", ())), memory)
        return snapshot, Progress(**header["progress"])

    def read(self) -> Contents | None:
        return self._newest(whole=True)

    def read_header(self) -> Json | None:
        found = self._newest()
        return None if found is None else found[0]

    def discard_solves(self) -> None:
        """Delete what has been solved of this problem, whole or in parts."""
        for _, tag, name in self._generations():
            if tag == self._tag:
                (self.folder / name).remove_file()
        self.discard(BUDGETED)
        self.discard(NEWTON_STEPS)

    def discard(self, subfolder: str) -> None:
        if subfolder in self.folder.names():
            (self.folder / subfolder).remove()

    @property
    def has_begun(self) -> bool:
        return bool(self._generations())

    def _newest(self, *, whole: bool = False) -> Contents | None:
        """The newest whole generation, if there is one. Refuses another problem's checkpoint."""
        if self.folder.is_file():
            raise ValueError(f"The checkpoint path {self.folder} is a file; it must be a folder.")
        generations = self._generations()
        ours = [(number, name) for number, tag, name in generations if tag == self._tag]
        if generations and not ours:
            raise self._refusal([name for _, _, name in generations])
        for number, name in ours:
            try:
                found = self._read(name, whole=whole)
                self._last_good = number
                return found
            except FileNotFoundError:
                if name in self.folder.names():
                    raise
                return self._newest(whole=whole)  # another job has moved on, and pruned it
            except _Damaged as why:
                logger.warning("Skipping the damaged checkpoint %s (%s).", self.folder / name, why)
        # A path that can't be written should fail now, not after the first interval of work.
        probe = self.folder / f"write-test-{uuid.uuid4().hex}"
        probe.write(b"")
        probe.remove_file()
        return None

    def write(self, snapshot: Snapshot, progress: Progress, **extras: object) -> None:
        """Add a generation, then delete those older than the last one known to be whole."""
        assert snapshot.r is not None
        number = 1 + max((number for number, _, _ in self._generations()), default=0)
        path = self.folder / f"generation-{number:08d}-{self._tag}-{uuid.uuid4().hex[:8]}.npz"
        header = {
            "format_version": FORMAT_VERSION,
            "identity": self.identity,
            "notes": self.notes,
            "progress": asdict(progress),
            "place": snapshot.place,
            **extras,
        }
        arrays = [snapshot.u, snapshot.r]
        memory = snapshot.memory
        if memory and len(memory.vectors) * snapshot.u.nbytes <= MAX_MEMORY_BYTES:
            header["memory"] = {"acceleration": memory.acceleration, "count": len(memory.vectors)}
            arrays += memory.vectors
        members = dict(zip(_array_names(header), arrays, strict=True))
        members["header"] = np.frombuffer(json.dumps(header).encode(), np.uint8)

        try:
            path.write(lambda file: write_archive(file, members))
        except FileNotFoundError:
            if any(other > number for other, _, _ in self._generations()):
                return  # a job far ahead of us took our partial file for abandoned
            raise
        for name in self.folder.names():
            match = GENERATION.fullmatch(name) or ABANDONED.fullmatch(name)
            if match and match[2] == self._tag and int(match[1]) < self._last_good:
                (self.folder / name).remove_file()
        self._last_good = number


def _differences(theirs: Json, ours: Json) -> list[str]:
    hashes = theirs["data"]
    our_hashes = ours["data"]
    data = [name for name in hashes | our_hashes if hashes.get(name) != our_hashes.get(name)]
    found = [f"its data differs ({', '.join(data)})"] if data else []
    for name in ours["parameters"] | theirs["parameters"]:
        value, other = (each["parameters"].get(name, "auto") for each in (ours, theirs))
        if other != value:
            found.append(f"its {name} is {other!r}, not {value!r}")
    return found


def _about_the_default_kernel(theirs: Json, ours: Json) -> str:
    """The same call may have written the checkpoint, when the default was another kernel."""
    if theirs["parameters"].get("kernel") != "rbf" or ours["parameters"].get("kernel") != "auto":
        return ""
    return ' The default kernel was once "rbf": kernel="rbf" (--kernel rbf) resumes such a fit.'

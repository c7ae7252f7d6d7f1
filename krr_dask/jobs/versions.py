"""The models that a job has published, each kept with its scores and its report."""

from __future__ import annotations

import json
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass
from typing import Any, TypeVar

from krr_dask.estimators import persistence
from krr_dask.estimators.base import KernelModel
from krr_dask.formats import model_copies
from krr_dask.storage import Location

T = TypeVar("T")

FORMAT_VERSION = 1
# In a version's folder, and for the draft in the workdir.
MODEL, REPORT = "model.zarr", "report.html"


def read_record(file: Location, build: Callable[..., T], holds: str) -> T:
    """`build` of the record's fields. `holds` says what is lost with a damaged one."""
    try:
        fields = json.loads(file.read())
        if fields.pop("format_version") <= FORMAT_VERSION:
            return build(**fields)
    except (ValueError, KeyError, TypeError, AttributeError):
        raise ValueError(f"{file} is damaged. Remove it to give up {holds}.") from None
    raise ValueError(f"{file} was written by a later krr-dask. Upgrade krr-dask.")


def write_record(file: Location, fields: dict[str, Any]) -> None:
    file.write(json.dumps({"format_version": FORMAT_VERSION, **fields}, indent=1).encode())


@dataclass(frozen=True)
class Version:
    """One published model."""

    number: int
    # The fingerprints of its kept copy, and of the job's draft that it came from.
    model: str
    draft: str | None
    # None for a model that was found at the published place.
    published: str | None
    metrics: dict[str, float]
    # A rollback went past it, so the job does not publish it again.
    withdrawn: bool = False


class Versions:
    """The folder `versions` of a job's workdir.

    A version's record is written last and removed first, so one that has a record is whole.
    """

    def __init__(self, job: Mapping[str, Any]) -> None:
        self._url = f"{job['workdir'].rstrip('/')}/versions"
        self._options = job.get("storage_options")
        self.folder = Location(self._url, self._options)

    def model_url(self, number: int) -> str:
        return f"{self._url}/{number}/{MODEL}"

    def folder_of(self, number: int) -> Location:
        return self.folder / str(number)

    def all(self) -> list[Version]:
        """Oldest first."""
        versions = []
        for number in self._numbers():
            with suppress(FileNotFoundError):
                versions.append(read_record(self._record(number), Version, "that version"))
        return versions

    def latest_good(self) -> Version | None:
        return next((version for version in reversed(self.all()) if not version.withdrawn), None)

    def load(self, version: Version) -> KernelModel:
        return persistence.load(self.model_url(version.number), storage_options=self._options)

    def damage_of(self, version: Version) -> str | None:
        """Reads the whole model."""
        return model_copies.damage(self.folder_of(version.number) / MODEL, version.model)

    def add(self, version: Version, model: Location, page: bytes | None) -> None:
        folder = self.folder_of(version.number)
        if not self._record(version.number).exists():
            folder.remove()  # the remains of another version
        model_copies.copy_model(model, folder / MODEL)
        if page is not None:
            (folder / REPORT).write(page)
        self.write(version)

    def write(self, version: Version) -> None:
        write_record(self._record(version.number), asdict(version))

    def report_of(self, version: Version) -> bytes | None:
        try:
            return (self.folder_of(version.number) / REPORT).read()
        except FileNotFoundError:
            return None

    def prune(self, current: Version | None, keep: int) -> None:
        """Remove all but `current` and `keep` others, and the remains of earlier removals."""
        others = [version for version in self.all() if version != current]
        # Withdrawn ones go first, so that they don't push out the last good one.
        kept = sorted(others, key=lambda v: (v.withdrawn, -v.number))[:keep]
        for number in set(self._numbers()) - {v.number for v in (*kept, current) if v}:
            self._record(number).remove_file()
            self.folder_of(number).remove()

    def _record(self, number: int) -> Location:
        return self.folder_of(number) / "version.json"

    def _numbers(self) -> list[int]:
        return sorted(int(name) for name in self.folder.names() if name.isdecimal())

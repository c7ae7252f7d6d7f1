"""The models that a job has published, each kept with its scores and its report."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import asdict, dataclass

from krr_dask.estimators import persistence
from krr_dask.estimators.base import KernelModel
from krr_dask.formats import model_copies
from krr_dask.jobs.workdir import MODEL, REPORT, Workdir, read_record, write_record
from krr_dask.storage import Location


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

    def __init__(self, workdir: Workdir) -> None:
        self._workdir = workdir
        self.folder = workdir.folder / "versions"

    def model_url(self, number: int) -> str:
        return self._workdir.url_of(f"versions/{number}/{MODEL}")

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

    def latest_of(self, fingerprint: str | None) -> Version | None:
        """Among the versions whose model has this fingerprint."""
        matches = [version for version in self.all() if version.model == fingerprint]
        return matches[-1] if matches else None

    def load(self, version: Version) -> KernelModel:
        url = self.model_url(version.number)
        return persistence.load(url, storage_options=self._workdir.storage_options)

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
        if current:
            kept.append(current)
        for number in set(self._numbers()) - {version.number for version in kept}:
            self._record(number).remove_file()
            self.folder_of(number).remove()

    def _record(self, number: int) -> Location:
        return self.folder_of(number) / "version.json"

    def _numbers(self) -> list[int]:
        return sorted(int(name) for name in self.folder.names() if name.isdecimal())

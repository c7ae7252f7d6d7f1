"""The models that a job has published, each kept with its scores and its report."""

from __future__ import annotations

import json
import logging
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from datetime import UTC, datetime
from typing import Any

from krr_dask.estimators import persistence
from krr_dask.jobs import report
from krr_dask.model import store
from krr_dask.storage import Location

KEEP = 3
FORMAT_VERSION = 1

logger = logging.getLogger("krr_dask")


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
    """The folder `versions` of a job's workdir, and the place that the job publishes to.

    A version's record is written last and removed first, so one that has a record is whole.
    """

    def __init__(self, job: Mapping[str, Any]) -> None:
        self._options, self._publish = job.get("storage_options"), job["publish"]
        self._url = f"{job['workdir'].rstrip('/')}/versions"
        self._folder = Location(self._url, self._options)

    def model_url(self, number: int) -> str:
        return f"{self._url}/{number}/model.zarr"

    def all(self) -> list[Version]:
        """Oldest first."""
        versions = []
        for number in self._numbers():
            with suppress(FileNotFoundError):
                versions.append(self._read(number))
        return versions

    def published_fingerprint(self) -> str | None:
        try:
            return store.fingerprint(Location(self._publish["model"], self._options))
        except FileNotFoundError:
            return None

    def current(self) -> Version | None:
        fingerprint = self.published_fingerprint()
        return next((v for v in reversed(self.all()) if v.model == fingerprint), None)

    def of_draft(self, draft: str) -> Version | None:
        return next((v for v in reversed(self.all()) if v.draft == draft), None)

    def publish(self, url: str, draft: str, page: bytes, metrics: dict[str, float]) -> int | None:
        """Publish the draft at `url`, and return its number. With keep = 0 it has none."""
        keep, version = self._publish.get("keep", KEEP), None
        if keep:
            self._adopt(unless=draft)
            now = datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
            version = self.of_draft(draft) or self._add(url, draft, now)
            (self._folder / f"{version.number}/report.html").write(page)
            self._write(replace(version, metrics=metrics))
        self._install(url, page)
        # Withdrawn ones go first, so that they don't push out the last good one.
        others = [v for v in self.all() if not version or v.number != version.number]
        kept = sorted(others, key=lambda v: (v.withdrawn, -v.number))[:keep]
        for number in set(self._numbers()) - {v.number for v in (*kept, version) if v}:
            (self._folder / f"{number}/version.json").remove()
            (self._folder / str(number)).remove()
        return version.number if version else None

    def go_back(self, number: int | None) -> Version:
        """Publish a kept version again: by default, the last good one before the current."""
        self._adopt()
        versions, current = self.all(), self.current()
        if number is None:
            choices = [
                v
                for v in versions
                if not v.withdrawn and not (current and v.number >= current.number)
            ]
        else:
            choices = [version for version in versions if version.number == number]
        if not choices:
            wanted = "earlier version" if number is None else f"version {number}"
            kept = ", ".join(str(version.number) for version in versions) or "none"
            raise ValueError(f"There is no {wanted} in {self._folder}. The kept ones are: {kept}.")
        chosen = replace(choices[-1], withdrawn=False)
        page = self._folder / f"{chosen.number}/report.html"
        if "report" in self._publish:
            report.check_writable(Location(self._publish["report"], self._options))
        # First, so that a run after a kill just here can't undo the rollback.
        for version in versions:
            if version.number > chosen.number:
                self._write(replace(version, withdrawn=True))
        self._install(self.model_url(chosen.number), page.read() if page.exists() else None)
        self._write(chosen)
        return chosen

    def _adopt(self, unless: str | None = None) -> None:
        """Keep a published model that has no version, such as one from before they were kept."""
        if self.published_fingerprint() not in (None, unless) and self.current() is None:
            try:
                self._write(self._add(self._publish["model"], None, None))
            except ValueError as error:
                logger.warning("The published model can't be kept as a version: %s", error)

    def _add(self, url: str, draft: str | None, published: str | None) -> Version:
        number = max((version.number for version in self.all()), default=0) + 1
        self._copy(url, self.model_url(number))
        fingerprint = store.fingerprint(Location(self.model_url(number), self._options))
        return Version(number, fingerprint, draft, published, {})

    def _install(self, url: str, page: bytes | None) -> None:
        self._copy(url, self._publish["model"])
        if "report" in self._publish:
            place = Location(self._publish["report"], self._options)
            # Another model's report would mislead.
            place.remove() if page is None else place.write(page)

    def _copy(self, source: str, target: str) -> None:
        model = persistence.load(source, storage_options=self._options)
        model.save(target, storage_options=self._options)

    def _numbers(self) -> list[int]:
        return sorted(int(name) for name in self._folder.names() if name.isdecimal())

    def _read(self, number: int) -> Version:
        record = self._folder / f"{number}/version.json"
        try:
            content = json.loads(record.read())
            if content.pop("format_version") <= FORMAT_VERSION:
                return Version(**content)
        except (ValueError, KeyError, TypeError, AttributeError):
            raise ValueError(f"{record} is damaged. Remove it to give up that version.") from None
        raise ValueError(f"{record} was written by a later krr-dask. Upgrade krr-dask.")

    def _write(self, version: Version) -> None:
        content = json.dumps({"format_version": FORMAT_VERSION, **asdict(version)}, indent=1)
        (self._folder / f"{version.number}/version.json").write(content.encode())

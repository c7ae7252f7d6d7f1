"""Changing a job's published model, so that a kill at any moment can be made good.

A publish or a rollback first records its intent, then takes steps that can all be taken again, and
last removes the record. A command that finds one takes the steps again before its own work.
"""

from __future__ import annotations

import logging
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from datetime import UTC, datetime
from typing import Any, Literal

from krr_dask.estimators import persistence
from krr_dask.estimators.base import KernelModel
from krr_dask.formats import model_copies, store
from krr_dask.formats.model_copies import DAMAGE
from krr_dask.jobs import report
from krr_dask.jobs.job_schema import Job
from krr_dask.jobs.versions import Version, Versions
from krr_dask.jobs.withdrawals import Withdrawals
from krr_dask.jobs.workdir import MODEL, REPORT, Workdir, read_record, write_record
from krr_dask.storage import Location

logger = logging.getLogger("krr_dask")


@dataclass(frozen=True)
class Intent:
    """A change of the published model that has begun."""

    action: Literal["publish", "rollback"]
    version: Version
    is_kept: bool = True  # False with keep = 0

    def __str__(self) -> str:
        if self.action == "rollback":
            return f"rollback to version {self.version.number}"
        return f"publish of version {self.version.number}" if self.is_kept else "publish"


@dataclass(frozen=True)
class Published:
    """What stands at the published place."""

    fingerprint: str | None = None
    version: Version | None = None
    damage: str | None = None  # as a sentence
    is_model_damaged: bool = False  # and not only its report


def _decode(version: dict[str, Any], **fields: Any) -> Intent:
    return Intent(version=Version(**version), **fields)


class Publisher:
    """The place that a job publishes to, and the versions behind it."""

    def __init__(self, job: Job) -> None:
        self._workdir = Workdir(job.workdir, job.storage_options)
        self._keep = job.publish.keep
        self._url = job.publish.model
        self.model = self._workdir.locate(job.publish.model)
        self._report = self._workdir.locate(job.publish.report) if job.publish.report else None
        self.versions = Versions(self._workdir)
        self.withdrawals = Withdrawals(self.versions)
        self._intent_file = self.versions.folder / "intent.json"

    def unfinished(self) -> Intent | None:
        try:
            return read_record(self._intent_file, _decode, "an unfinished publish or rollback")
        except FileNotFoundError:
            return None

    def finish(self) -> Intent | None:
        """Finish what an earlier command left unfinished, and return it."""
        if intent := self.unfinished():
            logger.warning("The %s was interrupted, and is finished first.", intent)
            self._check_destinations()
            if damage := self._damage_of(intent):
                # Or no command could get past it. What was to be withdrawn must not pass for good.
                self._withdraw(intent)
                self._intent_file.remove_file()
                raise ValueError(f"The interrupted {intent} can't be finished. {damage}")
            self._carry_out(intent)
        return intent

    def fingerprint(self) -> str | None:
        """The published model's, or "damaged". None if nothing is published. It reads no rows."""
        with suppress(*DAMAGE, KeyError):
            return store.fingerprint(self.model)
        return "damaged" if self.model.names() else None

    def current_number(self) -> int | None:
        """Of the published version, if it is kept."""
        version = self.versions.latest_of(self.fingerprint())
        return version.number if version else None

    def has_published(self, draft: str) -> bool:
        """Whether this draft is published, or a kept version, good or withdrawn, came from it."""
        if self.fingerprint() == draft:
            return True
        return any(version.draft == draft for version in self.versions.all())

    def load(self) -> KernelModel:
        return persistence.load(self._url, storage_options=self._workdir.storage_options)

    def inspect(self) -> Published:
        """Reads the whole published model."""
        fingerprint = None
        with suppress(*DAMAGE, KeyError):
            fingerprint = store.fingerprint(self.model)
        version = self.versions.latest_of(fingerprint)
        try:
            model_copies.checked_fingerprint(self.model)
        except DAMAGE as error:
            if not (self.versions.all() or self.model.names()):
                return Published()
            damage = f"The published model is damaged: {error}"
            return Published(fingerprint, version, damage, is_model_damaged=True)
        return Published(fingerprint, version, self._wrong_report(version) if version else None)

    def checked_fingerprint(self) -> str | None:
        """That of the published model, if there is one. A damaged or withdrawn one is an error."""
        found = self.inspect()
        if found.damage:
            raise ValueError(f"{found.damage} `krr-dask rollback` restores it from a kept version.")
        if found.version and found.version.withdrawn:
            raise ValueError(
                f"Version {found.version.number} is withdrawn, but is still published at "
                f"{self.model}. Finish with `krr-dask rollback`."
            )
        return found.fingerprint

    def publish(self, draft: str, metrics: dict[str, float]) -> int | None:
        """Publish the workdir's draft, and return its number. With keep = 0 it has none."""
        found = self.inspect()
        if found.damage:
            logger.warning("%s It is published anew.", found.damage)
        if self._keep and found.fingerprint != draft:
            self._adopt(found)
        good = [version for version in self.versions.all() if not version.withdrawn]
        # Only the latest is used again, so that the latest good version is the published one.
        if good and good[-1].draft == draft:
            version = replace(good[-1], model=draft, metrics=metrics)
        else:
            now = datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
            version = Version(self._new_number(), draft, draft, now, metrics)
        self._begin(Intent("publish", version, is_kept=self._keep > 0))
        # No part of the intent, or finishing that could remove the target of a rollback.
        self.versions.prune(version if self._keep else None, self._keep)
        return version.number if self._keep else None

    def go_back(self, number: int | None) -> Version:
        """Publish a kept version again: by default, the last good one before the current.

        An unfinished rollback is finished instead, and a damaged current version is restored.
        """
        finished = self.finish()
        if finished and finished.action == "rollback" and number in (None, finished.version.number):
            return finished.version
        self._check_destinations()
        found = self.inspect()
        current = found.version or self._adopt(found)
        versions = self.versions.all()
        choices = [version for version in versions if not version.withdrawn]
        if number is not None:
            choices = [version for version in versions if version.number == number]
        elif current and found.damage:
            choices = [version for version in choices if version.number <= current.number]
        elif current:
            choices = [version for version in choices if version.number < current.number]
        kept = f"The kept ones are: {', '.join(str(v.number) for v in versions) or 'none'}."
        if not choices:
            wanted = "earlier version" if number is None else f"version {number}"
            raise ValueError(f"There is no {wanted} in {self.versions.folder}. {kept}")
        intent = Intent("rollback", replace(choices[-1], withdrawn=False))
        if damage := self._damage_of(intent):
            raise ValueError(
                f"Version {intent.version.number} is damaged, so nothing is rolled back. {damage} "
                f"Choose another with --to. {kept}"
            )
        self._begin(intent)
        if found.damage and number is None:
            logger.warning(
                "%s Version %d is restored. To go back from it, roll back again.",
                found.damage,
                intent.version.number,
            )
        return intent.version

    def _source(self, intent: Intent) -> Location:
        """The folder with the model and the report that are to be published."""
        if intent.action == "publish":
            return self._workdir.folder
        return self.versions.folder_of(intent.version.number)

    def _damage_of(self, intent: Intent) -> str | None:
        return model_copies.damage(self._source(intent) / MODEL, intent.version.model)

    def _begin(self, intent: Intent) -> None:
        write_record(self._intent_file, asdict(intent))
        self._carry_out(intent)

    def _carry_out(self, intent: Intent) -> None:
        model = self._source(intent) / MODEL
        page = None
        with suppress(FileNotFoundError):
            page = (self._source(intent) / REPORT).read()
        self._withdraw(intent)
        if intent.action == "rollback":
            self.versions.write(intent.version)
        elif intent.is_kept:
            self.versions.add(intent.version, model, page)
        # No store changes two places in one step, so the old report goes just before its model.
        model_copies.copy_model(model, self.model, before_commit=self._remove_report)
        if self._report and page is not None:
            self._report.write(page)
        self._intent_file.remove_file()

    def _withdraw(self, intent: Intent) -> None:
        """A rollback withdraws the versions that it goes past."""
        if intent.action != "rollback":
            return
        for version in self.versions.all():
            if version.number > intent.version.number and not version.withdrawn:
                self.versions.write(replace(version, withdrawn=True))

    def _remove_report(self) -> None:
        if self._report:
            self._report.remove_file()

    def _check_destinations(self) -> None:
        model_copies.check_writable(self.model)
        if self._report:
            report.check_writable(self._report)

    def _wrong_report(self, version: Version) -> str | None:
        if not (self._report and self._report.is_file()):
            return None
        page = self._report.read()
        if self.versions.report_of(version) in (None, page):
            return None
        for other in self.versions.all():
            if self.versions.report_of(other) == page:
                return (
                    f"Version {version.number} is published, but {self._report} is the report of "
                    f"version {other.number}."
                )
        return None

    def _adopt(self, found: Published) -> Version | None:
        """Keep a published model that has no version, such as one that was put there by hand."""
        if found.version or found.damage or not found.fingerprint:
            return None
        version = Version(self._new_number(), found.fingerprint, None, None, {})
        self.versions.add(version, self.model, None)
        return version

    def _new_number(self) -> int:
        numbers = [v.number for v in self.versions.all()]
        return max(numbers + [w.number for w in self.withdrawals.all()], default=0) + 1

"""The models that rollbacks have withdrawn, remembered after their copies are pruned."""

from __future__ import annotations

import logging
from dataclasses import asdict, dataclass
from typing import Any

from krr_dask.estimators.base import KernelModel
from krr_dask.formats.model_copies import DAMAGE
from krr_dask.jobs.signature import Signature
from krr_dask.jobs.versions import Version, Versions
from krr_dask.jobs.workdir import read_record, write_record

logger = logging.getLogger("krr_dask")


@dataclass(frozen=True)
class Withdrawal:
    """What a withdrawn version is known again by."""

    number: int
    draft: str | None
    signature: Signature | None  # None if its copy was damaged


def _decode(versions: list[dict[str, Any]]) -> list[Withdrawal]:
    withdrawals = []
    for fields in versions:
        signature = Signature(**fields["signature"]) if fields["signature"] else None
        withdrawals.append(Withdrawal(fields["number"], fields["draft"], signature))
    return withdrawals


class Withdrawals:
    """The file `versions/withdrawn.json`. While a version is kept, its own record overrules it."""

    def __init__(self, versions: Versions) -> None:
        self._versions = versions
        self._file = versions.folder / "withdrawn.json"

    def all(self) -> list[Withdrawal]:
        try:
            return read_record(self._file, _decode, "the memory of pruned versions")
        except FileNotFoundError:
            return []

    def update(self) -> None:
        """Follow the versions' records. It takes predictions, so rollbacks leave it to runs."""
        known = self.all()
        by_number = {withdrawal.number: withdrawal for withdrawal in known}
        for version in self._versions.all():
            if not version.withdrawn:
                by_number.pop(version.number, None)
            elif version.number not in by_number:
                by_number[version.number] = self._describe(version)
        if by_number.keys() != {withdrawal.number for withdrawal in known}:
            write_record(self._file, {"versions": list(map(asdict, by_number.values()))})

    def number_of(self, model: KernelModel, draft: str) -> int | None:
        """The withdrawn version that is the same model as this draft, if there is one."""
        # `rollback --to` may have brought this one back, and left its twin withdrawn.
        is_kept = any(v.draft == draft and not v.withdrawn for v in self._versions.all())
        if is_kept or not (withdrawals := self.all()):
            return None
        if same := [w.number for w in withdrawals if w.draft == draft]:
            return max(same)
        signature = Signature.of(model)
        same = [w.number for w in withdrawals if w.signature and w.signature.matches(signature)]
        return max(same, default=None)

    def _describe(self, version: Version) -> Withdrawal:
        try:
            model = self._versions.load(version)
            return Withdrawal(version.number, version.draft, Signature.of(model))
        except DAMAGE as error:
            logger.warning(
                "A new fit of the withdrawn version %d can't be recognized: %s",
                version.number,
                error,
            )
            return Withdrawal(version.number, version.draft, None)

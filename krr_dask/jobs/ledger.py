"""Which stages of a job are finished, with which inputs."""

from __future__ import annotations

import hashlib
import json
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from krr_dask.progress import logger
from krr_dask.storage import Location

FILE = "krr-dask-job.json"


def digest(*values: object) -> str:
    return hashlib.sha256(json.dumps(values, sort_keys=True).encode()).hexdigest()[:32]


@dataclass(frozen=True)
class FinishedStage:
    """JSON values."""

    inputs: str  # a digest, because settings may hold credentials
    result: Any  # what the command prints
    outputs: Any  # a fingerprint of what the stage wrote


class Ledger:
    """The finished stages, and what this run has done about each: "done" or "skipped"."""

    def __init__(self, workdir: Location) -> None:
        self._file = workdir / FILE
        self._stages = self._read()
        self.actions: dict[str, str] = {}

    def has_done(self, name: str, inputs: object) -> bool:
        return name in self._stages and self._stages[name].inputs == digest(inputs)

    def stage(
        self, name: str, inputs: object, work: Callable[[], Any], outputs: Callable[[], Any]
    ) -> FinishedStage:
        """Do `work` unless its inputs and outputs are as recorded.

        `outputs` gives a fingerprint of what the stage wrote, and may raise if that is gone.
        """
        if self.has_done(name, inputs) and self._has_outputs(name, outputs):
            self.actions[name] = "skipped"
            logger.info("%s: already done", name)
            return self._stages[name]

        self.actions[name] = "done"
        logger.info("%s: starting", name)
        started = time.monotonic()
        result = work()
        self._stages[name] = FinishedStage(digest(inputs), result, outputs())
        self._write()
        logger.info("%s: done in %.1f s", name, time.monotonic() - started)
        return self._stages[name]

    def _has_outputs(self, name: str, outputs: Callable[[], Any]) -> bool:
        try:
            return bool(self._stages[name].outputs == outputs())
        except (FileNotFoundError, ValueError, KeyError):
            return False

    def _read(self) -> dict[str, FinishedStage]:
        try:
            stages = dict(json.loads(self._file.read())["stages"])
            return {
                name: FinishedStage(entry["inputs"], entry["result"], entry["outputs"])
                for name, entry in stages.items()
            }
        except (FileNotFoundError, ValueError, KeyError, TypeError):
            return {}  # every stage can be done again

    def _write(self) -> None:
        stages = {name: vars(stage) for name, stage in self._stages.items()}
        self._file.write(json.dumps({"version": 1, "stages": stages}, indent=1).encode())

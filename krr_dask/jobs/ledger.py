"""Which stages of a job are finished, with which inputs."""

from __future__ import annotations

import hashlib
import json
import time
from collections.abc import Callable
from typing import Any

from krr_dask.progress import logger
from krr_dask.storage import Location

FILE = "krr-dask-job.json"


def digest(*values: object) -> str:
    return hashlib.sha256(json.dumps(values, sort_keys=True).encode()).hexdigest()[:32]


class Ledger:
    """The finished stages. It keeps only digests of settings, which may hold credentials."""

    def __init__(self, workdir: Location) -> None:
        self._file = workdir / FILE
        self.actions: dict[str, str] = {}
        try:
            self._stages = dict(json.loads(self._file.read())["stages"])
        except (FileNotFoundError, ValueError, KeyError, TypeError):
            self._stages = {}  # every stage can be done again

    def has_done(self, name: str, inputs: object) -> bool:
        return bool(self._stages.get(name, {}).get("inputs") == digest(inputs))

    def stage(
        self, name: str, inputs: object, work: Callable[[], Any], outputs: Callable[[], Any]
    ) -> tuple[Any, Any]:
        """Do `work` unless its inputs and outputs are as recorded. Returns its result and them.

        `outputs` gives a fingerprint of what the stage wrote, and may raise if that is gone.
        """
        entry, key = self._stages.get(name, {}), digest(inputs)
        try:
            is_done = entry.get("inputs") == key and entry["outputs"] == outputs()
        except (FileNotFoundError, ValueError, KeyError):
            is_done = False
        self.actions[name] = "skipped" if is_done else "done"
        logger.info("%s: %s", name, "already done" if is_done else "starting")
        if not is_done:
            started = time.monotonic()
            entry = self._stages[name] = {"inputs": key, "result": work(), "outputs": outputs()}
            self._file.write(json.dumps({"version": 1, "stages": self._stages}, indent=1).encode())
            logger.info("%s: done in %.1f s", name, time.monotonic() - started)
        return entry["result"], entry["outputs"]

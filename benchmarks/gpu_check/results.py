"""Results as JSON lines. Each is written as it comes, and says what it was measured on."""

import json
import platform
import subprocess
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from importlib import metadata
from pathlib import Path
from typing import Any

from benchmarks.harness import machine
from krr_dask import __version__

Line = dict[str, Any]
FILE_NAME = "results.jsonl"
STAND_INS = "stand-ins, not a GPU"
WHOLE_PART = "the whole part"  # the case of the line that says how a part ended
PACKAGES = "torch triton pykeops cupy-cuda12x cupy-cuda13x dask dask-cuda numpy numba zarr"


def _ask_driver(field: str) -> str:
    """This takes no memory on the card."""
    command = ["nvidia-smi", f"--query-gpu={field}", "--format=csv,noheader"]
    try:
        answer = subprocess.check_output(command, text=True, timeout=10)
    except (OSError, subprocess.SubprocessError):
        return "unknown to nvidia-smi"
    return ", ".join(sorted(set(answer.splitlines())))


def describe_run(has_card: bool) -> Line:
    """What every line of this run says."""
    versions = {"python": platform.python_version(), "krr-dask": __version__}
    for package in PACKAGES.split():
        with suppress(metadata.PackageNotFoundError):
            versions[package] = metadata.version(package)
    if has_card:
        versions["driver"] = _ask_driver("driver_version")
    return {
        "card": _ask_driver("name") if has_card else STAND_INS,
        "host": machine(),
        "versions": versions,
        "run": datetime.now(UTC).isoformat(timespec="milliseconds"),
    }


@dataclass(frozen=True)
class Recorder:
    """Writes one part's lines."""

    folder: Path
    part: str
    run: Line

    def write(self, case: str, error: str | None = None, **figures: Any) -> None:
        """A case has passed unless it has an `error`."""
        line = {"part": self.part, "case": case, "error": error, **figures, **self.run}
        with (self.folder / FILE_NAME).open("a") as file:
            file.write(json.dumps(line) + "\n")

    @contextmanager
    def case(self, name: str, **given: Any) -> Iterator[Line]:
        """Figures to fill in. An exception fails this case alone, and keeps what it had so far."""
        figures = dict(given)
        error = None
        try:
            yield figures
        except Exception as raised:
            traceback.print_exc()
            error = f"{type(raised).__name__}: {raised}"
        self.write(name, error, **figures)


def read(path: Path) -> list[Line]:
    if not path.exists():
        return []
    return [json.loads(text) for text in path.read_text().splitlines()]

"""Running a command under a time limit, and leaving none of its processes behind."""

import os
import signal
import subprocess
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path

GRACE_SECONDS = 1.0  # between asking and forcing


def _end_group(process: subprocess.Popen[bytes]) -> None:
    # A worker that outlived its part would keep the card's memory from the next one.
    with suppress(ProcessLookupError):
        os.killpg(process.pid, signal.SIGTERM)
    with suppress(subprocess.TimeoutExpired):
        process.wait(GRACE_SECONDS)
    with suppress(ProcessLookupError):
        os.killpg(process.pid, signal.SIGKILL)
    with suppress(subprocess.TimeoutExpired):  # one that is stuck in the driver can't be ended
        process.wait(GRACE_SECONDS)


def run_limited(
    command: Sequence[str], seconds: float, log: Path, environment: Mapping[str, str]
) -> str | None:
    """What went wrong, if anything. The command's output is added to `log`."""
    with log.open("ab") as output:
        process = subprocess.Popen(
            command,
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=subprocess.STDOUT,
            env=environment,
            start_new_session=True,
        )
    try:
        status = process.wait(seconds)
    except subprocess.TimeoutExpired:
        return f"overran its {seconds:.0f} s"
    finally:
        _end_group(process)
    return f"exited with status {status}" if status else None

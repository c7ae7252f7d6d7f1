"""Progress: a bar in a terminal or notebook, and otherwise lines in the log."""

from __future__ import annotations

import logging
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from tqdm import tqdm

from krr_dask import config

SECONDS_TO_FIRST_LINE = 5.0  # the gaps then double, up to the setting progress-interval

logger = logging.getLogger("krr_dask.progress")


def is_shown(verbose: bool | int | str) -> bool:
    if verbose != "auto":
        return bool(verbose)
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())


def make_bar(**options: object) -> tqdm:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "IProgress not found")
        from tqdm import auto
    return auto.tqdm(**options)


class ProgressLog:
    """Logs how far one piece of work is: now and then, and at its end."""

    def __init__(self, label: str) -> None:
        self._label = label
        self._state = ""
        self._max_gap = config.seconds("progress-interval")
        self._started = time.monotonic()
        self._logged = self._started

    def update(self, state: str) -> None:
        self._state = state
        gap = min(max(self._logged - self._started, SECONDS_TO_FIRST_LINE), self._max_gap)
        if time.monotonic() - self._logged >= gap:
            self.write("so far")

    def begin(self, state: str) -> None:
        """Say at once what is being done."""
        self._state = state
        self.write("so far")

    def write(self, when: str = "in all") -> None:
        self._logged = time.monotonic()
        if self._state:
            seconds = self._logged - self._started
            logger.info("%s: %s, %.1f s %s", self._label, self._state, seconds, when)


@contextmanager
def counting_rows(
    label: str, total: int | None = None, *, shown: bool = True
) -> Iterator[Callable[[int], object]]:
    """A function to call with each number of rows done."""
    if not shown or is_shown("auto"):
        options = {"unit": " rows", "unit_scale": True, "disable": not shown}
        with make_bar(desc=label, total=total, **options) as bar:
            yield bar.update
        return
    log = ProgressLog(label)
    done = 0

    def advance(rows: int) -> None:
        nonlocal done
        done += rows
        log.update(f"{done:,} of {total:,} rows" if total else f"{done:,} rows")

    yield advance
    log.write()


@contextmanager
def counting_stages(
    label: str, most: int, verbose: bool | int | str
) -> Iterator[Callable[[int], object]]:
    """A function to call with each number of stages done."""
    if not verbose or is_shown(verbose):
        layout = "{percentage:3.0f}%|{bar}| {desc} [{elapsed}]"
        with make_bar(desc=label, total=most, bar_format=layout, disable=not verbose) as bar:
            yield bar.update
        return
    log = ProgressLog(label)
    done = 0

    def advance(stages: int) -> None:
        nonlocal done
        done += stages
        log.update(f"{done} of at most {most} stages")

    log.begin(f"0 of at most {most} stages")
    yield advance
    log.write()


def duration(seconds: float) -> str:
    """In round figures."""
    for unit, size in (("days", 86_400), ("hours", 3_600), ("minutes", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:,.0f} {unit}"
    return f"{max(seconds, 1):.0f} s"

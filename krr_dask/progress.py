"""Progress: a bar in a terminal or notebook, and otherwise lines in the log."""

from __future__ import annotations

import logging
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from tqdm import tqdm

from krr_dask import config

SECONDS_TO_FIRST_LINE = 5.0  # the gaps then double, up to the setting progress-interval
TICK_SECONDS = 0.25
OVERDUE_SHARE = 0.1  # of the time so far: what work that is overdue is still expected to take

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

    def end(self, state: str) -> None:
        self._state = state
        self.write()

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


class Countdown:
    """The share of some work that is done. It rises steadily to 1 at the end that is expected."""

    def __init__(self, now: float, seconds: float) -> None:
        self.share = 0.0
        self._began = now
        self._now = now
        self._end = now + seconds

    @property
    def seconds_left(self) -> float:
        return max(self._end - self._now, OVERDUE_SHARE * (self._now - self._began))

    def move_to(self, now: float) -> None:
        step = now - self._now
        self._now = now
        if step > 0:
            self.share += (1 - self.share) * step / (step + self.seconds_left)

    def expect(self, seconds: float) -> None:
        """From now on. That changes the pace, and never the share."""
        self._end = self._now + seconds


class TimedProgress:
    """A bar, or lines in the log, for work that says only now and then how long it will take.

    A thread of its own keeps it moving in between.
    """

    def __init__(self, label: str, seconds: float, verbose: bool | int | str) -> None:
        self._label = label
        self._state = ""
        self._countdown = Countdown(time.monotonic(), seconds)
        self._lock = threading.Lock()
        self._has_ended = threading.Event()
        self._ticker = threading.Thread(target=self._tick, name="krr-dask-progress", daemon=True)
        self._bar: tqdm | None = None
        self._log: ProgressLog | None = None
        if is_shown(verbose):
            layout = "{percentage:3.0f}%|{bar}| {desc} [{elapsed}{postfix}]"
            self._bar = make_bar(desc=label, total=1.0, bar_format=layout)
        elif verbose:
            self._log = ProgressLog(label)
            self._log.begin(f"the stages should take roughly {duration(seconds)}")

    def __enter__(self) -> TimedProgress:
        if self._bar is not None or self._log is not None:
            self._ticker.start()
        return self

    def begin(self, state: str, seconds: float) -> None:
        """`seconds` are for this and all the later work."""
        with self._lock:
            self._state = state
            self._countdown.move_to(time.monotonic())
            self._countdown.expect(seconds)
            self._show()

    def _tick(self) -> None:
        while not self._has_ended.wait(TICK_SECONDS):
            with self._lock:
                self._countdown.move_to(time.monotonic())
                self._show()

    def _show(self) -> None:
        left = f"{duration(self._countdown.seconds_left)} left"
        if self._log is not None:
            self._log.update(f"{self._state}, roughly {left}")
        if self._bar is not None:
            self._bar.n = min(self._countdown.share, 0.99)  # or it would be shown as 100%
            self._bar.set_description_str(self._state, refresh=False)
            self._bar.set_postfix_str(left)

    def __exit__(self, error_type: type[BaseException] | None, *_: object) -> None:
        self._has_ended.set()
        if self._ticker.is_alive():
            self._ticker.join()
        state = "done" if error_type is None else "stopped"
        if self._log is not None:
            self._log.end(state)
        if self._bar is not None:
            if error_type is None:
                self._bar.n = 1.0
            self._bar.set_description_str(self._label, refresh=False)
            self._bar.set_postfix_str(state)
            self._bar.close()


def rough_span(least: float, most: float) -> str:
    ends = dict.fromkeys([duration(least), duration(most)])
    return f"roughly {' to '.join(ends)}"


def duration(seconds: float) -> str:
    """In round figures."""
    for unit, size in (("days", 86_400), ("hours", 3_600), ("minutes", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:,.0f} {unit}"
    return f"{max(seconds, 1):.0f} s"

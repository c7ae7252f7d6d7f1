"""Holding back Ctrl-C and SIGTERM until a checkpoint is written."""

from __future__ import annotations

import signal
import threading
from typing import Any


class HeldSignals:
    """Notes the first signal and delivers it on exit. A second one is delivered at once."""

    def __init__(self, *, enabled: bool) -> None:
        self.received: int | None = None
        self._enabled = enabled and threading.current_thread() is threading.main_thread()
        self._handlers: dict[int, Any] = {}

    def __enter__(self) -> HeldSignals:
        for number in (signal.SIGINT, signal.SIGTERM) if self._enabled else ():
            if signal.getsignal(number) not in (None, signal.SIG_IGN):
                self._handlers[number] = signal.signal(number, self._note)
        return self

    def _note(self, number: int, frame: Any) -> None:
        is_second = self.received is not None
        self.received = number
        if is_second:
            self.deliver()

    def __exit__(self, *error: object) -> None:
        self.deliver()

    def deliver(self) -> None:
        """Put the program's own handlers back, and pass on what was held."""
        while self._handlers:
            signal.signal(*self._handlers.popitem())
        if self.received is not None:
            number = self.received
            self.received = None
            signal.raise_signal(number)

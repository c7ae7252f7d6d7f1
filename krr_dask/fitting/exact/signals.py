"""Holding back Ctrl-C and SIGTERM until a solve is between two steps."""

from __future__ import annotations

import signal
import threading
from collections.abc import Collection
from typing import Any


class HeldSignals:
    """Notes the first signal and delivers it on exit. A second one is delivered at once."""

    def __init__(self, numbers: Collection[int]) -> None:
        self.received: int | None = None
        self._numbers = numbers if threading.current_thread() is threading.main_thread() else ()
        self._handlers: dict[int, Any] = {}

    def __enter__(self) -> HeldSignals:
        for number in self._numbers:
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

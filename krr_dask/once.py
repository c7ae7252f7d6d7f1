"""Values that are costly to derive, and so are derived once."""

import threading
from collections.abc import Callable, Hashable
from typing import Any, Generic, TypeVar

T = TypeVar("T")


class Once(Generic[T]):
    """A value that each process makes on first use. Other threads wait, and pickles leave it."""

    def __init__(self) -> None:
        self._values: dict[Hashable, T] = {}
        self._lock = threading.Lock()

    def get(self, make: Callable[[], T], variant: Hashable = None) -> T:
        """If the value depends on a setting, such as the engine, each `variant` has its own."""
        with self._lock:
            if variant not in self._values:
                self._values[variant] = make()
            return self._values[variant]

    def __reduce__(self) -> tuple[Any, ...]:
        return Once, ()

"""Whether Ctrl-C ends a fit with its best model so far, or raises as usual."""

import sys
from typing import Any

# The modules that stand between a user's call and one single fit.
ONE_FIT = "krr_dask.estimators", "sklearn.base", "sklearn.callback", "sklearn.pipeline"


class Interrupts:
    """A fit keeps its model only if a notebook's own code called it, and once in a run of a cell.

    A search or a job would take that model for a finished one, and go on to the next fit. So would
    a loop in the cell, which the second Ctrl-C therefore stops.
    """

    _spent_in: tuple[int, int] | None = None  # the run of a cell in which a fit last kept its model

    def __init__(self) -> None:
        shell = _notebook_shell()
        self._cell_run = None
        if shell is not None and _is_called_from(shell.user_global_ns):
            self._cell_run = id(shell), shell.execution_count

    @property
    def keep_the_model(self) -> bool:
        return self._cell_run not in (None, Interrupts._spent_in)

    def note_one(self) -> None:
        Interrupts._spent_in = self._cell_run


def _notebook_shell() -> Any:
    """None in a script or a terminal, even one that has imported IPython."""
    if "IPython" not in sys.modules:
        return None
    shell = sys.modules["IPython"].get_ipython()
    return shell if hasattr(shell, "kernel") else None


def _is_called_from(namespace: dict[str, Any]) -> bool:
    """Whether only the notebook's own functions lead from its top level to this fit."""
    frame: Any = sys._getframe()
    while frame is not None:
        if frame.f_globals is namespace:
            if frame.f_code.co_name == "<module>":
                return True
        elif not frame.f_globals.get("__name__", "").startswith(ONE_FIT):
            return False
        frame = frame.f_back
    return False

"""Keeping what a search or learning chose, so that a continued fit solves the same problem."""

import logging
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from krr_dask.cluster.client import looking_busy
from krr_dask.data.survey import Survey
from krr_dask.fitting.controls import Controls
from krr_dask.fitting.problem import identity_of
from krr_dask.fitting.spec import Spec
from krr_dask.formats.checkpoint import Checkpoint, problem_tag
from krr_dask.solver.state import Progress, Snapshot
from krr_dask.storage import Location

logger = logging.getLogger("krr_dask")

Notes = dict[str, Any]  # JSON values
# A new choice voids the solve so far, so the time must grow by this factor to be worth it.
WORTHWHILE_GROWTH = 1.5


class Choice(NamedTuple):
    """What was chosen for the data and parameters with this `tag`."""

    tag: str
    notes: Notes
    hurried_by: float | None  # the max_time that cut the choosing short, if one did

    def stands(self, max_time: float | None) -> bool:
        """Whether choosing again within `max_time` would be no better."""
        if self.hurried_by is None:
            return True
        return max_time is not None and max_time < WORTHWHILE_GROWTH * self.hurried_by


def _read(folder: Location, identity: Notes, tag: str) -> Choice | None:
    """A solve repeats its notes, which then stand even if the record of the choice is lost."""
    solving = Checkpoint(folder, identity).read_header() or {}
    chosen = Checkpoint(folder / "chosen", identity).read_header() or {}
    notes = solving.get("notes") or chosen.get("notes")
    return Choice(chosen.get("tag", tag), notes, chosen.get("hurried_by")) if notes else None


def _write(folder: Location, identity: Notes, choice: Choice) -> None:
    nothing = Snapshot(np.empty((0, 0)), np.empty((0, 0)))
    checkpoint = Checkpoint(folder / "chosen", identity, choice.notes)
    checkpoint.write(nothing, Progress(0), hurried_by=choice.hurried_by, tag=choice.tag)


def _standing(choices: list[Choice | None], tag: str, max_time: float | None) -> Choice | None:
    for choice in choices:
        if choice is not None and choice.tag == tag and choice.stands(max_time):
            if choice.hurried_by is not None:
                logger.warning(
                    "Keeping the kernel that was chosen in a hurry under max_time=%g. With "
                    "max_time=%g or more, it is chosen again.",
                    choice.hurried_by,
                    WORTHWHILE_GROWTH * choice.hurried_by,
                )
            return choice
    return None


@looking_busy()
def choose_once(
    choose: Callable[[], tuple[Notes, bool]],
    data: Survey,
    spec: Spec,
    controls: Controls,
    earlier: Choice | None,
) -> Choice:
    """The checkpoint's choice, or a warm start's `earlier` one, or else a new one.

    `choose` gives the notes, and whether more time would have given others.
    """
    identity = identity_of(data, spec)
    folder = controls.checkpoint
    tag = problem_tag(identity) + (data.row_split.tag if data.row_split else "")
    stored = None if folder is None else _read(folder, identity, tag)
    choice = _standing([stored, earlier], tag, controls.max_time)
    if choice is None:
        notes, timed_out = choose()
        choice = Choice(tag, notes, controls.max_time if timed_out else None)
    if folder is not None and choice is not stored:
        # In this order, so that a kill leaves no solve beside another kernel's notes.
        if stored is not None and stored.notes != choice.notes:
            Checkpoint(folder, identity).discard_solves()
        _write(folder, identity, choice)
    return choice

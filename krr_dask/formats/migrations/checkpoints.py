"""Checkpoints of earlier releases, rearranged in place as today's."""

from __future__ import annotations

import re

import numpy as np

from krr_dask.formats.checkpoint import BUDGETED, Checkpoint
from krr_dask.solver.state import Progress, Snapshot

SUBSET = re.compile(r"subset-(\d+)")
ATTEMPT = "earlier-release"


def upgrade(checkpoint: Checkpoint) -> None:
    """7235d80 kept its subsets at the top. The largest becomes a budgeted fit that is under way.

    The old folders go last, so a kill at any point loses nothing.
    """
    folder = checkpoint.folder
    identity = checkpoint.identity
    matches = [match for match in map(SUBSET.fullmatch, folder.names()) if match]
    if not matches:
        return
    largest = max(matches, key=lambda match: int(match[1]))[0]
    # This refuses another fit's, before anything is written.
    header = Checkpoint(folder / largest, identity).read_header()
    has_later_work = {"best", "current"} & set((folder / BUDGETED).names())
    if header is not None and not has_later_work:
        (folder / largest).copy_to(folder / BUDGETED / ATTEMPT / largest)
        _begin_attempt(
            Checkpoint(folder / BUDGETED / "current", identity), Progress(**header["progress"])
        )
    for match in matches:
        (folder / match[0]).remove()


def _begin_attempt(current: Checkpoint, solved: Progress) -> None:
    """It has no trend, and any budget outgrows it. With one row, its pilot explains nothing."""
    attempt: dict[str, object] = {
        "name": ATTEMPT,
        "max_time": None,
        "max_passes": 0.0,
        "pilot": [1, 1.0],
        "trend": None,
        "layout": None,
        "share": 0.0,
        "slowness": 1.0,
        "parts": None,
        "cells": {},
        "n_slices": 0,
    }
    nothing = Snapshot(np.empty(0), np.empty(0))
    current.write(nothing, Progress(solved.seed, solved.precision), attempt=attempt)

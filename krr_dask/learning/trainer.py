"""The training loop, which every preset shares."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from krr_dask.learning.blocks import Stack
from krr_dask.learning.candidate import Candidate
from krr_dask.learning.presets import Preset


@dataclass
class Trainer:
    """Takes candidates through the preset's steps, and skips some if `seconds` would run out."""

    preset: Preset
    draw: Callable[[Candidate, int], list[Stack]]  # so many stacks, in a candidate's metric
    seconds: float
    advance: Callable[[int], object] = lambda n_steps: None  # for a progress bar
    started: float = field(default_factory=time.monotonic)
    step: int = 0
    timed_out: bool = False

    def train(self, candidates: Sequence[Candidate], until: float = 1.0) -> None:
        """Up to this share of the steps. Candidates of one form take theirs on the same blocks."""
        n_steps = self.preset.steps
        count = self.preset.blocks_a_step
        waiting: dict[Preset, list[Stack]] = {}
        while self.step < until * n_steps:
            for candidate in candidates:
                form = candidate.preset
                if not waiting.get(form):
                    waiting[form] = self.draw(candidate, self.preset.redraw_steps * count)
                candidate.step(waiting[form][:count], self.step / n_steps)
            waiting = {form: stacks[count:] for form, stacks in waiting.items()}
            self._count_step()

    def _count_step(self) -> None:
        # In whole steps, so that a limit which does not bind changes nothing.
        due = math.floor((time.monotonic() - self.started) / self.seconds * self.preset.steps)
        if due > self.step + 1:
            self.timed_out = True
        next_step = min(max(self.step + 1, due), self.preset.steps)
        self.advance(next_step - self.step)
        self.step = next_step

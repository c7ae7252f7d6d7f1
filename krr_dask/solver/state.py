"""What a solve has done so far. A snapshot is enough to rebuild every shard."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np


@dataclass
class Progress:
    """The seed of a solve and the work that it has done, over all its restarts."""

    seed: int
    precision: str = ""  # of the products; empty until the solver has chosen
    steps: int = 0
    passes: float = 0.0
    seconds: float = 0.0
    residual: float = 1.0
    history: list[dict[str, Any]] = field(default_factory=list)

    def entry(self) -> dict[str, Any]:
        """How things stand, for the history."""
        names = "passes", "seconds", "residual", "precision"
        return {"step": self.steps} | {name: getattr(self, name) for name in names}


class SweepPlace(NamedTuple):
    """Where a block stands in the sequence that the seed fixes."""

    sweep: int = 0
    step: int = 0


START = SweepPlace()


@dataclass(frozen=True, eq=False)
class Memory:
    """An acceleration's vectors: m and Am, or each displacement and its image in turn."""

    acceleration: str
    vectors: list[np.ndarray]


@dataclass(frozen=True, eq=False)
class Snapshot:
    """With `place` and `memory`, a restart takes the very steps that it would have taken."""

    u: np.ndarray
    r: np.ndarray | None  # None when it has to be computed, as for a warm start
    place: SweepPlace = START  # of the next block
    memory: Memory | None = None

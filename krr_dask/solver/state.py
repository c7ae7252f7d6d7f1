"""What a solve has done so far. A snapshot is enough to rebuild every shard."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np


@dataclass
class Progress:
    seed: int
    precision: str = ""  # of the products; empty until the solver has chosen
    steps: int = 0
    passes: float = 0.0
    seconds: float = 0.0
    residual: float = 1.0
    history: list[dict[str, Any]] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class Snapshot:
    u: np.ndarray
    r: np.ndarray | None  # None when it has to be computed, as for a warm start

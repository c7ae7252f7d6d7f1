"""The iterate on a shard: u, and its carried residual r = y − Au."""

import math

import numpy as np

from krr_dask.engines import Array
from krr_dask.shards.shard import Shard
from krr_dask.solver.system import System


class Momentum:
    """Nesterov's sequences, kept as m = v − w and its image Am, so that z = w + αm."""

    def __init__(self, shard: Shard, mu: float, nu: float) -> None:
        beta = 1 - math.sqrt(mu / nu)
        self.gamma = 1 / math.sqrt(mu * nu)
        self.alpha = 1 / (1 + self.gamma * nu)
        self.decay = beta * (1 - self.alpha)
        self.m = shard.engine.zeros(shard.y.shape)
        self.Am = shard.engine.zeros(shard.y.shape)


class Iterate:
    """A shard's rows of the solver's vectors, and of its acceleration's."""

    def __init__(self, shard: Shard, system: System) -> None:
        self.system = system
        self.u: Array = shard.engine.zeros(shard.y.shape)
        self.r: Array = shard.y + 0
        self.ridge: Array = shard.engine.asarray(system.target_ridges, "float64")
        self.momentum: Momentum | None = None
        # For the subspace step: pairs (D, AD). The last is open, and holds −(u, −r) as they
        # were when the sweep began.
        self.displacements: list[tuple[Array, Array]] = []

    @property
    def memory(self) -> list[Array]:
        """The vectors of a `state.Memory`."""
        if self.momentum is not None:
            return [self.momentum.m, self.momentum.Am]
        return [vector for pair in self.displacements for vector in pair]

    def residual_ahead(self, rows: Array) -> Array:
        """These rows of the residual at the look-ahead point z."""
        if self.momentum is None:
            return self.r[rows]
        return self.r[rows] - self.momentum.alpha * self.momentum.Am[rows]

    def coast(self, span: slice) -> None:
        """Move w to the look-ahead point z."""
        if (momentum := self.momentum) is not None:
            self.u[span] += momentum.alpha * momentum.m[span]
            self.r[span] -= momentum.alpha * momentum.Am[span]
            momentum.m[span] *= momentum.decay
            momentum.Am[span] *= momentum.decay

    def add_image(self, rows: Array, image: Array) -> None:
        self.r[rows] -= image
        if self.momentum is not None:
            self.momentum.Am[rows] += (self.momentum.gamma - 1) * image

    def add_step(self, rows: Array, d: Array) -> None:
        self.u[rows] += d
        if self.momentum is not None:
            self.momentum.m[rows] += (self.momentum.gamma - 1) * d
        self.add_image(rows, self.ridge * d)


def squares(shard: Shard, vector: Array) -> np.ndarray:
    """Each column's sum of squares."""
    total = shard.engine.zeros((vector.shape[1],))
    for span in shard.spans():
        total += (vector[span] ** 2).sum(0)
    return shard.engine.to_host(total)


def begin(shard: Shard, system: System) -> np.ndarray:
    """Start from u = 0. Returns our part of ‖y‖²."""
    shard.state.put(Iterate(shard, system))
    return squares(shard, shard.y)


def residual_squares(shard: Shard) -> np.ndarray:
    return squares(shard, shard.state[Iterate].r)

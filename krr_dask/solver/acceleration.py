"""Accelerations: none, Nesterov's momentum, or a search in the subspace of the last sweeps."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from krr_dask.engines import Array
from krr_dask.shards.group import ShardGroup
from krr_dask.shards.shard import Shard
from krr_dask.solver import transfer
from krr_dask.solver.iterate import Iterate, Momentum, residual_squares
from krr_dask.solver.residual import Residual
from krr_dask.solver.state import Memory
from krr_dask.solver.system import System

HISTORY = 5
NEGLIGIBLE = 1e-10  # eigenvalue, relative to the largest, of directions that rounding decides


@dataclass(frozen=True)
class Acceleration:
    """What the loop knows of an acceleration. This one does nothing, which gives Skotch."""

    name: ClassVar[str] = "no"  # as in `Memory`
    changes_at_every_step: ClassVar[bool] = False  # or else only when `after_step` moves

    @property
    def n_vectors(self) -> int:
        """The most that it remembers."""
        return 0

    def start(self, shards: ShardGroup, memory: Memory | None) -> None:
        """Start from `memory` if that is of this kind, and otherwise afresh."""
        vectors = []
        if memory is not None and memory.acceleration == self.name:
            vectors = memory.vectors[-self.n_vectors :]
        self._allocate(shards, len(vectors))
        for index, vector in enumerate(vectors):
            transfer.upload(shards, index, vector)

    def _allocate(self, shards: ShardGroup, n_recalled: int) -> None:
        """Drop what the shards remember, and make room for the vectors of a snapshot."""

    def after_step(
        self, shards: ShardGroup, residual: Residual, ends_sweep: bool
    ) -> np.ndarray | None:
        """Move u and r further, and return ‖r‖². None if they were left as they are."""
        return None

    def download(self, shards: ShardGroup, system: System, room: float) -> Memory | None:
        """What the shards remember, if anything, and if it takes no more than `room` bytes."""
        if not self.n_vectors:
            return None
        count = shards.on(0, _n_remembered)
        if 8 * count * system.n_rows * system.n_targets > room:
            return None
        vectors = [transfer.download(shards, index, system.n_targets) for index in range(count)]
        return Memory(self.name, vectors)


@dataclass(frozen=True)
class Nesterov(Acceleration):
    """The paper's momentum. The shards apply it within each step, so that it costs no scan."""

    name = "nesterov"
    changes_at_every_step = True

    mu: float
    nu: float

    @property
    def n_vectors(self) -> int:
        return 2

    def _allocate(self, shards: ShardGroup, n_recalled: int) -> None:
        shards.everywhere(_reset_momentum, self.mu, self.nu)


@dataclass(frozen=True)
class Subspace(Acceleration):
    """Minimizes ½uᵀAu − yᵀu over the displacements of the last `history` sweeps.

    Their images are differences of residuals, so this needs no kernel work.
    """

    name = "subspace"

    history: int = HISTORY

    @property
    def n_vectors(self) -> int:
        return 2 * self.history

    def _allocate(self, shards: ShardGroup, n_recalled: int) -> None:
        shards.everywhere(_reset_displacements, n_recalled // 2)

    def after_step(
        self, shards: ShardGroup, residual: Residual, ends_sweep: bool
    ) -> np.ndarray | None:
        if residual.is_near_goal:
            squares = _jump_to_goal(shards, residual.goal_squares)
            if squares is not None:
                return squares
        if not ends_sweep or residual.at_goal:
            return None
        products = shards.total(_close_sweep)
        coefficients = minimizer(products[:, :, :-1], products[:, :, -1])
        return shards.total(_move, coefficients, self.history)


def _n_remembered(shard: Shard) -> int:
    return len(shard.state[Iterate].memory)


def _reset_momentum(shard: Shard, mu: float, nu: float) -> None:
    iterate = shard.state[Iterate]
    iterate.momentum = None  # frees its vectors first
    iterate.momentum = Momentum(shard, mu, nu)


def _reset_displacements(shard: Shard, n_recalled: int) -> None:
    iterate = shard.state[Iterate]
    zeros = shard.engine.zeros
    iterate.displacements.clear()
    for _ in range(n_recalled):
        iterate.displacements.append((zeros(shard.y.shape), zeros(shard.y.shape)))
    if not n_recalled:
        _open_sweep(iterate)


def _open_sweep(iterate: Iterate) -> None:
    iterate.displacements.append((-iterate.u, iterate.r + 0))


def _close_sweep(shard: Shard) -> np.ndarray:
    """Our part of Dᵀ[AD, r], with shape (targets, k, k + 1)."""
    iterate, engine = shard.state[Iterate], shard.engine
    latest, image = iterate.displacements[-1]
    latest += iterate.u
    image -= iterate.r
    columns = [image for _, image in iterate.displacements] + [iterate.r]
    products = engine.zeros((latest.shape[1], len(columns) - 1, len(columns)))
    for span in shard.spans():
        for i, (D, _) in enumerate(iterate.displacements):
            for j in range(i, len(columns)):
                products[:, i, j] += (D[span] * columns[j][span]).sum(0)
    return engine.to_host(products)


def _move(shard: Shard, coefficients: np.ndarray, history: int) -> np.ndarray:
    """Take the subspace step, and open the next sweep. Returns our part of ‖r‖²."""
    iterate = shard.state[Iterate]
    weights = shard.engine.asarray(coefficients)
    latest, latest_image = iterate.displacements[-1]
    for span in shard.spans():
        step = sum(D[span] * weights[:, k] for k, (D, _) in enumerate(iterate.displacements))
        image = sum(AD[span] * weights[:, k] for k, (_, AD) in enumerate(iterate.displacements))
        iterate.u[span] += step
        iterate.r[span] -= image
        latest[span] += step
        latest_image[span] += image
    if len(iterate.displacements) == history:
        del iterate.displacements[0]
    _open_sweep(iterate)
    return residual_squares(shard)


def minimizer(gram: np.ndarray, slope: np.ndarray) -> np.ndarray:
    """Solve each target's small system from its upper triangle, skipping null directions."""
    curvature = np.einsum("tii->ti", gram)
    scale = np.where(curvature > 0, curvature, np.inf) ** -0.5
    values, vectors = np.linalg.eigh(gram * scale[:, :, None] * scale[:, None, :], UPLO="U")
    inverse = 1 / np.where(values > NEGLIGIBLE * values[:, -1:], values, np.inf)
    along = np.einsum("tij,ti->tj", vectors, scale * slope)
    return np.asarray(scale * np.einsum("tij,tj->ti", vectors, inverse * along))


def _so_far(iterate: Iterate, span: slice) -> list[tuple[Array, Array]]:
    """These rows of the displacements, with that of the open sweep up to now."""
    *closed, (latest, image) = [(D[span], AD[span]) for D, AD in iterate.displacements]
    return [*closed, (latest + iterate.u[span], image - iterate.r[span])]


def _image_products(shard: Shard) -> np.ndarray:
    """Our part of [AD, r]ᵀ[AD, r], with shape (targets, k + 1, k + 1)."""
    iterate, engine = shard.state[Iterate], shard.engine
    size = len(iterate.displacements) + 1
    products = engine.zeros((iterate.r.shape[1], size, size))
    for span in shard.spans():
        images = [AD for _, AD in _so_far(iterate, span)] + [iterate.r[span]]
        columns = engine.concatenate([image.T[None] for image in images]).swapaxes(0, 1)
        products += columns @ columns.mT
    return engine.to_host(products)


def _jump(shard: Shard, coefficients: np.ndarray) -> np.ndarray:
    iterate = shard.state[Iterate]
    weights = shard.engine.asarray(coefficients)
    for span in shard.spans():
        for k, (D, AD) in enumerate(_so_far(iterate, span)):
            iterate.u[span] += D * weights[:, k]
            iterate.r[span] -= AD * weights[:, k]
    return residual_squares(shard)


def _jump_to_goal(shards: ShardGroup, goal: np.ndarray) -> np.ndarray | None:
    """Go to the subspace's least ‖r‖², if that is within `goal` for every target, and return it.

    The steps lower the objective, under which the residual falls only unevenly.
    """
    products = shards.total(_image_products)
    slope = products[:, :-1, -1]
    coefficients = minimizer(products[:, :-1, :-1], slope)
    least = products[:, -1, -1] - (coefficients * slope).sum(axis=1)
    return shards.total(_jump, coefficients) if (least <= goal).all() else None

"""The iterate on a shard: u, its carried residual r = y − Au, and the step that moves both."""

import math
from collections.abc import Sequence
from concurrent.futures import Future, wait
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from krr_dask.engines import Array
from krr_dask.engines.threads import blas_threads, finished
from krr_dask.shards.shard import Shard
from krr_dask.solver.blocks import Block, Picker, fetch, own
from krr_dask.solver.bundles import Bundle, Drawn, in_turn, select
from krr_dask.solver.kernel_cache import KernelCache
from krr_dask.solver.nystrom import Operator
from krr_dask.solver.projection import projection
from krr_dask.solver.settings import Settings
from krr_dask.solver.system import System


class Momentum:
    """Nesterov's sequences, kept as m = v − w and its image Am, so that z = w + αm."""

    def __init__(self, shard: Shard, mu: float, nu: float) -> None:
        beta = 1 - math.sqrt(mu / nu)
        self.gamma = 1 / math.sqrt(mu * nu)
        self.alpha = 1 / (1 + self.gamma * nu)
        self.decay = beta * (1 - self.alpha)
        self.m, self.Am = shard.engine.zeros(shard.y.shape), shard.engine.zeros(shard.y.shape)


class Iterate:
    """A shard's rows of the solver's vectors, and the projections that it is preparing."""

    def __init__(self, shard: Shard, system: System, settings: Settings) -> None:
        self.system, self.settings = system, settings
        self.u: Array = shard.engine.zeros(shard.y.shape)
        self.r: Array = shard.y + 0
        repeats = system.n_targets // len(system.ridges)
        self.ridge: Array = shard.engine.asarray(np.repeat(system.ridges, repeats), "float64")
        self.momentum: Momentum | None = None
        if settings.acceleration == "nesterov":
            self.momentum = Momentum(shard, settings.mu, settings.nu)
        # For the subspace step: pairs (D, AD). The last is open, and holds −(u, −r) as they
        # were when the sweep began.
        self.displacements: list[tuple[Array, Array]] = []
        self.projections: dict[int, Future[Operator | None]] = {}

    @property
    def memory(self) -> list[Array]:
        """The vectors of a `state.Memory`."""
        if self.momentum is not None:
            return [self.momentum.m, self.momentum.Am]
        return [vector for pair in self.displacements for vector in pair]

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


def begin(shard: Shard, system: System, settings: Settings) -> np.ndarray:
    """Start from u = 0. Returns our part of ‖y‖²."""
    shard.state.put(Iterate(shard, system, settings))
    return squares(shard, shard.y)


def forget(shard: Shard) -> None:
    """Empty the acceleration's memory."""
    iterate = shard.state[Iterate]
    iterate.displacements = []
    for vector in iterate.memory:
        vector *= 0


def memory_size(shard: Shard) -> int:
    return len(shard.state[Iterate].memory)


def residual_squares(shard: Shard) -> np.ndarray:
    return squares(shard, shard.state[Iterate].r)


def block_residual(shard: Shard, rows: np.ndarray) -> np.ndarray:
    """Our rows of the residual at z, which is minus the block's gradient."""
    iterate, local = shard.state[Iterate], shard.engine.asarray(own(shard, rows)[1])
    residual = iterate.r[local]
    if iterate.momentum is not None:
        residual = residual - iterate.momentum.alpha * iterate.momentum.Am[local]
    return shard.engine.to_host(residual)


@dataclass(frozen=True, eq=False)
class Job:
    """A block whose projection a shard is to prepare, ahead of its step."""

    number: int
    block: Block
    precision: str
    seed: int
    members: np.ndarray | None = None  # if it is a bundle of blocks


def prepare(shard: Shard, job: Job) -> None:
    iterate, engine = shard.state[Iterate], shard.engine
    system = iterate.system

    def project_on(block: Block) -> Operator:
        return projection(engine, system, iterate.settings, block, job.precision, job.seed)

    def build() -> Operator | None:
        if shard.cancelled:
            return None
        return in_turn(engine, system, Drawn(job.block, job.members), job.precision, project_on)

    if iterate.settings.is_direct:  # nothing runs beside it, so it gets every thread
        with blas_threads(engine.threads):
            iterate.projections[job.number] = finished(build())
    else:
        iterate.projections[job.number] = engine.submit(build)


def end_projections(shard: Shard) -> None:
    """Drop those that have not begun, and wait for the others."""
    projections = shard.state[Iterate].projections.values()
    wait([future for future in projections if not future.cancel()])


def project(shard: Shard, number: int, residual: np.ndarray) -> np.ndarray:
    """The step d, from the projection that was prepared here."""
    iterate, engine = shard.state[Iterate], shard.engine
    solve = iterate.projections[number].result()
    assert solve is not None  # only a cancelled shard builds none
    if not iterate.settings.is_direct:
        del iterate.projections[number]
    return engine.to_host(solve(engine.asarray(residual))).astype(np.float64)


def draw(shard: Shard, bundles: Sequence[Bundle]) -> list[Drawn]:
    rows, members = zip(*(select(shard, bundle) for bundle in bundles), strict=True)
    return list(map(Drawn, fetch(shard, rows), members))


@dataclass(frozen=True, eq=False)
class Notice:
    """What every shard must know of a step, but for d. So it may be sent while d is solved for."""

    block: Block
    next_rows: np.ndarray


def announce(shard: Shard, notice: Notice, bundles: Sequence[Bundle]) -> list[Drawn]:
    """Keep the notice for the coming step, and draw for later ones."""
    shard.state.put(notice)
    return draw(shard, bundles)


@dataclass(frozen=True, eq=False)
class Step:
    """Everything that every shard is told in one step."""

    d: np.ndarray
    precision: str
    notice: Notice | None  # None if it has been announced
    bundles: Sequence[Bundle]  # to draw for later steps


class Reply(NamedTuple):
    """A shard's answer to a step."""

    squares: np.ndarray
    next_residual: np.ndarray
    drawn: list[Drawn]
    backlog: int  # projections from earlier steps that are still being prepared


def take_step(shard: Shard, step: Step, job: Job | None) -> Reply:
    """w ← z + d on the block, and r ← r − K_:B d − λd, in one scan of our rows."""
    iterate, engine = shard.state[Iterate], shard.engine
    notice = step.notice or shard.state.pop(Notice)
    block, selections = notice.block, [select(shard, bundle) for bundle in step.bundles]
    pickers = [(Picker(shard, rows), members) for rows, members in selections]
    X_B, weighted = engine.asarray(block.X), engine.asarray(block.weigh(step.d))
    cache = shard.state.get(KernelCache) if step.precision == "float32" else None
    for span, slab in shard.scan():
        if cache is None:
            image = engine.product(shard.kernel, slab, X_B, weighted, step.precision)
        else:
            image = cache.product(shard, span, slab, block, weighted)
        iterate.coast(span)
        iterate.add_image(span, shard.weigh(image, span))
        for picker, _ in pickers:
            picker.pick(span, slab)
    backlog = sum(not each.done() for each in iterate.projections.values())
    if job is not None:  # now, so that it runs beside what is left of the step
        prepare(shard, job)
    part, local = own(shard, block.rows)
    iterate.add_step(engine.asarray(local), engine.asarray(step.d[part]))
    drawn = [Drawn(picker.block(), members) for picker, members in pickers]
    return Reply(residual_squares(shard), block_residual(shard, notice.next_rows), drawn, backlog)

"""A shard's side of a step on a block: its projections, and the step itself."""

from collections.abc import Sequence
from concurrent.futures import Future, wait
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from krr_dask.shards.shard import Shard
from krr_dask.solver.blocks import Block, Operator, Picker, fetch, locate
from krr_dask.solver.bundles import Bundle, Drawn, in_turn, select
from krr_dask.solver.iterate import Iterate, residual_squares
from krr_dask.solver.kernel_cache import KernelCache
from krr_dask.solver.projection import Projection


@dataclass(frozen=True, eq=False)
class Preparation:
    """An order to prepare a block's projection, ahead of its step."""

    number: int
    drawn: Drawn
    projection: Projection
    precision: str
    seed: int


class _Prepared(dict[int, Future[Operator | None]]):
    """The projections that a shard holds or is still building, by number."""


def prepared(shard: Shard) -> _Prepared:
    if shard.state.get(_Prepared) is None:
        shard.state.put(_Prepared())
    return shard.state[_Prepared]


def prepare(shard: Shard, order: Preparation) -> None:
    engine, system = shard.engine, shard.state[Iterate].system
    project_on = partial(
        order.projection.build, engine, system, precision=order.precision, seed=order.seed
    )

    def build() -> Operator | None:
        if shard.cancelled:
            return None
        return in_turn(engine, system, order.drawn, order.precision, project_on)

    prepared(shard)[order.number] = engine.submit(build)


def end_preparations(shard: Shard) -> None:
    """Drop those that have not begun, and wait for the others."""
    wait([future for future in prepared(shard).values() if not future.cancel()])


def project(shard: Shard, number: int, residual: np.ndarray) -> np.ndarray:
    """The step d, from the projection that was prepared here."""
    projection = prepared(shard).pop(number).result()
    assert projection is not None  # only a cancelled shard builds none
    return apply(shard, projection, residual)


def apply(shard: Shard, projection: Operator, residual: np.ndarray) -> np.ndarray:
    engine = shard.engine
    return engine.to_host(projection(engine.asarray(residual))).astype(np.float64)


def block_residual(shard: Shard, rows: np.ndarray) -> np.ndarray:
    """Our rows of the residual at z, which is minus the block's gradient."""
    local_rows = shard.engine.asarray(locate(shard, rows).local)
    return shard.engine.to_host(shard.state[Iterate].residual_ahead(local_rows))


def draw(shard: Shard, bundles: Sequence[Bundle]) -> list[Drawn]:
    selections = [select(shard, bundle) for bundle in bundles]
    blocks = fetch(shard, [selection.rows for selection in selections])
    return [Drawn(block, each.members) for block, each in zip(blocks, selections, strict=True)]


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
class BlockUpdate:
    """Everything that every shard is told in one step."""

    d: np.ndarray
    precision: str
    notice: Notice | None  # None if it has been announced
    bundles: Sequence[Bundle] = ()  # to draw for later steps


class Reply(NamedTuple):
    """A shard's answer to an update."""

    squares: np.ndarray
    next_residual: np.ndarray
    drawn: list[Drawn]
    backlog: int  # projections from earlier steps that are still being prepared


def take_step(shard: Shard, update: BlockUpdate, order: Preparation | None = None) -> Reply:
    """w ← z + d on the block, and r ← r − K_:B d − λd, in one scan of our rows."""
    iterate, engine = shard.state[Iterate], shard.engine
    notice = update.notice or shard.state.pop(Notice)
    selections = [select(shard, bundle) for bundle in update.bundles]
    pickers = [Picker(shard, selection.rows) for selection in selections]
    _subtract_image(shard, notice.block, update, pickers)
    backlog = sum(not future.done() for future in prepared(shard).values())
    if order is not None:  # now, so that it runs beside what is left of the step
        prepare(shard, order)
    ours = locate(shard, notice.block.rows)
    iterate.add_step(engine.asarray(ours.local), engine.asarray(update.d[ours.part]))
    drawn = [
        Drawn(picker.block(), selection.members)
        for picker, selection in zip(pickers, selections, strict=True)
    ]
    return Reply(residual_squares(shard), block_residual(shard, notice.next_rows), drawn, backlog)


def _subtract_image(
    shard: Shard, block: Block, update: BlockUpdate, pickers: Sequence[Picker]
) -> None:
    """The step's scan, from which the pickers take the rows of later blocks."""
    iterate, engine = shard.state[Iterate], shard.engine
    X_B = engine.asarray(block.X)
    weighted = engine.asarray(block.weigh(update.d))
    cache = shard.state.get(KernelCache) if update.precision == "float32" else None
    for span, slab in shard.scan():
        if cache is None:
            image = engine.product(shard.kernel, slab, X_B, weighted, update.precision)
        else:
            image = cache.product(shard, span, slab, block, weighted)
        iterate.coast(span)
        iterate.add_image(span, shard.weigh(image, span))
        for picker in pickers:
            picker.pick(span, slab)

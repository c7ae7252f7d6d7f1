"""Samplers: the driver names a block in O(b) bytes, and each shard finds its own rows of it."""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from krr_dask.data.hashing import row_uniforms
from krr_dask.engines import Array
from krr_dask.shards.group import ShardGroup
from krr_dask.shards.shard import Shard
from krr_dask.solver import tree
from krr_dask.solver.blocks import fetch_rows, join, locate, rows_in
from krr_dask.solver.leverage import Scores, bless
from krr_dask.solver.state import SweepPlace
from krr_dask.solver.steps import SolveContext
from krr_dask.solver.system import System
from krr_dask.sparse_rows import SparseRows

# Of a local block. These rows carry the smooth part of the solution.
MIN_UNIFORM_SHARE = 0.05
MAX_UNIFORM_SHARE = 0.2
REACH_SAMPLE = 128
LARGEST_BLOCK = 1.3  # a local block's size, relative to block_size
TREE_DIMENSIONS = 16
SAMPLE_PER_LEAF = 128
MAX_TREE_SAMPLE = 2**21
COMPONENT_SAMPLE = 2048

Select = Callable[[Shard], np.ndarray]  # gives a shard's ascending local rows


class Sampling(NamedTuple):
    """The blocks to draw. If it `adapts`, the kernel decides their share of uniform rows."""

    name: str
    size: int
    adapts: bool


class Sweep(NamedTuple):
    """A round of steps that covers about every row once."""

    n_steps: int
    block: Callable[[int, np.random.Generator], Select]  # of a step


Sampler = Callable[[int, np.random.Generator], Sweep]  # lays out the sweep of this number


@dataclass(frozen=True)
class Draw:
    """A block that has been named, but whose rows are not yet fetched."""

    select: Select
    seed: int  # of the block's projection
    following: SweepPlace


def _uniform_rows(n: int, count: int, rng: np.random.Generator) -> np.ndarray:
    return np.sort(rng.choice(n, min(count, n), replace=False, shuffle=False))


def _select_rows(rows: np.ndarray, shard: Shard) -> np.ndarray:
    return locate(shard, rows).local


def uniform(context: SolveContext, sampling: Sampling, rng: np.random.Generator) -> Sampler:
    n = context.system.n_rows

    def block(step: int, rng: np.random.Generator) -> Select:
        return partial(_select_rows, _uniform_rows(n, sampling.size, rng))

    return lambda *_: Sweep(math.ceil(n / sampling.size), block)


class _Tickets(NamedTuple):
    """Where the tickets of each of a shard's rows end."""

    ends: np.ndarray


def _round_scores(shard: Shard, mean: float) -> int:
    """ARLS sampling: each row gets a whole number of tickets, and at least one."""
    tickets = np.ceil(shard.state.pop(Scores).values / mean).clip(1).astype(np.int64)
    shard.state.put(_Tickets(tickets.cumsum()))
    return int(tickets.sum())


def _select_tickets(tickets: np.ndarray, firsts: dict[int, int], shard: Shard) -> np.ndarray:
    ends = shard.state[_Tickets].ends
    tickets = tickets - firsts[shard.start]
    ours = tickets[(tickets >= 0) & (tickets < (ends[-1] if len(ends) else 0))]
    return np.unique(ends.searchsorted(ours, side="right"))


def leverage(context: SolveContext, sampling: Sampling, rng: np.random.Generator) -> Sampler:
    shards = context.shards
    n = context.system.n_rows
    mean_score = bless(shards, context.system, rng, context.progress) / n
    totals = np.cumsum([0, *shards.everywhere(_round_scores, mean_score or 1.0)]).tolist()
    firsts = {start: total for (start, _), total in zip(shards.spans, totals, strict=False)}

    def block(step: int, rng: np.random.Generator) -> Select:
        return partial(_select_tickets, rng.integers(totals[-1], size=sampling.size), firsts)

    return lambda *_: Sweep(math.ceil(n / sampling.size), block)


class _View(NamedTuple):
    """The points that a tree cuts: those of one term, on their principal components if many."""

    term: int
    components: np.ndarray | None
    used: np.ndarray | None = None  # of sparse points: the coordinates that the components are of

    def points(self, shard: Shard, rows: Array) -> Array:
        term = shard.kernel.terms[self.term]
        if self.used is not None:
            return term.sparse_points(rows)[:, self.used] @ self.components
        points = shard.engine.points(term, rows)
        return points if self.components is None else points @ shard.engine.asarray(self.components)


def _sample_points(shard: Shard, rows: np.ndarray, view: _View) -> np.ndarray:
    engine = shard.engine
    local = locate(shard, rows).local
    parts = [np.empty((0, min(shard.kernel.terms[view.term].n_dimensions, TREE_DIMENSIONS)))]
    for span, slab in shard.scan(local):
        picked = slab[engine.asarray(rows_in(local, span))]
        parts.append(engine.to_host(view.points(shard, picked)))
    return np.concatenate(parts)


def _view(shards: ShardGroup, system: System, index: int, rng: np.random.Generator) -> _View:
    from sklearn.utils.extmath import randomized_svd

    term = system.kernel.terms[index]
    if term.n_dimensions <= TREE_DIMENSIONS:
        return _View(index, None)
    rows = _uniform_rows(system.n_rows, COMPONENT_SAMPLE, rng)
    X = join(shards.everywhere(fetch_rows, rows)).X
    if isinstance(X, SparseRows) and term.scale.ndim == 1:
        points = term.sparse_points(X)
        used = np.union1d(points.indices, [0])
        points = points[:, used]
    else:
        points = term.points(X)
        points -= points.mean(axis=0)
        used = None
    seed = int(rng.integers(2**31))
    found = randomized_svd(points, TREE_DIMENSIONS, n_iter=2, random_state=seed)[2].T
    return _View(index, np.pad(found, [(0, 0), (0, TREE_DIMENSIONS - found.shape[1])]), used)


class _Leaves(dict[int, tuple[np.ndarray, np.ndarray]]):
    """For each sweep, a shard's rows in the order of their leaves, and where each leaf starts."""


def _route(shard: Shard, sweep: int, cuts: tree.RandomTree, view: _View, seed: int) -> np.ndarray:
    """Sort the shard's rows by leaf, and return how many each leaf got."""
    leaves = np.empty(len(shard), np.min_scalar_type(cuts.n_leaves))
    for span, slab in shard.scan():
        uniforms = row_uniforms(np.arange(span.start, span.stop) + shard.start, seed)
        leaves[span] = cuts.route(shard.engine, view.points(shard, slab), uniforms)
    counts = np.bincount(leaves, minlength=cuts.n_leaves)
    tables = shard.state.get(_Leaves) or shard.state.put(_Leaves())
    tables[sweep] = leaves.argsort(kind="stable"), np.cumsum([0, *counts])
    return counts


def _select_leaf(
    sweep: int, leaf: int, part: int, parts: int, extra: np.ndarray, shard: Shard
) -> np.ndarray:
    tables = shard.state[_Leaves]
    tables.pop(sweep - 1, None)  # draws come in order
    order, starts = tables[sweep]
    members = order[starts[leaf] : starts[leaf + 1]][part::parts]
    rows = np.sort(np.concatenate([members, locate(shard, extra).local]))
    return rows[np.diff(rows, prepend=-1) > 0]


def _reach(shard: Shard, X: np.ndarray) -> float:
    """The broadest term's mean entry between two of the rows, as a share of its diagonal's."""
    engine = shard.engine
    rows = engine.asarray(X)
    reaches = []
    for term in shard.kernel.terms:
        K = engine.to_host(engine.way_for(term, rows).term_matrix(term, rows, rows, "float64"))
        reaches.append((np.abs(K).sum() / (K.trace() or 1) - 1) / max(len(K) - 1, 1))
    return float(max(reaches))


def _uniform_share(shards: ShardGroup, system: System, rng: np.random.Generator) -> float:
    """The farther the kernel reaches, the more of the solution is smooth."""
    X = join(shards.everywhere(fetch_rows, _uniform_rows(system.n_rows, REACH_SAMPLE, rng))).X
    return float(np.clip(shards.on(0, _reach, X) / 3, MIN_UNIFORM_SHARE, MAX_UNIFORM_SHARE))


def local(context: SolveContext, sampling: Sampling, rng: np.random.Generator) -> Sampler:
    """Each sweep, the leaves of a fresh tree in random order, each with some uniform rows."""
    shards, system = context.shards, context.system
    n = system.n_rows
    uniform_share = _uniform_share(shards, system, rng) if sampling.adapts else MAX_UNIFORM_SHARE
    n_extra = int(uniform_share * sampling.size)
    leaf_size = sampling.size - n_extra
    n_leaves = math.ceil(n / leaf_size)
    sample_size = max(min(SAMPLE_PER_LEAF * n_leaves, MAX_TREE_SAMPLE), 16 * n_leaves)
    views = [_view(shards, system, term, rng) for term in range(len(system.kernel.terms))]

    def lay_out(sweep: int, rng: np.random.Generator) -> Sweep:
        seed = int(rng.integers(2**63))
        rows = _uniform_rows(n, sample_size, rng)
        view = views[-1 - sweep % len(views)]
        points = np.concatenate(shards.everywhere(_sample_points, rows, view))
        cuts = tree.grow(points, row_uniforms(rows, seed), n_leaves, rng)
        counts = shards.total(_route, sweep, cuts, view, seed)
        # The tree saw only a sample, so a leaf can come out too large for one block.
        parts = np.ceil(counts / (LARGEST_BLOCK * leaf_size)).astype(int)
        visits = [(leaf, k) for leaf in rng.permutation(n_leaves) for k in range(parts[leaf])]

        def block(step: int, rng: np.random.Generator) -> Select:
            leaf, part = visits[step]
            extra = _uniform_rows(n, n_extra, rng)
            return partial(_select_leaf, sweep, leaf, part, parts[leaf], extra)

        return Sweep(len(visits), block)

    return lay_out


SAMPLERS = {"uniform": uniform, "leverage": leverage, "local": local}


def draws(context: SolveContext, sampling: Sampling, start: SweepPlace) -> Iterator[Draw]:
    """The blocks from `start` on. Each depends on the seed and its place, not on the workers."""

    def rng(*key: int) -> np.random.Generator:
        return np.random.default_rng(np.random.SeedSequence(context.progress.seed, spawn_key=key))

    lay_out = SAMPLERS[sampling.name](context, sampling, rng())
    for sweep in itertools.count(start.sweep):
        n_steps, block = lay_out(sweep, rng(sweep))
        # A resumed fit may have larger blocks, and so a shorter sweep.
        first = min(start.step, n_steps - 1) if sweep == start.sweep else 0
        for step in range(first, n_steps):
            step_rng = rng(sweep, step)
            following = SweepPlace(sweep, step + 1) if step + 1 < n_steps else SweepPlace(sweep + 1)
            yield Draw(block(step, step_rng), int(step_rng.integers(2**63)), following)

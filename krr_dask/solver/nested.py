"""A large block on a CPU, solved roughly: by exact steps on small parts of it, which overlap.

That is the solver's own method again, on the block's stored matrix. Its cost grows with the square
of the block's size, and a factor's with the cube, so blocks can be larger and sweeps fewer.
"""

import math
from functools import partial

import numpy as np

from krr_dask.engines import Engine, part_loops
from krr_dask.engines.base import FARTHEST
from krr_dask.engines.part_loops import ROWS_AT_ONCE
from krr_dask.solver.blocks import Block, Operator
from krr_dask.solver.direct import safe_cholesky
from krr_dask.solver.system import System, epsilon

TREES = 3
ROUNDS = 4  # each takes all the leaves of one tree, so the last needs no new factors


def _halved(points: np.ndarray, leaves: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Each row of `leaves` numbers some points, and is cut as in `tree.grow`."""
    directions = rng.standard_normal((len(leaves), points.shape[1]))
    places = np.empty(leaves.shape)
    part_loops.positions(points, leaves, directions, np.empty(points.shape[1]), places)
    order = places.argpartition(leaves.shape[1] // 2, axis=1)
    order += leaves.shape[1] * np.arange(len(leaves))[:, None]
    return leaves.take(order).reshape(2 * len(leaves), -1)


def _draw_parts(system: System, block: Block, size: int, rng: np.random.Generator) -> np.ndarray:
    """(parts, size): the leaves of one new tree after another."""
    terms = system.kernel.terms
    depth = math.ceil(math.log2(len(block) / size))
    # Each tree leaves a few rows out, so that its leaves are equal.
    kept = len(block) - len(block) % (ROWS_AT_ONCE << depth)
    parts = []
    owners = (rng.integers(len(terms)) + np.arange(TREES)) % len(terms)
    for term, count in zip(*np.unique(owners, return_counts=True), strict=True):
        points = np.ascontiguousarray(terms[term].points(block.X).clip(-FARTHEST, FARTHEST))
        leaves = np.array([rng.permutation(len(block))[:kept] for _ in range(count)])
        for _ in range(depth):
            leaves = _halved(points, leaves, rng)
        parts.append(leaves)
    return np.sort(np.concatenate(parts).astype(np.uint32), axis=1)


def _factors(engine: Engine, matrix: np.ndarray, parts: np.ndarray, shift: float) -> np.ndarray:
    """Each part's upper factor. One that rounding spoils gets a larger diagonal."""
    stack = np.empty((*parts.shape, parts.shape[1]), matrix.dtype)
    part_loops.gather(matrix, parts, parts.argsort(axis=None), shift, stack)
    min_retry = epsilon(matrix.dtype.name) * parts.shape[1]
    for k in np.flatnonzero(~engine.cholesky_each(stack)[1]):
        build = partial(matrix.__getitem__, np.ix_(parts[k], parts[k]))
        stack[k] = safe_cholesky(engine, build, shift, min_retry)[0].T
    return stack


def nested_projection(
    engine: Engine, system: System, block: Block, size: int, ridge: float, precision: str, seed: int
) -> Operator:
    """r_B → about (K_BB + λI)⁻¹ r_B, through parts of up to `size` rows."""
    rng = np.random.default_rng(seed)
    matrix = block.matrix(engine, system.kernel, precision)
    parts = _draw_parts(system, block, size, rng)
    of_trees = np.arange(len(parts)).reshape(TREES, -1)
    turns = rng.permuted(of_trees[np.arange(ROUNDS) % TREES], axis=1).ravel()
    upper = _factors(engine, matrix, parts, ridge)

    def solve(residual: np.ndarray) -> np.ndarray:
        left = np.array(residual.T, precision, order="C")
        step = np.empty((len(left), parts.shape[1]), precision)
        d = np.zeros(left.shape)
        part_loops.project_in_turn(matrix, ridge, turns, parts, upper, left, step, d)
        return d.T

    return solve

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
from krr_dask.solver import tree
from krr_dask.solver.blocks import Block
from krr_dask.solver.nystrom import Operator, shifted_cholesky
from krr_dask.solver.system import System, epsilon

ROUNDS = 3  # over all the block's rows, each with parts of its own


def _draw_parts(system: System, block: Block, most: int, rng: np.random.Generator) -> np.ndarray:
    """(parts, size): each round's are the leaves of a new tree, in random order."""
    depth, terms = math.ceil(math.log2(len(block) / most)), system.kernel.terms
    # Each round leaves a few rows out, so that its leaves are equal.
    kept, rounds = len(block) - len(block) % (ROWS_AT_ONCE << depth), []
    turns = (rng.integers(len(terms)) + np.arange(ROUNDS)) % len(terms)
    for term, count in zip(*np.unique(turns, return_counts=True), strict=True):
        points = terms[term].points(block.X).clip(-FARTHEST, FARTHEST)
        roots = np.array([rng.permutation(len(block))[:kept] for _ in range(count)])
        rounds += np.split(tree.even_leaves(points, roots, depth, rng), count)
    parts = np.concatenate([rng.permutation(leaves) for leaves in rounds])
    return np.sort(parts.astype(np.uint32), axis=1)


def _factors(engine: Engine, matrix: np.ndarray, parts: np.ndarray, shift: float) -> np.ndarray:
    """Each part's upper factor. One that rounding spoils gets a larger diagonal."""
    stack = np.empty((*parts.shape, parts.shape[1]), matrix.dtype)
    part_loops.gather(matrix, parts, parts.argsort(axis=None), shift, stack)
    least_retry = epsilon(matrix.dtype.name) * parts.shape[1]
    for k in np.flatnonzero(~engine.cholesky_each(stack)[1]):
        own = partial(matrix.__getitem__, np.ix_(parts[k], parts[k]))
        stack[k] = shifted_cholesky(engine, own, shift, least_retry)[0].T
    return stack


def nested_projection(
    engine: Engine, system: System, block: Block, size: int, ridge: float, precision: str, seed: int
) -> Operator:
    """r_B → about (K_BB + λI)⁻¹ r_B, through parts of up to `size` rows."""
    parts = _draw_parts(system, block, size, np.random.default_rng(seed))
    matrix = block.matrix(engine, system.kernel, precision)
    upper = _factors(engine, matrix, parts, ridge)

    def solve(residual: np.ndarray) -> np.ndarray:
        left = np.array(residual.T, precision, order="C")
        step, d = np.empty((len(left), parts.shape[1]), precision), np.zeros(left.shape)
        part_loops.project_in_turn(matrix, ridge, parts, upper, left, step, d)
        return d.T

    return solve

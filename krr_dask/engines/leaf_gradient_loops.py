"""The gradient of what `leaf_loops.sum_leaves` adds up, in float64."""

import numpy as np

from krr_dask.engines.compiling import compiled, inline
from krr_dask.engines.leaf_kernels import HORIZON
from krr_dask.engines.multipole.loops import decay
from krr_dask.engines.tree_loops import leaf_of

Array = np.ndarray
Formula = tuple[bool, bool, float, float]  # as `LeafTerm` gives it


@inline
def _differentiate(formula: Formula, gaps: Array, slopes: Array) -> None:
    """Turn the `gaps` x − p, of shape (axes, rows), into ∂k/∂x. `slopes` is scratch for the rows.

    A row adds nothing at its own kink, nor beyond the horizon, where its value is capped.
    """
    is_l1, takes_root, c1, c2 = formula
    size = len(slopes)
    for i in range(size):
        slopes[i] = 0
    for axis in range(len(gaps)):
        along = gaps[axis]
        for i in range(size):
            slopes[i] += abs(along[i]) if is_l1 else along[i] * along[i]
    for i in range(size):
        u = np.sqrt(slopes[i]) if takes_root else slopes[i]
        by_u = (c1 - 1 + u * (2 * c2 - c1 - c2 * u)) * decay(min(u, HORIZON))
        by_gap = by_u / max(u, 1e-100) if takes_root else by_u
        slopes[i] = by_gap if u < HORIZON else 0.0
    factor = 1.0 if takes_root else 2.0
    for axis in range(len(gaps)):
        along = gaps[axis]
        for i in range(size):
            along[i] = slopes[i] * (np.sign(along[i]) if is_l1 else factor * along[i])


@compiled
def add_gradients(
    X: Array,
    columns: Array,
    scales: Array,
    formula: Formula,
    forest: tuple[Array, Array, Array, Array, Array, Array, Array],
    A: Array,
    out: Array,
    scratch: tuple[Array, Array, Array, Array, Array],
) -> None:
    """out[query, k, target] += ∂/∂A[query, columns[k]] of Σkw over the query's leaves."""
    shares, nodes, cuts, bounds, order, coefficients, units = forest
    gathered, gaps, slopes, heads, links = scratch
    for tree in range(len(shares)):
        # Each leaf's queries are chained together, so that its rows are gathered only once.
        for leaf in range(len(heads)):
            heads[leaf] = -1
        for q in range(len(A)):
            leaf = leaf_of(A[q], nodes[tree], cuts[tree])
            links[q] = heads[leaf]
            heads[leaf] = q
        for leaf in range(len(heads)):
            q = heads[leaf]
            if q < 0:
                continue
            start = bounds[tree, leaf]
            size = bounds[tree, leaf + 1] - start
            for k in range(len(columns)):
                for i in range(size):
                    gathered[k, i] = X[order[tree, start + i], columns[k]]
            while q >= 0:
                for k in range(len(columns)):
                    x = A[q, columns[k]]
                    for i in range(size):
                        gaps[k, i] = (x - gathered[k, i]) * scales[k]
                _differentiate(formula, gaps, slopes[:size])
                for target in range(out.shape[2]):
                    unit = shares[tree] * units[tree, leaf, target]
                    w = coefficients[tree, target, start : start + size]
                    for k in range(len(columns)):
                        total = 0.0
                        for i in range(size):
                            total += gaps[k, i] * w[i]
                        out[q, k, target] += unit * scales[k] * total
                q = links[q]

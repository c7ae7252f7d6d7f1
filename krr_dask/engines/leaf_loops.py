"""The inner loops of solving leaves and summing them at queries, in float32.

A term's points are `X[:, columns] * scales`. `formula` is (is L1, takes the root, c₁, c₂), as in
`Shape`.
"""

from typing import Any

import llvmlite.binding
import numpy as np
from numba import float32, types
from numba.extending import get_cython_function_address

from krr_dask.engines.compiling import compiled, inline
from krr_dask.engines.leaf_kernels import BAND, BLOCK, add_band, kernel_row
from krr_dask.engines.tree_loops import leaf_of

ROWS_A_PRODUCT = 3  # a leaf's factor takes about as long as one product for every so many rows
Array = np.ndarray
Formula = tuple[bool, bool, float, float]


def _fortran(library: str, name: str, n_arguments: int) -> Any:
    """By name rather than by address, so that the code which calls it can be cached."""
    address = get_cython_function_address(f"scipy.linalg.cython_{library}", name)
    llvmlite.binding.add_symbol(f"krr_dask_{name}", address)
    return types.ExternalFunction(f"krr_dask_{name}", types.void(*[types.uintp] * n_arguments))


_potrf, _trsv = _fortran("lapack", "spotrf", 5), _fortran("blas", "strsv", 8)


@inline
def _gather(X: Array, columns: Array, scales: Array, rows: Array, points: Array) -> int:
    """Put the rows' points in the columns of `points`, about the first. Returns their blocks."""
    for k in range(len(columns)):  # so short an inner loop waits for many rows at once
        column, origin, scale = columns[k], X[rows[0], columns[k]], scales[k]
        for i in range(len(rows)):
            points[k, i] = (X[rows[i], column] - origin) * scale
    return (len(rows) + BLOCK - 1) // BLOCK


@inline
def _fill(points: Array, size: int, formula: Formula, x: Array, matrix: Array, pitch: int) -> None:
    for i in range((size + BAND - 1) // BAND * BAND):
        for k in range(len(x)):
            x[k] = points[k, i]
        kernel_row(points, x, matrix, (i * pitch, i // BLOCK + 1), formula)


@inline
def _iterate(
    matrix: Array,
    pitch: int,
    ridges: Array,
    y: Array,
    most: int,
    tolerance: float,
    w: Array,
    fitted: Array,
    work: Array,
) -> bool:
    """Conjugate gradients, scaled by the diagonal. Returns whether `most` steps were enough."""
    size, direction, product, scaling, residual = len(y), work[0], work[1], work[2], work[3]
    squares = float32(0)
    for i in range(size):
        scaling[i], residual[i], w[i], fitted[i] = float32(1) / (float32(1) + ridges[i]), y[i], 0, 0
        direction[i] = scaling[i] * y[i]
        squares += direction[i] * y[i]
    for i in range(size, len(direction)):
        direction[i] = 0
    for _ in range(most):
        if squares < float32(1e-30):
            return True
        for i in range(size + BAND):
            product[i] = 0
        for row in range(0, size, BAND):
            add_band(matrix, direction, product, row, pitch)
        curvature = unexplained = left = float32(0)
        for i in range(size):
            curvature += direction[i] * (product[i] + ridges[i] * direction[i])
        if not curvature > 0:
            return False
        step = squares / curvature
        for i in range(size):
            w[i] += step * direction[i]
            fitted[i] += step * product[i]
            residual[i] -= step * (product[i] + ridges[i] * direction[i])
            left += scaling[i] * residual[i] * residual[i]
            unexplained += scaling[i] * (y[i] - fitted[i]) * (y[i] - fitted[i])
        if left <= float32(tolerance**2) * unexplained:
            return True
        for i in range(size):
            direction[i] = scaling[i] * residual[i] + left / squares * direction[i]
        squares = left
    return False


@compiled
def solve(
    X: Array,
    columns: Array,
    scales: Array,
    formula: Formula,
    order: Array,
    bounds: Array,
    ridges: Array,
    targets: Array,
    coefficients: Array,
    fitted: Array,
    tolerance: float,
    scratch: tuple[Array, Array, Array, Array, Array, Array],
) -> None:
    """For each leaf, set the coefficients to w = (K + ridges)⁻¹y, and `fitted` to Kw.

    `ridges` is (rows,), and the next three are (targets, rows), all in the tree's `order`. A leaf
    is solved by iteration where that is quicker than its factor. One that rounding leaves without
    a factor is tried again with larger ridges, and in the end gets zeros.
    """
    points, x, matrix, work, numbers, letters = scratch
    size, lead, info = numbers[0:].ctypes.data, numbers[1:].ctypes.data, numbers[2:].ctypes.data
    numbers[3], step = 1, numbers[3:].ctypes.data
    upper, plain, turned = letters.ctypes.data, letters[1:].ctypes.data, letters[2:].ctypes.data
    for leaf in range(len(bounds) - 1):
        start, stop = bounds[leaf], bounds[leaf + 1]
        count, own = stop - start, ridges[start:stop]
        # An odd number of cache lines, or rows would share cache sets.
        pitch = _gather(X, columns, scales, order[start:stop], points) * BLOCK + BLOCK // 2
        _fill(points, count, formula, x, matrix, pitch)
        most, is_solved = count // (ROWS_A_PRODUCT * len(targets)), True
        for target in range(len(targets)):
            y, w = targets[target, start:stop], coefficients[target, start:stop]
            is_solved = is_solved and _iterate(
                matrix, pitch, own, y, most, tolerance, w, fitted[target, start:stop], work
            )
        if is_solved:
            continue
        numbers[0], numbers[1], shift = count, pitch, 1.0
        while True:
            for i in range(count):
                matrix[i * pitch + i] = 1 + shift * own[i]
            _potrf(upper, size, matrix.ctypes.data, lead, info)
            if not numbers[2] or shift >= 1e3:
                break
            _fill(points, count, formula, x, matrix, pitch)
            shift *= 10
        for target in range(len(targets)):
            y, w = targets[target, start:stop], coefficients[target, start:stop]
            for i in range(count):
                w[i] = 0 if numbers[2] else y[i]
            if not numbers[2]:
                _trsv(upper, turned, plain, size, matrix.ctypes.data, lead, w.ctypes.data, step)
                _trsv(upper, plain, plain, size, matrix.ctypes.data, lead, w.ctypes.data, step)
            for i in range(count):
                fitted[target, start + i] = 0 if numbers[2] else y[i] - shift * own[i] * w[i]


@inline
def _add_sizes(kernel: Array, w: Array, unit: float, sums: Array) -> None:
    near = near_size = wide = wide_size = float32(0)
    for i in range(len(kernel)):
        k, size = kernel[i], abs(w[i])
        k2 = k * k
        near, near_size = near + k2 * k2, near_size + k2 * k2 * size
        wide, wide_size = wide + k, wide_size + k * size
    sums[1] += unit * near_size / near
    sums[2] += unit * wide_size / wide


@compiled
def sum_leaves(
    X: Array,
    columns: Array,
    scales: Array,
    formula: Formula,
    forest: tuple[Array, Array, Array, Array, Array, Array, Array],
    A: Array,
    sums: Array,
    scratch: tuple[Array, Array, Array, Array, Array, Array],
) -> None:
    """For each query in A, add up sums over its leaf's rows, in all the trees of a `Forest`.

    `sums` is (queries, targets, 1 or 3). It gets Σkw, and then the means of |w| with the
    weights k⁴ and k. A query's arithmetic is the same whatever the others are.
    """
    shares, nodes, cuts, bounds, order, coefficients, units = forest
    points, x, kernel, w, heads, links = scratch
    for tree in range(len(shares)):
        # Each leaf's queries are chained together, so that its rows are gathered only once.
        for q in range(len(A)):
            leaf = leaf_of(A[q], nodes[tree], cuts[tree])
            links[q, 0], links[q, 1], heads[leaf] = leaf, heads[leaf], q
        for first in range(len(A)):
            leaf = links[first, 0]
            q, heads[leaf] = heads[leaf], -1
            if q < 0:
                continue
            start, stop = bounds[tree, leaf], bounds[tree, leaf + 1]
            rows, size = order[tree, start:stop], stop - start
            n_blocks = _gather(X, columns, scales, rows, points)
            for target in range(len(w)):
                for i in range(size):
                    w[target, i] = coefficients[tree, target, start + i]
            while q >= 0:
                for k in range(len(columns)):
                    x[k] = (A[q, columns[k]] - X[rows[0], columns[k]]) * scales[k]
                kernel_row(points, x, kernel, (0, n_blocks), formula)
                for target in range(len(w)):
                    unit, own, total = (
                        shares[tree] * units[tree, leaf, target],
                        w[target],
                        float32(0),
                    )
                    for i in range(size):
                        total += kernel[i] * own[i]
                    sums[q, target, 0] += unit * total
                    if sums.shape[2] > 1:
                        _add_sizes(kernel[:size], own, unit, sums[q, target])
                q = links[q, 1]

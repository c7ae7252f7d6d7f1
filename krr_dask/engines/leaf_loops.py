"""The inner loops of trees and their leaves, in float32. They release the GIL and allocate nothing.

A term's points are `X[:, columns] * scales`. `formula` is (is L1, takes the root, c₁, c₂), as in
`Shape`. A node's child is another node or, if it is negative, the leaf ~child.
"""

import threading
from collections.abc import Callable
from functools import cache, wraps
from typing import Any

import llvmlite.binding
import numba
import numpy as np
from numba import float32, types
from numba.extending import get_cython_function_address, register_jitable

from krr_dask.internals.numba import NO_REFERENCE_COUNTS

LANES = 8  # rows of a leaf are padded to a multiple of this
STRIDE = 3  # coordinates that one pass over a row of distances takes
SAMPLE = 32  # rows from which a node's cut is chosen
HORIZON = 16.0  # the cap on u, beyond which a factorization would meet subnormal numbers
Array = np.ndarray
Formula = tuple[bool, bool, float, float]

_OPTIONS: dict[str, Any] = {"fastmath": True, "error_model": "numpy", **NO_REFERENCE_COUNTS}
_inline = register_jitable(**_OPTIONS)
_compile_lock = threading.Lock()


def _fortran(library: str, name: str, n_arguments: int) -> Any:
    """By name rather than by address, so that the code which calls it can be cached."""
    address = get_cython_function_address(f"scipy.linalg.cython_{library}", name)
    llvmlite.binding.add_symbol(f"krr_dask_{name}", address)
    return types.ExternalFunction(f"krr_dask_{name}", types.void(*[types.uintp] * n_arguments))


_potrf, _trsv = _fortran("lapack", "spotrf", 5), _fortran("blas", "strsv", 8)


def _compiled(loop: Callable[..., Any]) -> Callable[..., Any]:
    """Compiled at its first call, and cached on disk where that is possible."""

    @cache
    def dispatcher() -> Callable[..., Any]:
        with _compile_lock:
            try:
                return numba.njit(cache=True, nogil=True, **_OPTIONS)(loop)  # type: ignore[no-any-return]
            except (RuntimeError, OSError):
                return numba.njit(nogil=True, **_OPTIONS)(loop)  # type: ignore[no-any-return]

    return wraps(loop)(lambda *arguments: dispatcher()(*arguments))


@_inline
def _uniform(state: Array) -> float:
    state[0] = state[0] * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
    return (state[0] >> np.uint64(40)) / 2.0**24  # type: ignore[no-any-return]


@_inline
def _choose_axis(X: Array, columns: Array, scales: Array, sample: Array, state: Array) -> int:
    """With a chance that grows as the square of the sample's mean deviation. -1 if it has none."""
    axis, total = -1, 0.0
    for k in range(len(columns)):
        deviation = 0.0
        for i in range(len(sample) - 1):
            deviation += abs(X[sample[i], columns[k]] - X[sample[i + 1], columns[k]])
        chance = (deviation * scales[k]) ** 2
        total += chance
        if chance > 0 and _uniform(state) * total <= chance:
            axis = columns[k]
    return axis


@_inline
def _choose_cut(values: Array, state: Array) -> float:
    """Near the median of values that are not all equal, and never through equal ones."""
    for i in range(1, len(values)):
        j, value = i, values[i]
        while j > 0 and values[j - 1] > value:
            values[j], j = values[j - 1], j - 1
        values[j] = value
    wanted, best = len(values) * (0.38 + 0.24 * _uniform(state)), -len(values)
    for i in range(1, len(values)):
        if values[i - 1] < values[i] and abs(i - wanted) < abs(best - wanted):
            best = i
    middle = float32(0.5 * values[best - 1] + 0.5 * values[best])
    return middle if middle < values[best] else values[best - 1]  # type: ignore[no-any-return]


@_compiled
def grow(
    X: Array,
    columns: Array,
    scales: Array,
    leaf_size: int,
    state: Array,
    order: Array,
    nodes: Array,
    cuts: Array,
    bounds: Array,
    scratch: tuple[Array, Array, Array, Array],
) -> int:
    """Sort `order` into leaves, and return their number, which is also that of the nodes.

    A row of `nodes` is an axis, then the child for values up to the cut, then the other. Node 0
    only leads to the root. Leaf i is order[bounds[i] : bounds[i + 1]].
    """
    pending, spare, sample, values = scratch
    nodes[0, 0], nodes[0, 2], cuts[0], bounds[0] = 0, -1, np.inf, 0
    pending[0, 0], pending[0, 1], pending[0, 2] = len(order), 0, 1
    n_pending, n_nodes, n_leaves, start = 1, 1, 0, 0
    while n_pending:
        n_pending -= 1
        stop, parent, side = pending[n_pending, 0], pending[n_pending, 1], pending[n_pending, 2]
        if stop - start <= leaf_size:
            nodes[parent, side], n_leaves = ~n_leaves, n_leaves + 1
            bounds[n_leaves] = start = stop
            continue
        for i in range(len(sample)):
            sample[i] = order[start + int((i + _uniform(state)) / len(sample) * (stop - start))]
        axis = _choose_axis(X, columns, scales, sample, state)
        if axis < 0:  # Rows that are all alike are halved, and queries take the first half.
            axis, cut, middle = columns[0], float32(np.inf), (start + stop) // 2
        else:
            for i in range(len(sample)):
                values[i] = X[sample[i], axis]
            cut, middle, n_right = float32(_choose_cut(values, state)), start, 0
            for i in range(start, stop):  # without a branch, which would be a coin toss
                row = order[i]
                is_left = X[row, axis] <= cut
                order[middle], spare[n_right] = row, row
                middle, n_right = middle + is_left, n_right + 1 - is_left
            for i in range(n_right):
                order[middle + i] = spare[i]
        nodes[parent, side], nodes[n_nodes, 0], cuts[n_nodes] = n_nodes, axis, cut
        pending[n_pending, 0], pending[n_pending, 1], pending[n_pending, 2] = stop, n_nodes, 2
        n_pending += 1
        pending[n_pending, 0], pending[n_pending, 1], pending[n_pending, 2] = middle, n_nodes, 1
        n_pending, n_nodes = n_pending + 1, n_nodes + 1
    return n_leaves


@_inline
def _leaf_of(x: Array, nodes: Array, cuts: Array) -> int:
    node = nodes[0, 1]
    while node >= 0:
        node = nodes[node, 1 + (x[nodes[node, 0]] > cuts[node])]
    return ~node  # type: ignore[no-any-return]


@_inline
def _gather(X: Array, columns: Array, scales: Array, rows: Array, points: Array) -> int:
    """Put the rows' points in the columns of `points`, about the first. Returns a padded count."""
    for i in range(len(rows)):
        for k in range(len(columns)):
            points[k, i] = (X[rows[i], columns[k]] - X[rows[0], columns[k]]) * scales[k]
    return (len(rows) + LANES - 1) // LANES * LANES


@_inline
def _kernel_row(points: Array, first: int, x: Array, formula: Formula, out: Array) -> None:
    """The kernel between the point x and those from the `first` on."""
    is_l1, takes_root, c1, c2 = formula
    stop = first + len(out)
    for j in range(len(out)):
        out[j] = 0
    for k in range(0, len(points), STRIDE):
        p, q, r = points[k, first:stop], points[k + 1, first:stop], points[k + 2, first:stop]
        a, b, c = x[k], x[k + 1], x[k + 2]
        if is_l1:
            for j in range(len(out)):
                out[j] += abs(p[j] - a) + abs(q[j] - b) + abs(r[j] - c)
        else:
            for j in range(len(out)):
                dp, dq, dr = p[j] - a, q[j] - b, r[j] - c
                out[j] += dp * dp + dq * dq + dr * dr
    one = float32(1)
    for j in range(len(out)):
        u = np.sqrt(out[j]) if takes_root else out[j]
        u = u if u < float32(HORIZON) else float32(HORIZON)
        # exp(−u) as the 32nd power of a Taylor series, which the compiler can vectorize.
        v = u * float32(-1 / 32)
        e = float32(1 / 6) + v * (float32(1 / 24) + v * float32(1 / 120))
        e = one + v * (one + v * (float32(1 / 2) + v * e))
        for _ in range(5):
            e *= e
        out[j] = e * (one + u * (float32(c1) + float32(c2) * u))


@_compiled
def solve(
    X: Array,
    columns: Array,
    scales: Array,
    formula: Formula,
    order: Array,
    bounds: Array,
    ridges: Array,
    values: Array,
    scratch: tuple[Array, Array, Array, Array, Array],
) -> None:
    """For each leaf, replace the targets y in `values` by (K + ridges)⁻¹y.

    `ridges` is (rows,) and `values` is (targets, rows), both in the tree's `order`. A leaf that
    rounding leaves without a factor is tried again with larger ridges, and in the end gets zeros.
    """
    points, x, matrix, numbers, letters = scratch
    size, lead, info = numbers[0:].ctypes.data, numbers[1:].ctypes.data, numbers[2:].ctypes.data
    numbers[3], step = 1, numbers[3:].ctypes.data
    lower, plain, turned = letters.ctypes.data, letters[1:].ctypes.data, letters[2:].ctypes.data
    for leaf in range(len(bounds) - 1):
        start, stop = bounds[leaf], bounds[leaf + 1]
        width = _gather(X, columns, scales, order[start:stop], points)
        pitch = width + LANES * (width % (8 * LANES) == 0)  # or columns would share cache sets
        numbers[0], numbers[1], numbers[2], shift = stop - start, pitch, 1, 1.0
        while numbers[2] and shift < 1e4:
            for i in range(stop - start):
                for k in range(len(x)):
                    x[k] = points[k, i]
                first = i // LANES * LANES
                _kernel_row(
                    points, first, x, formula, matrix[i * pitch + first : i * pitch + width]
                )
                matrix[i * pitch + i] = 1 + shift * ridges[start + i]
            _potrf(lower, size, matrix.ctypes.data, lead, info)
            shift *= 10
        for target in range(len(values)):
            y = values[target, start:stop]
            if numbers[2]:
                for i in range(len(y)):
                    y[i] = 0
            else:
                _trsv(lower, plain, plain, size, matrix.ctypes.data, lead, y.ctypes.data, step)
                _trsv(lower, turned, plain, size, matrix.ctypes.data, lead, y.ctypes.data, step)


@_inline
def _add_sizes(kernel: Array, w: Array, unit: float, sums: Array) -> None:
    near = near_size = wide = wide_size = float32(0)
    for i in range(len(kernel)):
        k, size = kernel[i], abs(w[i])
        k2 = k * k
        near, near_size = near + k2 * k2, near_size + k2 * k2 * size
        wide, wide_size = wide + k, wide_size + k * size
    sums[1] += unit * near_size / near
    sums[2] += unit * wide_size / wide


@_compiled
def sum_leaves(
    X: Array,
    columns: Array,
    scales: Array,
    formula: Formula,
    grove: tuple[Array, Array, Array, Array, Array, Array, Array],
    A: Array,
    sums: Array,
    scratch: tuple[Array, Array, Array, Array, Array, Array],
) -> None:
    """For each query in A, add up sums over its leaf's rows, in all the trees of a `Grove`.

    `sums` is (queries, targets, 1 or 3). It gets Σkw, and then the means of |w| with the
    weights k⁴ and k. A query's arithmetic is the same whatever the others are.
    """
    shares, nodes, cuts, bounds, order, coefficients, units = grove
    points, x, kernel, w, heads, links = scratch
    for tree in range(len(shares)):
        # Each leaf's queries are chained together, so that its rows are gathered only once.
        for q in range(len(A)):
            leaf = _leaf_of(A[q], nodes[tree], cuts[tree])
            links[q, 0], links[q, 1], heads[leaf] = leaf, heads[leaf], q
        for first in range(len(A)):
            leaf = links[first, 0]
            q, heads[leaf] = heads[leaf], -1
            if q < 0:
                continue
            start, stop = bounds[tree, leaf], bounds[tree, leaf + 1]
            rows, size = order[tree, start:stop], stop - start
            width = _gather(X, columns, scales, rows, points)
            for target in range(len(w)):
                for i in range(size):
                    w[target, i] = coefficients[tree, target, start + i]
            while q >= 0:
                for k in range(len(columns)):
                    x[k] = (A[q, columns[k]] - X[rows[0], columns[k]]) * scales[k]
                _kernel_row(points, 0, x, formula, kernel[:width])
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


@_compiled
def binned_gains(
    bins: Array, groups: Array, shift: int, residuals: Array, scratch: Array, gains: Array
) -> None:
    """For each group of columns, the sum of squares that its cells' means explain, less chance.

    `bins` is (columns, rows), and `shift` drops the lowest bits of each. A group has three columns,
    of which those that are -1 are left out. `scratch` has a row of three numbers for each cell.
    """
    bits = 8 - shift
    for g in range(len(groups)):
        a, b, c = bins[groups[g, 0]], bins[groups[g, 1]], bins[groups[g, 2]]
        b_step, c_step = (groups[g, 1] >= 0) << bits, (groups[g, 2] >= 0) << 2 * bits
        n_cells = max(1, b_step, c_step) << bits
        for cell in range(n_cells):
            scratch[cell, 0] = scratch[cell, 1] = scratch[cell, 2] = 0
        for i in range(len(residuals)):
            own = np.uint32((a[i] >> shift) + (b[i] >> shift) * b_step + (c[i] >> shift) * c_step)
            scratch[own, 0] += float32(1)
            scratch[own, 1] += residuals[i]
            scratch[own, 2] += residuals[i] * residuals[i]
        gain = 0.0
        for cell in range(n_cells):
            gain += (scratch[cell, 1] ** 2 - scratch[cell, 2]) / max(scratch[cell, 0], 1)
        gains[g] = gain

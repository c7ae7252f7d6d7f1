"""The inner loops of growing a tree, and of screening groups of columns, in float32.

A term's points are `X[:, columns] * scales`. A node's child is another node or, if it is negative,
the leaf ~child.
"""

import numpy as np
from numba import float32

from krr_dask.engines.compiling import compiled, inline

SAMPLE = 32  # rows from which a node's cut is chosen
Array = np.ndarray


@inline
def _uniform(state: Array) -> float:
    state[0] = state[0] * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
    return (state[0] >> np.uint64(40)) / 2.0**24  # type: ignore[no-any-return]


@inline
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


@inline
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


@compiled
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


@inline
def leaf_of(x: Array, nodes: Array, cuts: Array) -> int:
    node = nodes[0, 1]
    while node >= 0:
        node = nodes[node, 1 + (x[nodes[node, 0]] > cuts[node])]
    return ~node  # type: ignore[no-any-return]


@compiled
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

"""The inner loops of solving a stored matrix one part at a time. A part is a list of its rows."""

import numpy as np

from krr_dask.engines.compiling import compiled, inline

Array = np.ndarray
POWER_PAIRS = 96  # of a leaf's points, whose differences show its spread
ROWS_AT_ONCE = 4  # of the matrix, for each pass over the residual. Parts have a multiple of it.


@compiled
def positions(points: Array, leaves: Array, directions: Array, scratch: Array, out: Array) -> None:
    """Of each leaf's points, along its direction after one power step."""
    for k in range(len(leaves)):
        own, direction = leaves[k], directions[k]
        scratch[:] = 0
        for i in range(min(len(own) - 1, POWER_PAIRS)):
            a, b, along = points[own[i]], points[own[len(own) - 1 - i]], 0.0
            for j in range(len(direction)):
                along += (a[j] - b[j]) * direction[j]
            for j in range(len(direction)):
                scratch[j] += (a[j] - b[j]) * along
        for i in range(len(own)):
            point, along = points[own[i]], 0.0
            for j in range(len(scratch)):
                along += point[j] * scratch[j]
            out[k, i] = along


@compiled
def gather(matrix: Array, parts: Array, places: Array, shift: float, stack: Array) -> None:
    """The upper triangle of each part's own square, with `shift` added to its diagonal.

    `places` counts through `parts` by ascending rows, so that the matrix is read only once.
    """
    for place in places:
        k, i = divmod(place, parts.shape[1])
        row, own, later = matrix[parts[k, i]], stack[k, i, i:], parts[k, i:]
        for j in range(len(later)):
            own[j] = row[later[j]]
        own[0] += shift


@inline
def _solve(upper: Array, x: Array) -> None:
    """Replace x by (UᵀU)⁻¹x."""
    for i in range(len(x)):
        x[i] /= upper[i, i]
        known, row, rest = x[i], upper[i, i + 1 :], x[i + 1 :]
        for j in range(len(rest)):
            rest[j] -= known * row[j]
    for i in range(len(x) - 1, -1, -1):
        total, row, rest = x[i], upper[i, i + 1 :], x[i + 1 :]
        for j in range(len(rest)):
            total -= row[j] * rest[j]
        x[i] = total / upper[i, i]


@inline
def _subtract_rows(matrix: Array, rows: Array, by: Array, residual: Array) -> None:
    a, b, c, d = matrix[rows[0]], matrix[rows[1]], matrix[rows[2]], matrix[rows[3]]
    by_a, by_b, by_c, by_d = by[0], by[1], by[2], by[3]
    for j in range(len(residual)):
        residual[j] -= by_a * a[j] + by_b * b[j] + by_c * c[j] + by_d * d[j]


@compiled
def project_in_turn(
    matrix: Array,
    ridge: float,
    turns: Array,
    parts: Array,
    upper: Array,
    residual: Array,
    step: Array,
    d: Array,
) -> None:
    """Add to d the exact step on the part of each turn, and keep the residual of matrix + ridge·I.

    `residual`, d and the scratch `step` have a row for each target.
    """
    for k in turns:
        part = parts[k]
        for t in range(len(residual)):
            for i in range(len(part)):
                step[t, i] = residual[t, part[i]]
            _solve(upper[k], step[t])
            for i in range(len(part)):
                d[t, part[i]] += step[t, i]
                residual[t, part[i]] -= ridge * step[t, i]
        for i in range(0, len(part), ROWS_AT_ONCE):
            for t in range(len(residual)):
                _subtract_rows(matrix, part[i:], step[t, i:], residual[t])

"""The inner loops of a kernel between sparse points, in float64.

Each sum over the columns is one part for each point, and a part over the columns that both use.
For that, one side is also kept by columns, so a row meets only the values that it shares.
"""

import numpy as np

from krr_dask.engines.compiling import compiled, inline
from krr_dask.engines.micro_kernels import profile
from krr_dask.engines.simd import PANEL_BYTES

Array = np.ndarray
Compressed = tuple[Array, Array, Array]  # where each run starts, its indices, its values
Side = tuple[Compressed, Array]  # by rows, and each point's own part
Formula = tuple[int, bool, tuple[float, ...]]  # the form, whether to take a root, the constants
SQUARES, L1, TANIMOTO, LINEAR = range(4)
CANCELLATION = 2.0**-16  # of the two own parts. A smaller distance is summed afresh.
PADDING = 2 * PANEL_BYTES // 8  # entries that the exponential takes at once


@inline
def _distance(a: Compressed, i: int, x: Compressed, j: int, is_l1: bool) -> float:
    (p, p_stop), (q, q_stop), total = (a[0][i], a[0][i + 1]), (x[0][j], x[0][j + 1]), 0.0
    while p < p_stop or q < q_stop:
        in_a = p < p_stop and (q == q_stop or a[1][p] <= x[1][q])
        in_x = q < q_stop and (p == p_stop or x[1][q] <= a[1][p])
        gap = (a[2][p] if in_a else 0.0) - (x[2][q] if in_x else 0.0)
        total += abs(gap) if is_l1 else gap * gap
        p, q = p + in_a, q + in_x
    return total


@inline
def _add_shared(a: Compressed, i: int, by_columns: Compressed, is_l1: bool, K: Array) -> None:
    starts, rows, values = by_columns
    for p in range(a[0][i], a[0][i + 1]):
        own, first, stop = a[2][p], starts[a[1][p]], starts[a[1][p] + 1]
        if is_l1:
            for q in range(first, stop):
                K[rows[q]] += (abs(own) + abs(values[q]) - abs(own - values[q])) / 2
        else:
            for q in range(first, stop):
                K[rows[q]] += own * values[q]


@compiled
def fill(
    a: Side, first: int, x: Side, by_columns: Compressed, formula: Formula, out: Array
) -> None:
    """The kernel between the points of `a` from the `first` on, and all those of x.

    Memory must go on for `PADDING` entries after `out`.
    """
    (form, takes_root, constants), theirs = formula, x[1]
    for i in range(first, first + len(out)):
        K, ours = out[i - first], a[1][i]
        K[:] = 0
        _add_shared(a[0], i, by_columns, form == L1, K)
        if form == LINEAR:
            for j in range(len(K)):
                K[j] += ours + theirs[j]
        elif form == TANIMOTO:
            for j in range(len(K)):
                K[j] = K[j] / (ours + theirs[j] - K[j]) if ours + theirs[j] > 0 else 1.0
        else:
            n_close = 0
            for j in range(len(K)):
                K[j] = ours + theirs[j] - 2 * K[j]
                n_close += K[j] < CANCELLATION * (ours + theirs[j])
            for j in range(len(K) if n_close else 0):
                if K[j] < CANCELLATION * (ours + theirs[j]):
                    K[j] = _distance(a[0], i, x[0], j, form == L1)
    if form in (SQUARES, L1):
        profile(out, -(-out.size // PADDING), takes_root, constants[1] != 0, constants)

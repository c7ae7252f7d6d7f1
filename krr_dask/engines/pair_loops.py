"""Loops over the pairs of rows in a stack of blocks, for one term and for its gradient.

`points` is (blocks, numbers, rows), and `corners` (blocks, categories, rows) holds words of 16
bits. Each bit in which two rows differ adds the category's `gaps` to D. The matrices are (blocks,
rows, rows), and only their upper triangles are used. `kernels.Shape` says what D and u are.
"""

import numpy as np

from krr_dask.engines.compiling import compiled_finite, inline_finite

RUN = 32  # each row's loops start at a multiple of this, and so leave no scalar remainder
HORIZON = 18.0  # the cap on u, beyond which a factorization would meet subnormal numbers
MIN_U = 1e-4  # at a cusp. Rows that all but coincide pull on no metric, so u need not be exact.


@inline_finite
def _decay(u: float, real: type) -> float:
    """exp(−u) as a 128th power. Unlike a call to the C library, this becomes vector code."""
    x = u * real(-1 / 128)
    tail = real(1 / 6) + x * (real(1 / 24) + x * (real(1 / 120) + x * real(1 / 720)))
    less_one = x * (real(1) + x * (real(1 / 2) + x * tail))
    for _ in range(7):
        less_one *= less_one + real(2)
    return less_one + real(1)  # type: ignore[no-any-return]


@inline_finite
def _differing_bits(a: int, b: int) -> int:
    """Every step is cut back to 32 bits, or the vectors would hold half as many."""
    word = np.int32
    bits = word(a ^ b)
    bits = word(bits - word(bits >> 1 & 0x5555))
    bits = word(word(bits & 0x3333) + word(bits >> 2 & 0x3333))
    bits = word(word(bits + word(bits >> 4)) & 0x0F0F)
    return word(word(bits + word(bits >> 8)) & 0x1F)  # type: ignore[return-value]


@compiled_finite
def add_term(
    points: np.ndarray,
    corners: np.ndarray,
    gaps: np.ndarray,
    is_l1: bool,
    takes_root: bool,
    coefficients: np.ndarray,
    values: np.ndarray,
    derivatives: np.ndarray,
    total: np.ndarray,
) -> None:
    """Set `values` to the term and `derivatives` to its ∂k/∂D, and add the term to `total`.

    The term is k = amplitude·(1 + c₁u + c₂u²)·exp(−u), with the `coefficients` c₁, c₂, amplitude.
    """
    real = total.dtype.type
    c1, c2, amplitude = coefficients[0], coefficients[1], coefficients[2]
    n_blocks, size, _ = total.shape
    for block, i in np.ndindex(n_blocks, size):
        first = i - i % RUN
        D = values[block, i, first:]  # until the values replace it
        for j in range(len(D)):
            D[j] = 0
        for k in range(points.shape[1]):
            here = points[block, k, i]
            others = points[block, k, first:]
            if is_l1:
                for j in range(len(D)):
                    D[j] += abs(here - others[j])
            else:
                for j in range(len(D)):
                    D[j] += (here - others[j]) * (here - others[j])
        for k in range(corners.shape[1]):
            corner = corners[block, k, i]
            other_corners = corners[block, k, first:]
            gap = gaps[k]
            for j in range(len(D)):
                D[j] += gap * real(_differing_bits(corner, other_corners[j]))

        derivative = derivatives[block, i, first:]
        if not takes_root:  # u = D, and there is no polynomial
            for j in range(len(D)):
                D[j] = amplitude * _decay(min(D[j], real(HORIZON)), real)
                derivative[j] = -D[j]
        elif c1 == 1:  # u = √D, with no cusp, so that nothing is divided by u
            for j in range(len(D)):
                u = min(np.sqrt(D[j]), real(HORIZON))
                decay = amplitude * _decay(u, real)
                D[j] = (real(1) + u * (real(1) + c2 * u)) * decay
                derivative[j] = (c2 - real(0.5) - real(0.5) * c2 * u) * decay
        else:
            for j in range(len(D)):
                u = min(np.sqrt(D[j]), real(HORIZON))
                decay = amplitude * _decay(u, real)
                D[j] = (real(1) + u * (c1 + c2 * u)) * decay
                derivative[j] = ((c1 + real(2) * c2 * u) * decay - D[j]) / max(u + u, real(MIN_U))

        sums = total[block, i, first:]
        for j in range(len(D)):
            sums[j] += D[j]


@compiled_finite
def pull_back(
    points: np.ndarray,
    corners: np.ndarray,
    is_l1: bool,
    values: np.ndarray,
    derivatives: np.ndarray,
    by_total: np.ndarray,
    by_points: np.ndarray,
    by_gaps: np.ndarray,
    scratch: np.ndarray,
) -> float:
    """Add to the gradients by the points and the gaps, and return that by the log amplitude."""
    real = by_total.dtype.type
    by_amplitude = 0.0
    n_blocks, size, _ = by_total.shape
    for block, i in np.ndindex(n_blocks, size):
        first = i - i % RUN
        by_row = by_total[block, i, first:]
        value = values[block, i, first:]
        derivative = derivatives[block, i, first:]
        by_D = scratch[first:]
        by_value = real(0)
        for j in range(len(by_D)):
            # Each pair stands for its mirror image too.
            weight = real(2) * by_row[j] if j > i - first else real(0)
            by_value += weight * value[j]
            by_D[j] = weight * derivative[j]
        by_amplitude += by_value + by_total[block, i, i] * values[block, i, i]

        for k in range(points.shape[1]):
            here = points[block, k, i]
            others = points[block, k, first:]
            by_others = by_points[block, k, first:]
            by_here = real(0)
            if is_l1:
                for j in range(len(by_D)):
                    pull = by_D[j] if here > others[j] else real(0)
                    pull -= by_D[j] if here < others[j] else real(0)
                    by_here += pull
                    by_others[j] -= pull
            else:
                for j in range(len(by_D)):
                    pull = real(2) * by_D[j] * (here - others[j])
                    by_here += pull
                    by_others[j] -= pull
            by_points[block, k, i] += by_here

        for k in range(corners.shape[1]):
            corner = corners[block, k, i]
            other_corners = corners[block, k, first:]
            by_gap = real(0)
            for j in range(len(by_D)):
                by_gap += by_D[j] * real(_differing_bits(corner, other_corners[j]))
            by_gaps[k] += by_gap
    return by_amplitude

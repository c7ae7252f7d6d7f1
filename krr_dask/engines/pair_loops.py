"""Loops over the pairs of a block's rows, for a term on numbers and categories, and its slopes.

`points` is (numbers, rows), and `corners` (categories, rows) holds words of 16 bits. Each bit in
which two rows differ adds the category's `gaps` to D. Only the upper triangle of a matrix is used.
"""

import numpy as np

from krr_dask.engines.compiling import compiled_finite, inline_finite

RUN = 32  # each row's loops start at a multiple of this, and so leave no scalar remainder
HORIZON = 18.0  # the cap on u, beyond which a factorization would meet subnormal numbers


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
    formula: np.ndarray,
    values: np.ndarray,
    slopes: np.ndarray,
    total: np.ndarray,
) -> None:
    """Set `values` to the term and `slopes` to its slope by D, and add the term to `total`.

    `formula` is the shape's norm, c₁ and c₂, and the amplitude. A shape of norm 2 has c₁ = 1.
    """
    real = total.dtype.type
    is_l1, c2, amplitude = formula[0] == 1, formula[2], formula[3]
    for i in range(len(total)):
        first = i - i % RUN
        D, slope, sums = values[i, first:], slopes[i, first:], total[i, first:]
        for j in range(len(D)):
            D[j] = 0
        for k in range(len(points)):
            own, others = points[k, i], points[k, first:]
            if is_l1:
                for j in range(len(D)):
                    D[j] += abs(own - others[j])
            else:
                for j in range(len(D)):
                    D[j] += (own - others[j]) * (own - others[j])
        for k in range(len(corners)):
            own, others, gap = corners[k, i], corners[k, first:], gaps[k]
            for j in range(len(D)):
                D[j] += gap * real(_differing_bits(own, others[j]))
        if is_l1:
            for j in range(len(D)):
                D[j] = amplitude * _decay(min(D[j], real(HORIZON)), real)
                slope[j] = -D[j]
        else:
            for j in range(len(D)):
                u = min(np.sqrt(D[j]), real(HORIZON))
                decay = amplitude * _decay(u, real)
                D[j] = (real(1) + u * (real(1) + c2 * u)) * decay
                slope[j] = (c2 - real(0.5) - real(0.5) * c2 * u) * decay
        for j in range(len(D)):
            sums[j] += D[j]


@compiled_finite
def pull_back(
    points: np.ndarray,
    corners: np.ndarray,
    is_l1: bool,
    values: np.ndarray,
    slopes: np.ndarray,
    by_total: np.ndarray,
    by_points: np.ndarray,
    by_gaps: np.ndarray,
    scratch: np.ndarray,
) -> float:
    """Add to the slopes by the points and the gaps, and return that by the log amplitude."""
    real, by_amplitude = by_total.dtype.type, 0.0
    for i in range(len(by_total)):
        first = i - i % RUN
        outer, value, slope = by_total[i, first:], values[i, first:], slopes[i, first:]
        by_D, found = scratch[first:], real(0)
        for j in range(len(by_D)):
            # Each pair stands for its mirror image too.
            weight = real(2) * outer[j] if j > i - first else real(0)
            found += weight * value[j]
            by_D[j] = weight * slope[j]
        by_amplitude += found + by_total[i, i] * values[i, i]
        for k in range(len(points)):
            own, others, by_others = points[k, i], points[k, first:], by_points[k, first:]
            found = real(0)
            if is_l1:
                for j in range(len(by_D)):
                    pull = by_D[j] if own > others[j] else real(0)
                    pull -= by_D[j] if own < others[j] else real(0)
                    found += pull
                    by_others[j] -= pull
            else:
                for j in range(len(by_D)):
                    pull = real(2) * by_D[j] * (own - others[j])
                    found += pull
                    by_others[j] -= pull
            by_points[k, i] += found
        for k in range(len(corners)):
            own, others, found = corners[k, i], corners[k, first:], real(0)
            for j in range(len(by_D)):
                found += by_D[j] * real(_differing_bits(own, others[j]))
            by_gaps[k] += found
    return by_amplitude

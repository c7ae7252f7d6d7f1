"""The loops of a fast product. Points are (dimensions, points), and weights (targets, points)."""

import numpy as np

from krr_dask.engines.compiling import compiled, inline

Array = np.ndarray
TILE = 128  # points whose polynomials are made together
HORIZON = 48.0  # the cap on u, at which every shape is below rounding


@inline
def decay(u: float) -> float:
    """exp(−u) as a 256th power. Unlike a call to the C library, this becomes vector code."""
    x = u * (-1 / 256)
    tail = 1 / 24 + x * (1 / 120 + x * (1 / 720 + x * (1 / 5040 + x * (1 / 40320))))
    power = 1 + x * (1 + x * (1 / 2 + x * (1 / 6 + x * tail)))
    for _ in range(8):
        power *= power
    return power


@inline
def _add_near(
    targets: Array, span: Array, held: Array, count: int, formula: Array, out: Array
) -> None:
    """`held` has three rows of coordinates, one of scratch space, and then the weights."""
    d, takes_root, c1, c2 = len(targets), formula[0] != 0, formula[1], formula[2]
    first, second, third, K = held[0, :count], held[1, :count], held[2, :count], held[3, :count]
    for i in range(span[0], span[1]):
        a, b, c = targets[0, i], targets[1, i] if d > 1 else 0.0, targets[2, i] if d > 2 else 0.0
        for j in range(count):
            squares = (a - first[j]) ** 2 + (b - second[j]) ** 2 + (c - third[j]) ** 2
            K[j] = min(np.sqrt(squares) if takes_root else squares, HORIZON)
        for j in range(count):
            K[j] = (1 + K[j] * (c1 + c2 * K[j])) * decay(K[j])
        for t in range(len(out)):
            weights, total = held[4 + t, :count], 0.0
            for j in range(count):
                total += K[j] * weights[j]
            out[t, i] += total


@compiled
def add_near(
    targets: Array,
    sources: Array,
    V: Array,
    boxes: Array,
    firsts: Array,
    spans: Array,
    formula: Array,
    held: Array,
    out: Array,
) -> None:
    """Each box's sources are first gathered in `held`, so that the loops over them are long."""
    for box in range(len(boxes)):
        count = 0
        for pair in range(firsts[box], firsts[box + 1]):
            for j in range(spans[pair, 0], spans[pair, 1]):
                for k in range(len(sources)):
                    held[k, count] = sources[k, j]
                for t in range(len(V)):
                    held[4 + t, count] = V[t, j]
                count += 1
                if count == held.shape[1]:
                    _add_near(targets, boxes[box], held, count, formula, out)
                    count = 0
        while count % 16:  # no scalar remainder
            for t in range(len(V)):
                held[4 + t, count] = 0
            count += 1
        _add_near(targets, boxes[box], held, count, formula, out)


@inline
def _polynomials(
    points: Array, start: int, count: int, centre: Array, half_width: float, T: Array
) -> None:
    """T[axis, degree, point], for the degrees from 1 on."""
    for k in range(len(points)):
        own, x = points[k, start : start + count], T[k, 1]
        for j in range(count):
            x[j] = (own[j] - centre[k]) / half_width
        for degree in range(2, T.shape[1]):
            new, last, before = T[k, degree], T[k, degree - 1], T[k, degree - 2]
            for j in range(count):
                new[j] = 2 * x[j] * last[j] - before[j]


@compiled
def add_moments(
    sources: Array,
    V: Array,
    spans: Array,
    centres: Array,
    half_width: float,
    degrees: Array,
    T: Array,
    moments: Array,
) -> None:
    """moments[box, target, i] += Σ Tᵢ(x)·V(x). The scratch space `T` must start as ones."""
    for box in range(len(spans)):
        for start in range(spans[box, 0], spans[box, 1], TILE):
            count = min(TILE, spans[box, 1] - start)
            _polynomials(sources, start, count, centres[box], half_width, T)
            for t in range(len(V)):
                weights = V[t, start : start + count]
                for i in range(len(degrees)):
                    a, b, c = T[0, degrees[i, 0]], T[1, degrees[i, 1]], T[2, degrees[i, 2]]
                    total = 0.0
                    for j in range(count):
                        total += a[j] * b[j] * c[j] * weights[j]
                    moments[box, t, i] += total


@compiled
def translate(
    moments: Array,
    firsts: Array,
    pairs: Array,
    bounds: Array,
    members: Array,
    signs: Array,
    matrices: Array,
    gathered: Array,
    coefficients: Array,
) -> None:
    """Add to each target box's coefficients M times the moments of each of its source boxes."""
    for box in range(len(coefficients)):
        for pair in range(firsts[box], firsts[box + 1]):
            source, offset = pairs[pair, 0], pairs[pair, 1]
            start, size = bounds[offset, 0], bounds[offset, 1] - bounds[offset, 0]
            for t in range(moments.shape[1]):
                for j in range(size):
                    gathered[j] = signs[start + j] * moments[source, t, members[start + j]]
                for i in range(size):
                    row, total = matrices[bounds[offset, 2] + i * size :], 0.0
                    for j in range(size):
                        total += row[j] * gathered[j]
                    coefficients[box, t, members[start + i]] += signs[start + i] * total


@compiled
def add_far(
    targets: Array,
    coefficients: Array,
    spans: Array,
    centres: Array,
    half_width: float,
    degrees: Array,
    T: Array,
    out: Array,
) -> None:
    """out[target, a] += Σ Tᵢ(a)·coefficients[a's box, target, i]."""
    for box in range(len(spans)):
        for start in range(spans[box, 0], spans[box, 1], TILE):
            count = min(TILE, spans[box, 1] - start)
            _polynomials(targets, start, count, centres[box], half_width, T)
            for t in range(len(out)):
                sums = out[t, start : start + count]
                for i in range(len(degrees)):
                    a, b, c = T[0, degrees[i, 0]], T[1, degrees[i, 1]], T[2, degrees[i, 2]]
                    coefficient = coefficients[box, t, i]
                    for j in range(count):
                        sums[j] += a[j] * b[j] * c[j] * coefficient

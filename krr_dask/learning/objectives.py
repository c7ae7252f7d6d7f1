"""The objectives that a kernel is learned by. Each gives its slope by the entries of A.

A = K + ridges is a stack of matrices, with shape (blocks, rows, rows), and is given by its lower
Cholesky factors. y is (blocks, rows, targets), and the weights are (blocks, predicted rows, 1).
"""

from krr_dask.engines import Array, Engine
from krr_dask.engines.base import diagonals


def _likelihood(engine: Engine, lower: Array, y: Array, weights: Array) -> Array:
    """Of yᵀA⁻¹y + log det A, averaged over the targets. With a = A⁻¹y, that is A⁻¹ − aaᵀ."""
    inverse = engine.invert_each(lower)
    a = inverse @ y
    inverse -= _outer(engine, a / (2 * a.shape[2]), a)
    return inverse


def _outer(engine: Engine, a: Array, b: Array) -> Array:
    """abᵀ + baᵀ."""
    join = engine.xp.concatenate
    return join([a, b], axis=2) @ join([b, a], axis=2).swapaxes(1, 2)


def _leave_one_out(engine: Engine, lower: Array, y: Array, weights: Array) -> Array:
    """Of Σᵢ weightᵢ·‖eᵢ‖² over the predicted rows, where eᵢ = (A⁻¹y)ᵢ / (A⁻¹)ᵢᵢ."""
    if weights.shape[1] == 1:
        return _leave_first_out(engine, lower, y, weights)
    inverse, near = engine.invert_each(lower), slice(weights.shape[1])
    a, h = inverse @ y, diagonals(inverse)[:, near, None]
    errors = a[:, near] / h
    pulls = weights * errors / h
    scaled = (2 * (pulls * errors).sum(2)[:, :, None]) ** 0.5 * inverse[:, near]
    G = scaled.swapaxes(1, 2) @ scaled
    G -= _outer(engine, a, inverse[:, near].swapaxes(1, 2) @ pulls)
    return G


def _leave_first_out(engine: Engine, lower: Array, y: Array, weights: Array) -> Array:
    """The same for one predicted row, which needs only one column of the inverse."""
    first = y[:, :, :1] * 0
    first[:, 0] = 1
    sides = engine.xp.concatenate([first, y], axis=2).swapaxes(1, 2)
    solved = engine.solve_each(lower, engine.solve_each(lower, sides), transpose=True)
    a, column = solved[:, 1:].swapaxes(1, 2), solved[:, 0, :, None]
    errors = a[:, :1] / column[:, :1]
    without = (a - column * errors) @ (weights * errors).swapaxes(1, 2)
    return _outer(engine, column / -column[:, :1], without)


def fold_slopes(inverse: Array, is_together: Array, a: Array, errors: Array, u: Array) -> Array:
    """Of a loss of the errors e = D⁻¹a, which rows have when their whole fold is left out.

    D is the part of A⁻¹ within the folds, a = A⁻¹y, and u is D⁻¹ times the loss's slope by e.
    """
    within = is_together * (u @ errors.swapaxes(-1, -2))
    slopes = inverse @ (within @ inverse - u @ a.swapaxes(-1, -2))
    return (slopes + slopes.swapaxes(-1, -2)) / 2


def leave_folds_out(engine: Engine, lower: Array, y: Array, weights: Array, folds: Array) -> Array:
    """As `_leave_one_out`. It gives None if rounding has spoiled the inverse."""
    inverse, is_together = engine.invert_each(lower), folds[:, None] == folds
    within, exists = engine.cholesky_each(inverse * is_together)
    if not exists.all():
        return None
    a, solver, n_predicted = inverse @ y, engine.invert_each(within), weights.shape[1]
    errors = solver @ a
    u = solver[:, :, :n_predicted] @ (2 * weights * errors[:, :n_predicted])
    return fold_slopes(inverse, is_together, a, errors, u)


OBJECTIVES = {"likelihood": _likelihood, "leave-one-out": _leave_one_out}

"""References for gradients: analytic sums in float64, and differences."""

import numpy as np


def shape_slopes(name, a, points):
    """∂k(a, p)/∂a for each of the points p, at a bandwidth of 1."""
    if name == "linear":
        return points
    gaps = a - points
    if name == "tanimoto":
        products = (points @ a)[:, None]
        union = (gaps**2).sum(axis=1, keepdims=True) + products
        return (points * union - products * (2 * a - points)) / union**2
    if name == "laplacian":
        return -np.sign(gaps) * np.exp(-np.abs(gaps).sum(axis=1, keepdims=True))
    r = np.linalg.norm(gaps, axis=1, keepdims=True)
    falls = {
        "rbf": np.exp(-(r**2) / 2),
        "matern12": np.exp(-r) / r.clip(1e-300),
        "matern32": 3 * np.exp(-(3**0.5) * r),
        "matern52": 5 / 3 * (1 + 5**0.5 * r) * np.exp(-(5**0.5) * r),
    }
    return -gaps * falls[name]


def summed_slopes(kernel, x, rows, w):
    """Of K(x, rows) @ w in float64, with shape (features, targets)."""
    total = 0
    for term in kernel.terms:
        points = np.einsum("ij,jk->ik", np.vstack([x, rows]), term.metric)  # equal rows stay equal
        total += term.weight * term.metric @ shape_slopes(term.name, points[0], points[1:]).T @ w
    return total


def assert_are_slopes(found, predict, rows, step, tolerance, min_share=0.5):
    """Wherever the differences on both sides agree, and so no edge lies between them."""
    at = predict(rows)
    moves = step * np.eye(rows.shape[1])
    above = np.stack([predict(rows + move) - at for move in moves], axis=1) / step
    below = np.stack([at - predict(rows - move) for move in moves], axis=1) / step
    central = (above + below) / 2
    allowed = tolerance * np.quantile(np.abs(central), 0.75)
    is_smooth = np.abs(above - below) < allowed
    assert is_smooth.mean() > min_share
    np.testing.assert_allclose(found[is_smooth], central[is_smooth], rtol=0, atol=allowed)

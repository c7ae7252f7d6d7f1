"""Dense float64 references, written without any of the package's code."""

from functools import partial

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.spatial.distance import cdist
from scipy.special import expit, softmax

KERNELS = ["rbf", "laplacian", "matern12", "matern32", "matern52"]
INNER_KERNELS = ["tanimoto", "linear"]
ENGINE = "auto"  # pytest's --engine
RAW = {"standardize": False, "fit_intercept": False}


def kernel_matrix(A, X, kernel="rbf", bandwidth=1.0):
    A, X = np.asarray(A, float), np.asarray(X, float)
    if kernel in INNER_KERNELS:
        products = (A / bandwidth) @ (X / bandwidth).T
        if kernel == "linear":
            return products
        union = cdist(A / bandwidth, X / bandwidth, "sqeuclidean") + products
        return np.divide(products, union, out=np.ones(union.shape), where=union > 0)
    A, X = (A - X[0]) / bandwidth, (X - X[0]) / bandwidth
    if kernel == "laplacian":
        return np.exp(-cdist(A, X, "cityblock"))
    r = cdist(A, X)
    if kernel == "rbf":
        return np.exp(-(r**2) / 2)
    if kernel == "matern12":
        return np.exp(-r)
    if kernel == "matern32":
        return (1 + 3**0.5 * r) * np.exp(-(3**0.5) * r)
    return (1 + 5**0.5 * r + 5 * r**2 / 3) * np.exp(-(5**0.5) * r)


def sum_matrix(A, X, kernel):
    """The matrix of a `Kernel`, from its public attributes."""
    A, X = np.asarray(A, float), np.asarray(X, float)
    if not any(t.name in INNER_KERNELS for t in kernel.terms):
        A, X = A - X[0], X - X[0]
    return sum(t.weight * kernel_matrix(A @ t.metric, X @ t.metric, t.name) for t in kernel.terms)


def model_matrix(model, X, weights=1.0):
    """The function K(A, B) that the model's parameters ask for, or that it learned."""
    name = model.kernel
    if name == "auto" and not isinstance(model.bandwidth, str):
        name = "rbf"
    if name not in KERNELS + INNER_KERNELS:
        return partial(sum_matrix, kernel=model.kernel_)
    X, weights = np.asarray(X, float), np.broadcast_to(weights, len(X))
    widths = model.bandwidth_
    if model.standardize and name != "tanimoto":
        mean = np.average(X, 0, weights)
        deviation = np.average((X - mean) ** 2, 0, weights) ** 0.5
        widths = widths * np.where(np.ptp(X, axis=0) > 0, deviation, 1)
        if name == "linear":
            return lambda A, B: kernel_matrix(A - mean, B - mean, "linear", widths)
    return partial(kernel_matrix, kernel=name, bandwidth=widths)


def _system(model, X, y, weights):
    X, y = np.asarray(X, float), np.asarray(y, float)
    weights = np.broadcast_to(1.0 if weights is None else weights, len(X))
    intercept = np.average(y, 0, weights) if model.fit_intercept else 0
    matrix = model_matrix(model, X, weights)
    return matrix(X, X), (y - intercept).reshape(len(y), -1), weights[:, None], matrix, intercept


def direct_predict(model, X, y, queries, weights=None):
    """What the model should predict, given its kernel, bandwidth and alpha."""
    K, targets, weights, matrix, intercept = _system(model, X, y, weights)
    w = np.linalg.solve(weights * K + model.alpha_ * np.eye(len(K)), weights * targets)
    w = w.reshape(np.shape(y))
    return matrix(queries, X) @ w + intercept


def true_residual(model, X, y, weights=None):
    K, targets, weights, _, _ = _system(model, X, y, weights)
    w, root = model.dual_coef_.reshape(targets.shape), weights**0.5
    residual = root * (targets - K @ w) - model.alpha_ * w / np.where(root > 0, root, 1)
    scale = np.linalg.norm(root * targets, axis=0)
    return (np.linalg.norm(residual, axis=0) / np.where(scale > 0, scale, 1)).max()


def check_residual(model, X, y, weights=None):
    """`residual_` is within a factor of 2 of the truth, and a converged model meets tol."""
    truth = true_residual(model, X, y, weights)
    # The reference rounds too, by about this much.
    noise = 4e-16 * np.linalg.norm(model.dual_coef_) * len(X) ** 0.5 / (np.std(y) or 1) / 8 + 1e-14
    # It also rounds each coordinate as it centres them, which blurs a cluster far from the centre.
    spread = 1.0 if model.standardize else np.ptp(np.asarray(X, float) / model.bandwidth_, 0).max()
    assert truth / 2 - noise - 2e-16 * spread <= model.residual_ <= 2 * truth + noise
    assert not model.converged_ or truth <= model.tol + noise


def check_model(model, X, y, weights=None, atol=1e-6):
    """The model predicts as the direct solve does, on and between its training rows."""
    X = np.asarray(X)
    queries = np.vstack([X[:20], (X[:20] + X[::-1][:20].astype(float)) / 2])
    expected = direct_predict(model, X, y, queries, weights)
    np.testing.assert_allclose(model.predict(queries), expected, rtol=0, atol=atol)
    check_residual(model, X, y, weights)


def nearest_ridge_regression(F, y, weights, fitted):
    """How far the fitted values lie from it, in deviations of y, and its ridge."""
    weighted = F.T * weights

    def distance(log_ridge):
        system = weighted @ F + np.exp(log_ridge) * np.eye(F.shape[1])
        return np.abs((fitted - F @ np.linalg.solve(system, weighted @ y)) / y.std(axis=0)).max()

    found = minimize_scalar(distance, bounds=(-15, 10), options={"xatol": 1e-7})
    return found.fun, np.exp(found.x)


def _pulls_and_hessians(loss, y, f):
    """Of half the deviance, with shapes (rows, targets) and (rows, targets, targets)."""
    if loss == "log_loss":
        p = expit(f) if f.shape[1] == 1 else softmax(f, axis=1)
        return y - p, p[:, :, None] * (np.eye(f.shape[1]) - p[:, None, :])
    power = {"poisson": 1, "tweedie": 1.5, "gamma": 2}[loss]
    up, down = y * np.exp((1 - power) * f), np.exp((2 - power) * f)
    return up - down, ((power - 1) * up + (2 - power) * down)[:, :, None]


def newton_solve(K, y, loss, alpha, weights=1.0, fit_intercept=True, offsets=0.0):
    """The coefficients and the intercept that minimize Σ weight·deviance + alpha·wᵀKw.

    y has a column for each target. Classes are 0 and 1, and two of them share one column.
    """
    n, k = y.shape
    weights = np.broadcast_to(weights, n)[:, None]
    w, b = np.zeros((n, k)), np.zeros(k)
    if fit_intercept and loss != "log_loss":
        b = np.log(np.average(y, 0, weights[:, 0]))
    for _ in range(200):
        pulls, hessians = _pulls_and_hessians(loss, y, offsets + b + K @ w)
        hessians = weights[:, :, None] * hessians
        system = np.einsum("iab,ij->iajb", hessians, K).reshape(n * k, -1) + alpha * np.eye(n * k)
        side = (weights * pulls - alpha * w).ravel()
        if fit_intercept:  # whose own equation says that the coefficients add up to 0
            # Many classes' intercepts can all move together, which the corner rules out.
            corner = np.full((k, k), float(k > 1))
            system = np.block([[system, hessians.reshape(-1, k)], [np.tile(np.eye(k), n), corner]])
            side = np.r_[side, -w.sum(axis=0) - corner @ b]
        step = np.r_[np.linalg.solve(system, side), np.zeros(0 if fit_intercept else k)]
        move, shift = step[:-k].reshape(n, k), step[-k:]
        longest = np.abs(K @ move + shift).max()
        w, b = w + move / max(longest, 1), b + shift / max(longest, 1)
        if longest < 1e-11:
            return w, b
    raise AssertionError("The reference has not converged.")


def make_data(n=600, d=3, targets=None, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, d))
    y = np.sin(X @ rng.normal(size=(d, targets or 1))) + 0.1 * rng.normal(size=(n, targets or 1))
    return X, y if targets else y[:, 0]


def tight(block_size=150, **parameters):
    """Parameters of a many-block fit that should match the direct solve."""
    from krr_dask import ASkotch

    defaults = {"bandwidth": 1.5, "alpha": 0.05, "tol": 1e-10, "random_state": 0}
    return {"solver": ASkotch(block_size), "engine": ENGINE, **defaults, **parameters}


def to_zarr(folder, X, y, rows=100, **options):
    """X and y as Dask arrays that read a new Zarr store."""
    import dask.array as da
    import zarr

    return [
        da.from_zarr(
            zarr.create_array(f"{folder}/{name}", data=a, chunks=(rows, *a.shape[1:]), **options)
        )
        for name, a in (("X", X), ("y", y))
    ]

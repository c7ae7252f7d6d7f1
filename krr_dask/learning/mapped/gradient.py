"""One block's kernel matrix, its leave-one-out predictions, and the slopes of an objective."""

from __future__ import annotations

import numpy as np

from krr_dask.engines import lapack, pair_loops
from krr_dask.learning.gradient import LARGEST_RIDGE
from krr_dask.learning.mapped.losses import LeftOutLoss
from krr_dask.learning.mapped.parameters import Arrays, MapParameters
from krr_dask.learning.mapped.rows import Rows
from krr_dask.learning.objectives import fold_slopes

SINGLE_RIDGE = 5e-4  # of the diagonal. From here on, float32 gives a good enough gradient.


class _Term:
    """Term c at a block, which adds itself to the block's matrix."""

    def __init__(
        self, parameters: MapParameters, c: int, rows: Rows, warped: np.ndarray, total: np.ndarray
    ) -> None:
        shape, real, within = parameters.shape(c), total.dtype, parameters.terms[c].within
        self.scaled, points, self.gaps = parameters.points(c, warped)
        if within is not None:
            points = np.vstack([points, 2 * pair_loops.HORIZON * rows.codes[within]])
        self._is_l1, self._points = shape.norm == 1, np.ascontiguousarray(points, real)
        self._corners = rows.corners[: len(self.gaps)]
        self._values, self._slopes = np.empty_like(total), np.empty_like(total)
        formula = np.array([shape.norm, *shape.polynomial, parameters.amplitudes[c]], real)
        arrays = self._points, self._corners, self.gaps.astype(real), formula
        pair_loops.add_term(*arrays, self._values, self._slopes, total)

    def pull_back(self, by_A: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """The slopes by its log amplitude, its measures' points and its gaps."""
        by_points, by_gaps = np.zeros_like(self._points), np.zeros(len(self.gaps))
        own = self._points, self._corners, self._is_l1, self._values, self._slopes
        by_amplitude = pair_loops.pull_back(*own, by_A, by_points, by_gaps, np.empty_like(by_A[0]))
        return by_amplitude, by_points[: len(self.scaled)], by_gaps


class BlockFit:
    """A = K + noise/weights at a block, inverted. The first `n_predicted` rows are predicted."""

    def __init__(self, parameters: MapParameters, rows: Rows, n_predicted: int) -> None:
        self._parameters, self._rows, self._near = parameters, rows, slice(n_predicted)
        size = len(rows.y)
        self._ridges = np.minimum(parameters.noise / rows.weights, LARGEST_RIDGE)
        is_single = self._ridges.min() >= SINGLE_RIDGE * parameters.amplitudes.sum()
        A = np.zeros((size, size), np.float32 if is_single else np.float64)

        self._widths = parameters.widths
        warped = [rows.places.warped(widths) for widths in self._widths]
        self._terms = [
            _Term(parameters, c, rows, warped[term.warp], A)
            for c, term in enumerate(parameters.terms)
        ]
        np.einsum("ii->i", A)[:] += self._ridges
        if not lapack.cholesky(A.T):
            raise np.linalg.LinAlgError
        self._inverse = lapack.invert(A.T)
        self._coefficients = self._inverse @ rows.y.astype(A.dtype)
        self._precisions = self._inverse.diagonal()[self._near, None]
        self.errors = self._coefficients[self._near] / self._precisions

    def likelihood_slopes(self) -> Arrays:
        """Of yᵀA⁻¹y + log det A, averaged over the targets."""
        a = self._coefficients
        return self._slopes(self._inverse - (a / a.shape[1]) @ a.T)

    def left_out_slopes(self, loss: LeftOutLoss) -> Arrays:
        """Of the loss at the predicted rows."""
        a, near = self._coefficients, self._inverse[self._near]
        y, weights = self._rows.y[self._near], self._rows.weights[self._near]
        pulls = -loss(y, y - self.errors, weights).astype(a.dtype) / self._precisions
        partner, factors = near.T @ pulls / -2, (pulls * self.errors).sum(axis=1)
        by_A = np.hstack([partner, a]) @ np.hstack([a, partner]).T
        # As two symmetric products, which take half as long as a general one.
        for rows, add in ((factors > 0, np.add), (factors < 0, np.subtract)):
            if len(scaled := near[rows] * np.abs(factors[rows, None]) ** 0.5):
                add(by_A, scaled.T @ scaled, out=by_A)
        return self._slopes(by_A)

    def _slopes(self, by_A: np.ndarray) -> Arrays:
        parameters = self._parameters
        values, d = parameters.values, parameters.n_measures
        found = {name: np.zeros(value.shape) for name, value in values.items()}
        by_warped = np.zeros((len(self._widths), d, len(by_A)))
        for c, term in enumerate(self._terms):
            shape, (scales, _) = parameters.shape(c), parameters.scales(c)
            found["amplitudes"][c], by_scaled, by_gaps = term.pull_back(by_A)
            if (mixing := parameters.mixing(c)) is not None:
                found["mixing"] = term.scaled @ by_scaled.T
                by_scaled = by_scaled + mixing @ by_scaled
            found["scales"][c, : len(scales)] = (by_scaled * term.scaled).sum(axis=1)
            found["scales"][c, d : d + len(by_gaps)] = shape.norm * by_gaps * term.gaps
            pulls = by_scaled * shape.rate * scales[:, None]
            by_warped[parameters.terms[c].warp, : len(scales)] += pulls
        for k, widths in enumerate(self._widths):
            found["own_widths"][k] = widths * self._rows.places.by_widths(
                by_warped[k], widths.shape
            )
        found["widths"] = found["own_widths"].sum(axis=0)
        by_noise = by_A.diagonal() @ self._ridges / parameters.noise
        found["noise"] += by_noise * np.exp(values["noise"])
        found["amplitudes"] += by_noise * parameters.least_noise * parameters.amplitudes
        return found


class FoldFit(BlockFit):
    """The same, where each row is predicted without any row of its fold."""

    def __init__(
        self, parameters: MapParameters, rows: Rows, n_predicted: int, folds: np.ndarray
    ) -> None:
        super().__init__(parameters, rows, n_predicted)
        self._is_together = folds[:, None] == folds
        within = self._inverse * self._is_together
        if not lapack.cholesky(within.T):
            raise np.linalg.LinAlgError
        self._solver = lapack.invert(within.T)
        self._all_errors = self._solver @ self._coefficients
        self.errors = self._all_errors[self._near]

    def left_out_slopes(self, loss: LeftOutLoss) -> Arrays:
        y, weights = self._rows.y[self._near], self._rows.weights[self._near]
        by_errors = -loss(y, y - self.errors, weights).astype(self._solver.dtype)
        known = self._inverse, self._is_together, self._coefficients, self._all_errors
        return self._slopes(fold_slopes(*known, self._solver[:, self._near] @ by_errors))

"""The objectives on a stack of blocks, and their gradients.

A = K + noise/weights has the shape (blocks, rows, rows), and y and α = A⁻¹y have (blocks, rows,
targets). Each objective gives its gradient by A, and `BlockFit.chain` takes that on to the
parameters. A name `by_x` is the gradient of the objective by x. Equations are numbered as in
Rasmussen and Williams (2006), Gaussian Processes for Machine Learning.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from krr_dask.engines import lapack, pair_loops
from krr_dask.engines.base import diagonals
from krr_dask.learning.parameters import Arrays, Parameters
from krr_dask.learning.pool import Pool

# From targets, predictions and weights of some rows, to a loss's gradient by the predictions.
LossGradient = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]

FLOAT32_RIDGE = 5e-4  # of the diagonal. From here on, float32 gives a good enough gradient.
MAX_RIDGE = 1e8  # of a row with next to no weight


def _transposed(stack: np.ndarray) -> np.ndarray:
    return stack.swapaxes(1, 2)


def _inverted(symmetric: np.ndarray) -> np.ndarray:
    """It overwrites the stack. Training answers a failed factor with more noise."""
    lower = _transposed(symmetric)
    if not lapack.cholesky_each(lower).all():
        raise np.linalg.LinAlgError
    return lapack.invert_each(lower)


class _TermAtBlocks:
    """Term c at a stack of blocks. It adds itself to their matrices, the `total`."""

    def __init__(
        self, parameters: Parameters, c: int, stack: Pool, warped: np.ndarray, total: np.ndarray
    ) -> None:
        shape = parameters.shape(c)
        self.scaled, points, self.gaps = parameters.points(c, warped)
        within = parameters.terms[c].within
        if within is not None:  # one more coordinate puts other levels beyond the horizon
            apart = 2 * pair_loops.HORIZON * stack.codes[:, within, None]
            points = np.concatenate([points, apart], axis=1)
        self._is_l1 = shape.norm == 1
        self._points = np.ascontiguousarray(points, total.dtype)
        self._corners = np.ascontiguousarray(stack.corners[:, : len(self.gaps)])
        self._values = np.empty_like(total)
        self._derivatives = np.empty_like(total)
        pair_loops.add_term(
            self._points,
            self._corners,
            self.gaps.astype(total.dtype),
            self._is_l1,
            shape.takes_root,
            np.array([*shape.polynomial, parameters.amplitudes[c]], total.dtype),
            self._values,
            self._derivatives,
            total,
        )

    def pull_back(self, by_A: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """The gradients by its log amplitude, its mixed points and its gaps."""
        by_points = np.zeros_like(self._points)
        by_gaps = np.zeros(len(self.gaps))
        by_amplitude = pair_loops.pull_back(
            self._points,
            self._corners,
            self._is_l1,
            self._values,
            self._derivatives,
            by_A,
            by_points,
            by_gaps,
            np.empty_like(by_A[0, 0]),
        )
        return by_amplitude, by_points[:, : self.scaled.shape[1]], by_gaps


class BlockFit:
    """A at a stack of blocks, inverted. The first `n_predicted` rows of each are predicted.

    Their `errors` when each is left out are eᵢ = αᵢ/(A⁻¹)ᵢᵢ (equation 5.12).
    """

    def __init__(self, parameters: Parameters, stack: Pool, n_predicted: int) -> None:
        self._parameters = parameters
        self._stack = stack
        self._predicted = slice(n_predicted)
        self._ridges = np.minimum(parameters.noise / stack.weights, MAX_RIDGE)
        is_float32 = self._ridges.min() >= FLOAT32_RIDGE * parameters.amplitudes.sum()
        n_blocks, size = stack.weights.shape
        A = np.zeros((n_blocks, size, size), np.float32 if is_float32 else np.float64)

        self._widths = parameters.widths
        warped = [stack.numbers.warped(widths) for widths in self._widths]
        self._terms = [
            _TermAtBlocks(parameters, c, stack, warped[term.warp], A)
            for c, term in enumerate(parameters.terms)
        ]
        diagonals(A)[:] += self._ridges
        self._inverse = _inverted(A)
        self._alpha = self._inverse @ stack.y.astype(A.dtype)
        self._precisions = self._inverse.diagonal(axis1=1, axis2=2)[:, self._predicted, None]
        self.errors = self._alpha[:, self._predicted] / self._precisions

    def left_out(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The targets, predictions and weights of all the blocks' predicted rows, in one list."""
        y = self._stack.y[:, self._predicted]
        flat = (-1, y.shape[2])
        weights = self._stack.weights[:, self._predicted]
        return y.reshape(flat), (y - self.errors).reshape(flat), weights.ravel()

    def mean_squared_error(self) -> float:
        return float(np.mean(self._stack.weights[:, self._predicted, None] * self.errors**2))

    def _by_errors(self, loss: LossGradient) -> np.ndarray:
        return -loss(*self.left_out()).astype(self.errors.dtype).reshape(self.errors.shape)

    def likelihood_by_A(self) -> np.ndarray:
        """Of yᵀA⁻¹y + log det A, averaged over the targets: A⁻¹ − ααᵀ (equations 5.8 and 5.9)."""
        alpha = self._alpha
        return np.asarray(self._inverse - (alpha / alpha.shape[2]) @ _transposed(alpha))

    def left_out_by_A(self, loss: LossGradient) -> np.ndarray:
        """Of a loss L of the errors (equation 5.13), made symmetric.

        With zᵢ the ith column of A⁻¹ and uᵢ = (∂L/∂eᵢ)/(A⁻¹)ᵢᵢ, it is Σᵢ uᵢ·(eᵢ·zᵢzᵢᵀ − zᵢαᵀ).
        """
        alpha = self._alpha
        Z = self._inverse[:, self._predicted]
        u = self._by_errors(loss) / self._precisions
        half = _transposed(Z) @ u / -2
        by_A = np.dstack([half, alpha]) @ _transposed(np.dstack([alpha, half]))
        # As two symmetric products, which take half as long as a general one.
        factors = (u * self.errors).sum(axis=2)
        for part, combine in ((factors.clip(min=0), np.add), (factors.clip(max=0), np.subtract)):
            rows = part.any(axis=0)
            if rows.any():
                scaled = Z[:, rows] * np.abs(part[:, rows, None]) ** 0.5
                combine(by_A, _transposed(scaled) @ scaled, out=by_A)
        return np.asarray(by_A)

    def chain(self, by_A: np.ndarray) -> Arrays:
        """From a symmetric gradient by A to that by the parameters, summed over the blocks."""
        parameters = self._parameters
        d = parameters.n_numeric
        n_blocks, size, _ = by_A.shape
        gradient = {name: np.zeros(value.shape) for name, value in parameters.values.items()}
        by_warped = np.zeros((len(self._widths), n_blocks, d, size))
        for c, term in enumerate(self._terms):
            shape = parameters.shape(c)
            scales, _ = parameters.scales(c)
            gradient["amplitudes"][c], by_scaled, by_gaps = term.pull_back(by_A)
            mixing = parameters.mixing(c)
            if mixing is not None:
                gradient["mixing"][c] = (term.scaled @ _transposed(by_scaled)).sum(axis=0)
                by_scaled = by_scaled + mixing @ by_scaled
            gradient["scales"][c, : len(scales)] = (by_scaled * term.scaled).sum(axis=2).sum(axis=0)
            gradient["scales"][c, d : d + len(by_gaps)] = shape.norm * by_gaps * term.gaps
            if parameters.has_warps:
                warp = parameters.terms[c].warp
                by_warped[warp, :, : len(scales)] += by_scaled * shape.rate * scales[:, None]
        for warp, widths in enumerate(self._widths):
            by_widths = self._stack.numbers.by_widths(by_warped[warp], widths.shape)
            gradient["warp_widths"][warp] = widths * by_widths
        gradient["widths"] = gradient["warp_widths"].sum(axis=0)
        by_noise = diagonals(by_A).reshape(-1) @ self._ridges.reshape(-1) / parameters.noise
        gradient["noise"] += by_noise * np.exp(parameters.values["noise"])
        gradient["amplitudes"] += by_noise * parameters.min_ridge * parameters.amplitudes
        return gradient


class FoldFit(BlockFit):
    """The same, where each row is predicted without any row of its fold.

    With B the part of A⁻¹ within the folds, equation 5.12 becomes e = B⁻¹α.
    """

    def __init__(
        self, parameters: Parameters, stack: Pool, n_predicted: int, folds: np.ndarray
    ) -> None:
        """`folds` has the shape (blocks, rows)."""
        super().__init__(parameters, stack, n_predicted)
        self._is_together = folds[:, :, None] == folds[:, None]
        self._B_inverse = _inverted(np.ascontiguousarray(self._inverse * self._is_together))
        self._all_errors = self._B_inverse @ self._alpha
        self.errors = self._all_errors[:, self._predicted]

    def left_out_by_A(self, loss: LossGradient) -> np.ndarray:
        """With u = B⁻¹·∂L/∂e and W the part of ueᵀ within the folds, it is A⁻¹(WA⁻¹ − uαᵀ)."""
        u = self._B_inverse[:, :, self._predicted] @ self._by_errors(loss)
        W = self._is_together * (u @ _transposed(self._all_errors))
        by_A = self._inverse @ (W @ self._inverse - u @ _transposed(self._alpha))
        return np.asarray((by_A + _transposed(by_A)) / 2)

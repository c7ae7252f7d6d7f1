"""Fitting a neighbour solve: trying each number of neighbours at the held-out rows."""

import time
from collections.abc import Sequence

import numpy as np

from krr_dask.correction.base import Correction, CorrectionFitter, HeldOut, Residuals
from krr_dask.correction.local_solve import Factors, LocalSolver
from krr_dask.correction.lookup import Lookup
from krr_dask.correction.neighbour_solve import NeighbourSolve
from krr_dask.engines import Engine
from krr_dask.kernels import Kernel
from krr_dask.rows.chunks import Chunk, alongside

COUNTS = (16, 32, 64, 128, 256)
SAVING = 0.002  # of the loss, that twice the neighbours must save, since they slow predictions


class HeldOutCorrection(CorrectionFitter):
    """The neighbour solve at the held-out rows, as a linear map of any residuals.

    The factorizations are then paid once, however many subsets are tried.
    """

    def __init__(
        self,
        engine: Engine,
        chunks: Sequence[Chunk],
        held_out: HeldOut,
        kernel: Kernel,
        alpha: float,
        correction_kernel: Kernel | None = None,
    ) -> None:
        """`chunks` hold all the rows with their targets."""
        began, self._held_out = time.monotonic(), held_out
        self._kernel, self._alpha, self._correction_kernel = kernel, alpha, correction_kernel
        X, y = [c.X for c in chunks], [c.y for c in chunks]
        weights = [c.weight for c in chunks if c.weight]
        lookup = Lookup(correction_kernel or kernel, X, [y], weights, bool(correction_kernel))
        near = lookup.find(held_out.rows.X, COUNTS[-1], but=held_out.rows.rows)
        n_found = near.places.shape[1]
        # A last entry of 0 leaves the query's own row of L out.
        is_counted = np.arange(n_found + 1) < np.minimum(COUNTS, n_found)[:, None]

        def maps(factors: Factors) -> np.ndarray:
            """K_xN A⁻¹ for each count, with shape (queries, counts, neighbours)."""
            links = engine.asarray(np.pad(factors.links, [(0, 0), (0, 1)])[:, None] * is_counted)
            solved = engine.solve_each(factors.lower, links, transpose=True)
            return engine.to_host(solved)[:, :, :-1]

        solver = LocalSolver(engine, lookup.kernel, alpha, lookup.heaviest)
        found = solver.solve(held_out.rows.X, near.with_values(near.table.y[:, :0]), maps)
        self._maps, self._rows = np.concatenate(found), near.table.rows[near.places]
        self._targets = near.table.y[near.places]
        self.seconds = time.monotonic() - began

    def _apply(self, values: np.ndarray) -> np.ndarray:
        """From (queries, neighbours, targets) to (counts, queries, targets)."""
        return np.asarray((self._maps @ values).transpose(1, 0, 2))

    def loss_alone(self, intercept: np.ndarray) -> float:
        """Of the most neighbours, with no subset."""
        predicted = self._apply(self._targets - intercept)[-1]
        return self._held_out.loss(self._held_out.targets - predicted)

    def fit(self, residuals: Residuals, loss_to_beat: float) -> tuple[Correction, float] | None:
        corrections = self._apply(residuals.values[self._rows])
        losses = [self._held_out.loss(residuals.held_out - each) for each in corrections]
        charged = [loss * (1 + SAVING * k) for k, loss in enumerate([loss_to_beat, *losses])]
        if (best := int(np.argmin(charged)) - 1) < 0:
            return None
        chunks, own = residuals.chunks, self._correction_kernel
        pieces = alongside(chunks, "residual", residuals.values)
        solve = NeighbourSolve(self._kernel, self._alpha, chunks, COUNTS[best], pieces, own)
        return solve, losses[best]

"""When a solve is over: what the driver knows of the residual, and how far it trusts that."""

import logging

import numpy as np

from krr_dask.solver.state import Progress
from krr_dask.solver.system import System

logger = logging.getLogger("krr_dask")

TOLERABLE_DRIFT = 0.4  # of tol: less is absorbed by solving a little further
# How far the true residual must fall between two refinements:
FLOAT32_GAIN = 0.05  # for float32 to be worth keeping
STALL_GAIN = 0.5  # for the solve to go on at all
NEAR = 2  # times the goal: a residual that may reach it in one jump
RUNAWAY = 10  # times its lowest: a residual that rounding errors drive up
FLOAT32_EXTENT = 1e4  # bandwidths from the centre, beyond which float32 blurs neighbours


def first_precision(requested: str, system: System) -> str:
    if requested != "auto":
        return requested
    too_fine = system.ridge < system.noise("float32") or system.kernel.extent > FLOAT32_EXTENT
    return "float64" if too_fine else "float32"


class Residual:
    """Each target's carried residual and its drift from the true one, relative to ‖y‖."""

    def __init__(
        self, y_squares: np.ndarray, tol: float, progress: Progress, precision: str
    ) -> None:
        self._tol = tol
        self._progress = progress
        self._is_auto = precision == "auto"
        self._y_norm = np.where(y_squares > 0, np.sqrt(y_squares), 1.0)
        self._drift = np.zeros(len(y_squares))
        self._lowest = np.full(len(y_squares), np.inf)  # at a check, since the last refinement
        self.carry(y_squares)
        self.is_checked = True
        self.stalled = False
        self.last_exact = 1.0  # what the next refinement is judged by

    def carry(self, squares: np.ndarray) -> None:
        self.carried = np.sqrt(squares) / self._y_norm
        self.is_checked = False
        if not np.isfinite(self.carried).all():
            raise FloatingPointError(
                "The solve diverged. Raise alpha, or leave mu, nu and damping at their defaults."
            )
        self._progress.residual = float(np.hypot(self.carried, self._drift).max())

    def check(self, drift: np.ndarray | float) -> None:
        self._drift = drift / self._y_norm
        self.is_checked = True
        self._lowest = np.minimum(self._lowest, np.maximum(self.carried, self._tol))
        self._progress.residual = float(np.hypot(self.carried, self._drift).max())

    @property
    def converged(self) -> bool:
        return self.is_checked and bool((self.carried + 2 * self._drift <= self._tol).all())

    @property
    def _goal(self) -> np.ndarray:
        absorbed = self._drift <= TOLERABLE_DRIFT * self._tol
        # A little below, so that noise in the estimate does not bring a check every step.
        return 0.97 * np.where(absorbed, self._tol - 2 * self._drift, 2 * self._drift)

    @property
    def goal_squares(self) -> np.ndarray:
        return np.asarray((self._goal * self._y_norm) ** 2)

    @property
    def at_goal(self) -> bool:
        """Whether a check could now find convergence, or the need to refine."""
        return bool((self.carried <= self._goal).all())

    @property
    def is_near_goal(self) -> bool:
        return not self.at_goal and bool((self.carried <= NEAR * self._goal).all())

    @property
    def needs_refinement(self) -> bool:
        matters = self._drift > np.maximum(TOLERABLE_DRIFT * self._tol, self.carried / 2)
        runs_away = (self.carried > RUNAWAY * self._lowest) & self._may_promote
        return self.is_checked and bool((matters | runs_away).any())

    @property
    def _may_promote(self) -> bool:
        return self._is_auto and self._progress.precision == "float32"

    def refine(self, squares: np.ndarray) -> None:
        """Take the residual as recomputed in float64, and judge whether this precision gains."""
        self.carry(squares)
        self._lowest[:] = np.inf
        self.check(0.0)
        progress = self._progress
        gain = progress.residual / self.last_exact
        self.last_exact = progress.residual
        if self.converged:
            return
        if self._may_promote and gain > FLOAT32_GAIN:
            logger.info("float32 has stalled at residual %.1e; moving to float64.", self.last_exact)
            progress.precision = "float64"
        else:
            self.stalled = gain > STALL_GAIN

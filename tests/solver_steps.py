"""Fits that take the steps that a test gives them."""

from krr_dask.solver.acceleration import Subspace
from krr_dask.solver.loop import Settings
from krr_dask.solver.options import FixedSolver


def taking(steps, acceleration=None):
    """A value for an estimator's `solver`."""
    return FixedSolver(settings=Settings(steps, acceleration or Subspace()))

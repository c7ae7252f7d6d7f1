"""What a model adds to its expansion from the rows near a query, and the variances there."""

from krr_dask.correction.base import Correction, LocalFit, SavedCorrection
from krr_dask.correction.neighbour_solve import NeighbourSolve
from krr_dask.correction.solved_leaves import SolvedLeaves

KINDS: dict[str, type[Correction]] = {kind.name: kind for kind in (NeighbourSolve, SolvedLeaves)}

__all__ = ["KINDS", "Correction", "LocalFit", "NeighbourSolve", "SavedCorrection", "SolvedLeaves"]

"""What a model adds to its expansion from the rows near a query, and the variances there."""

from krr_dask.parts.base import Correction, LocalFit, SavedCorrection
from krr_dask.parts.neighbour_solve import NeighbourSolve
from krr_dask.parts.solved_leaves import SolvedLeaves

KINDS: dict[str, type[Correction]] = {kind.name: kind for kind in (NeighbourSolve, SolvedLeaves)}

__all__ = ["KINDS", "Correction", "LocalFit", "NeighbourSolve", "SavedCorrection", "SolvedLeaves"]

"""The errors that a kernel makes on new groups or on later rows, to calibrate uncertainty with."""

import math
from dataclasses import replace

import numpy as np

from krr_dask.correction import LocalFit, NeighbourSolve
from krr_dask.correction.lookup import NEIGHBOURS
from krr_dask.fitting.choosing import Chosen
from krr_dask.fitting.problem import MOST_CALIBRATED
from krr_dask.learning.mapped.bins import TREND_OVERHANG
from krr_dask.model.calibration import LeftOut, NewRows
from krr_dask.rows.chunks import Piece
from krr_dask.rows.novelty import Fold
from krr_dask.rows.sample import Sample

FOLDS = 12


def _as_the_map_would_see(chosen: Chosen, fold: Fold) -> np.ndarray:
    """The asked rows. A learned map is level soon after the last day that it has seen."""
    X, mapping = fold.asked.X.copy(), chosen.mapping
    if mapping is None:
        return X
    for k, warp in enumerate(mapping.warps or ()):
        if warp.measure in mapping.variables.trends:
            known = fold.known.X[:, k]
            X[:, k] = X[:, k].clip(max=known.max() + TREND_OVERHANG * np.ptp(known))
    return X


def errors_at_new_rows(chosen: Chosen, has_classes: bool, engine: str) -> NewRows | None:
    """Each is predicted from its nearest known rows, which takes no second fit."""
    problem, data = chosen.problem, chosen.data
    if data.novelty is None:
        return None
    centred = replace(data.drawn, y=data.drawn.y - problem.scaling.intercept)
    if not (folds := data.novelty.folds(centred, FOLDS, MOST_CALIBRATED)):
        return None
    fits = []
    for fold in folds:
        unsolved = replace(fold.known, y=0 * fold.known.y).as_chunk(is_weighted=True)
        residuals = [Piece.holding("residual", 0, fold.known.y)]
        solve = NeighbourSolve(problem.kernel, problem.alpha, [unsolved], NEIGHBOURS, residuals)
        fits.append(solve.local_fit(_as_the_map_would_see(chosen, fold), engine))
    asked = Sample.join([fold.asked for fold in folds])
    local = LocalFit(*map(np.concatenate, zip(*fits, strict=True)))
    errors = asked.y - local.correction
    if not has_classes:  # as in Student's t: a few groups show the size of errors only roughly
        errors *= math.sqrt(1 + 2 / (data.novelty.n_groups - 1))
    noise = solve.noise(asked.weights)
    return NewRows(asked.rows, LeftOut(asked.y, errors, local, asked.weights, noise))

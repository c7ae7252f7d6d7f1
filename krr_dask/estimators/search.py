"""Kernel ridge regression that chooses its own bandwidth and alpha."""

from __future__ import annotations

from dataclasses import replace
from numbers import Real
from typing import Any, ClassVar

import numpy as np
from sklearn.utils._param_validation import Interval, StrOptions

from krr_dask.estimators.base import KernelModel
from krr_dask.estimators.regressor import Regression
from krr_dask.fitting.checkpoint import Checkpoint
from krr_dask.fitting.halving import Halving, narrowing, winner
from krr_dask.fitting.problem import Problem, pose
from krr_dask.rows.survey import Survey
from krr_dask.solver.options import ASkotch
from krr_dask.storage import Location, StorageOptions, Url

HELD_OUT_SHARE = 0.2


def _grid(values: Any, name: str) -> list[float] | None:
    if isinstance(values, str):
        return None
    grid = np.asarray(values)
    is_numeric = grid.dtype.kind in "iuf" and grid.ndim == 1 and grid.size
    if not (is_numeric and (np.isfinite(grid) & (grid > 0)).all()):
        raise ValueError(f"{name} must be 'auto' or a list of positive numbers; got {values!r}.")
    return sorted(set(grid.astype(float).tolist()), reverse=True)


def tuned_problem(
    model: Any,
    data: Survey,
    folder: Location | None,
    seed: int,
    grids: tuple[list[float] | None, list[float] | None] = (None, None),
    held_out_share: float = HELD_OUT_SHARE,
) -> Problem:
    """The problem that wins the search. A checkpoint keeps the results, so a rerun skips it."""
    options = model.standardize, model.fit_intercept
    identity = pose(data, model.kernel, 1.0, 1.0, *options).identity
    for name, grid in zip(("bandwidth", "alpha"), grids, strict=True):
        identity["parameters"][name] = {"tuned over": grid or "auto"}
    results = None if folder is None else Checkpoint(folder, identity).read_notes()
    results = results or Halving(model, data, *grids, held_out_share, seed).run()
    bandwidth, alpha = winner(results)
    if grids[0] is None:
        bandwidth *= narrowing(results, data.n_rows)
    problem = pose(data, model.kernel, bandwidth, alpha, *options)
    return replace(problem, identity=identity, search=results)


class KRRCV(Regression, KernelModel):
    """`KRR` with `bandwidth` and `alpha` chosen on held-out rows, then refitted on all.

    Candidates are fitted on subsamples that grow threefold, up to a third of the rows or
    262,144, and the worse half is dropped after each round. All the alphas of a bandwidth
    share each kernel product. Every other parameter and attribute of `KRR` applies to the
    final fit.

    Parameters
    ----------
    bandwidths : list of float or "auto", default="auto"
        "auto" starts from 1/16 to 4 times the median distance, and adds narrower ones.
    alphas : list of float or "auto", default="auto"
        "auto" starts from powers of ten up to 10, and refines around the best.
    validation_fraction : float, default=0.2
        The share of rows held out during the search, up to 10,000 rows.

    Attributes
    ----------
    bandwidth_, alpha_ : float
        The winners of the last round. If the best "auto" bandwidth fell in every round, that
        trend is continued to all the rows, by at most a half.
    cv_results_ : dict of ndarray
        One entry for each trial: `iter` (the round), `n_resources` (its training rows),
        `param_bandwidth`, `param_alpha` and `mean_test_score` (the held-out R²).
    """

    _parameter_constraints: ClassVar[dict[str, list[Any]]] = {
        **KernelModel._parameter_constraints,
        "bandwidths": [StrOptions({"auto"}), "array-like"],
        "alphas": [StrOptions({"auto"}), "array-like"],
        "validation_fraction": [Interval(Real, 0, 1, closed="neither")],
    }

    def __init__(
        self,
        kernel: str = "rbf",
        bandwidths: Any = "auto",
        alphas: Any = "auto",
        *,
        validation_fraction: float = HELD_OUT_SHARE,
        standardize: bool = True,
        fit_intercept: bool = True,
        solver: ASkotch | None = None,
        tol: float = 1e-3,
        max_passes: float = 100,
        max_time: float | None = None,
        early_stopping: bool | int = False,
        precision: str = "auto",
        engine: str = "auto",
        checkpoint: Url | None = None,
        storage_options: StorageOptions = None,
        warm_start: bool = False,
        verbose: bool | str = "auto",
        random_state: Any = None,
    ) -> None:
        self._store(locals())

    def _grids(self) -> tuple[list[float] | None, list[float] | None]:
        return _grid(self.bandwidths, "bandwidths"), _grid(self.alphas, "alphas")

    def _check_bandwidth(self, n_features: int) -> None:
        self._grids()

    def _pose(self, data: Survey, folder: Location | None, seed: int) -> Problem:
        return tuned_problem(self, data, folder, seed, self._grids(), self.validation_fraction)

"""Kernel ridge regression that chooses its own bandwidth and alpha."""

from dataclasses import dataclass, field, replace
from numbers import Real
from typing import ClassVar

import numpy as np

from krr_dask.arrays import UserArray
from krr_dask.estimators.base import KernelModel
from krr_dask.estimators.classifier import KRRClassifier
from krr_dask.estimators.regressor import Regression
from krr_dask.fitting.spec import RBF, SearchGrids, Spec
from krr_dask.internals.sklearn import Constraints, Interval, StrOptions
from krr_dask.kernels.kernel import Kernel


def _grid(values: object, name: str) -> list[float] | None:
    if isinstance(values, str):
        return None
    grid = np.asarray(values)
    is_numeric = grid.dtype.kind in "iuf" and grid.ndim == 1 and grid.size
    if not (is_numeric and (np.isfinite(grid) & (grid > 0)).all()):
        raise ValueError(f"{name} must be 'auto' or a list of positive numbers; got {values!r}.")
    return sorted(set(grid.astype(float).tolist()), reverse=True)


@dataclass(repr=False, eq=False)
class KRRCV(Regression, KernelModel):
    """`KRR` with `bandwidth` and `alpha` chosen on held-out rows, then refitted on all.

    Candidates are fitted on subsamples that grow threefold, up to a third of the rows or
    262,144, and the worse half is dropped after each round. All the alphas of a bandwidth
    share each kernel product. Every other parameter and attribute of `KRR` applies to the
    final fit.

    Parameters
    ----------
    kernel : str or Kernel, default="rbf"
        As for `KRR`, but not "auto" or "learned", which need no search.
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

    _saved_as = "KRRCV"
    _parameter_constraints: ClassVar[Constraints] = {
        **KernelModel._parameter_constraints,
        "bandwidths": [StrOptions({"auto"}), "array-like"],
        "alphas": [StrOptions({"auto"}), "array-like"],
        "validation_fraction": [Interval(Real, 0, 1, closed="neither")],
    }

    kernel: str | Kernel = RBF
    bandwidths: UserArray = "auto"
    alphas: UserArray = "auto"
    validation_fraction: float = field(default=0.2, kw_only=True)

    def _spec(self) -> Spec:
        grids = _grid(self.bandwidths, "bandwidths"), _grid(self.alphas, "alphas")
        search = SearchGrids(*grids, self.validation_fraction)
        return Spec(self.kernel, "median", "auto", self.standardize, self.fit_intercept, search)


class TunedClassifier(KRRClassifier):
    """For a job's `tune`: runs `KRRCV`'s search on its ±1 targets. It is saved as its parent."""

    def _spec(self) -> Spec:
        grids = [None if isinstance(v, str) else [float(v)] for v in (self.bandwidth, self.alpha)]
        return replace(super()._spec(), search=SearchGrids(grids[0], grids[1]))

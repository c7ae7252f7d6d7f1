"""The solver's public options."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Integral, Real
from typing import ClassVar

from sklearn.base import BaseEstimator

from krr_dask.internals.sklearn import POSITIVE, Constraints, Interval, StrOptions
from krr_dask.solver.loop import Settings
from krr_dask.solver.sampling import SAMPLERS


@dataclass(repr=False, eq=False)
class ASkotch(BaseEstimator):
    """Options of the ASkotch solver, which solves (K + λI)w = y one block of rows at a time.

    Parameters
    ----------
    block_size : int, float or "auto", default="auto"
        Rows in a block, b. A float in (0, 1] is a share of the rows. "auto" balances the
        block's factorization against its product; a small problem is one block.
    rank : int, "full" or "auto", default="auto"
        Rank of the Nyström approximation to a block. 0 is the identity, and "full" the exact
        block solve. "auto" is "full" when the block can be factored, and otherwise 100.
    sampling : {"auto", "uniform", "leverage", "local"}, default="auto"
        How blocks are drawn: uniformly, by ridge leverage scores from BLESS, or as neighbours
        plus a share of uniform rows. "auto" is "local" for exact solves, else "uniform".
    acceleration : {"auto", "nesterov", "subspace", None}, default="auto"
        None gives Skotch. "auto" is "subspace" for exact solves, else "nesterov".
    damping : {"damped", "ridge"} or float, default="damped"
        ρ in (K̂ + ρI)⁻¹: λ plus the approximation's smallest eigenvalue, λ, or a number.
    sketch : {"gaussian", "sparse_sign"}, default="gaussian"
        The test matrix of the Nyström approximation.
    mu, nu : float, optional
        Nesterov's parameters, with μ ≤ ν and μν ≤ 1. By default ν = n/b and μ = min(λ, 1/ν).

    Notes
    -----
    When `max_time` or `max_passes` allows fewer than three passes, options left at "auto"
    take the paper's values, which predict better that early. With the first four all "auto", a
    kernel that proves nearly of low rank is solved through landmarks, on all rows at once. On CPUs,
    many rows then get large blocks that are solved through small parts or, with up to three
    features, fast products.
    """

    _parameter_constraints: ClassVar[Constraints] = {
        "block_size": [
            StrOptions({"auto"}),
            Interval(Integral, 1, None, closed="left"),
            Interval(Real, 0, 1, closed="right"),
        ],
        "rank": [StrOptions({"auto", "full"}), Interval(Integral, 0, None, closed="left")],
        "sampling": [StrOptions({"auto", *SAMPLERS})],
        "acceleration": [StrOptions({"auto", "nesterov", "subspace"}), None],
        "damping": [StrOptions({"damped", "ridge"}), POSITIVE],
        "sketch": [StrOptions({"gaussian", "sparse_sign"})],
        "mu": [POSITIVE, None],
        "nu": [POSITIVE, None],
    }

    block_size: int | float | str = "auto"
    rank: int | str = "auto"
    sampling: str = "auto"
    acceleration: str | None = "auto"
    damping: str | float = "damped"
    sketch: str = "gaussian"
    mu: float | None = None
    nu: float | None = None

    def fixed_settings(self) -> Settings | None:
        """None: `resolve` decides them, from the problem, the workers and the budget."""
        return None

    @classmethod
    def paper(cls) -> ASkotch:
        """The paper's defaults: b = n/100, rank 100, uniform, Nesterov, damped."""
        return cls(block_size=0.01, rank=100, sampling="uniform", acceleration="nesterov")


@dataclass(repr=False, eq=False)
class FixedSolver(ASkotch):
    """Runs these very settings on any problem. It is for tests and benchmarks."""

    settings: Settings | None = None

    def fixed_settings(self) -> Settings | None:
        return self.settings

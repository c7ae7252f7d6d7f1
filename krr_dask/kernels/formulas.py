"""Each kernel's formula, stated once for every engine."""

import math
from dataclasses import dataclass

from krr_dask.arrays import Array


@dataclass(frozen=True)
class Formula:
    """k(x, x′) = (1 + c₁u + c₂u²)·exp(−u), with u = (rate·‖x − x′‖/σ)^power.

    `norm` is 1 or 2, and `polynomial` is (c₁, c₂). Every kernel is 1 on the diagonal.
    """

    norm: int
    power: int
    rate: float
    polynomial: tuple[float, float] = (0.0, 0.0)

    @property
    def takes_root(self) -> bool:
        """Whether u is the root of the sum over features, rather than the sum itself."""
        return self.power < self.norm

    @property
    def has_cusp(self) -> bool:
        """Whether the slope at distance 0 is non-zero, which magnifies errors in the distance."""
        return self.power == 1 and self.polynomial[0] != 1

    def profile(self, u: Array) -> Array:
        """The kernel's value, for a torch or KeOps tensor u."""
        c1, c2 = self.polynomial
        decay = (-u).exp()
        return (1 + u * (c1 + c2 * u)) * decay if c1 else decay


KERNELS = {
    "rbf": Formula(norm=2, power=2, rate=math.sqrt(0.5)),
    "laplacian": Formula(norm=1, power=1, rate=1.0),
    "matern12": Formula(norm=2, power=1, rate=1.0),
    "matern32": Formula(norm=2, power=1, rate=math.sqrt(3), polynomial=(1.0, 0.0)),
    "matern52": Formula(norm=2, power=1, rate=math.sqrt(5), polynomial=(1.0, 1 / 3)),
}

# Engines cap u, because arithmetic on the subnormal numbers beyond is very slow.
# A matrix gets a lower cap than a product: its factorization multiplies entries together.
PRODUCT_HORIZON = {"float32": 55.0, "float64": 300.0}
MATRIX_HORIZON = {"float32": 28.0, "float64": 100.0}

"""The shapes that a kernel's terms can have. Each states its value and its slope once, for all."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from krr_dask.arrays import Array

# A matrix and a factor whose product is meant. Callers apply the factor to something smaller.
Scaled = tuple[Array, float]
MatrixOf = Callable[[str], Array]  # the matrix of the named shape, at the same points


class Shape:
    """k(x, x′) = (1 + c₁u + c₂u²)·exp(−u), which is the family that the engines fuse.

    Rows are mapped to points p = rate·x/σ. With D = Σⱼ |pⱼ − p′ⱼ|^norm, u is D^(power/norm).
    To add a shape, write a subclass in this file.
    """

    name: str
    norm = 2
    power = 1
    rate = 1.0
    polynomial = (0.0, 0.0)  # c₁ and c₂
    smoothness: float  # 2ν: over short distances, amplitude·σ^(−2ν) is all that rows can tell
    diagonal = 1.0  # k(x, x)
    is_stationary = True  # whether only the rows' difference counts
    # Without a kink: the shape and the factor whose product is ∂k/∂D, at the same points.
    slope_shape: tuple[str, float] | None = None

    def __reduce__(self) -> tuple[object, ...]:
        """Each process has one of each shape, so that they can be told by identity."""
        return _named, (self.name,)

    def value(self, u: Array) -> Array:
        """k, for a torch or KeOps tensor u."""
        c1, c2 = self.polynomial
        decay = (-u).exp()
        return (1 + u * (c1 + c2 * u)) * decay if c1 else decay

    def fall(self, distances: np.ndarray) -> np.ndarray:
        """k(x, x) − k(x, x′) at distances in bandwidths. Tiny ones lose no digits."""
        c1, c2 = self.polynomial
        u = np.minimum(self.rate * distances, 1e3) ** self.power
        return np.asarray(-np.expm1(np.log1p(u * (c1 + c2 * u)) - u).clip(max=0))

    def slope(self, K: Array, matrix_of: MatrixOf, xp: Any) -> Scaled:
        """∂k/∂D at each entry of this shape's matrix K, whose array module is `xp`."""
        assert self.slope_shape is not None  # or else a subclass gives this method
        name, factor = self.slope_shape
        return K if name == self.name else matrix_of(name), factor

    @property
    def takes_root(self) -> bool:
        """Whether u is the root of D, rather than D itself."""
        return self.power < self.norm

    @property
    def has_cusp(self) -> bool:
        """Whether the slope at distance 0 is non-zero, which magnifies errors in the distance."""
        return self.power == 1 and self.polynomial[0] != 1


class Rbf(Shape):
    """exp(−D)."""

    name, power, rate, smoothness = "rbf", 2, math.sqrt(0.5), math.inf
    slope_shape = "rbf", -1.0


class Laplacian(Shape):
    """exp(−D), where D sums absolute differences."""

    name, norm, smoothness = "laplacian", 1, 1

    def slope(self, K: Array, matrix_of: MatrixOf, xp: Any) -> Scaled:
        return K, -1.0


class Matern12(Shape):
    """exp(−u), with u = √D."""

    name, smoothness = "matern12", 1

    def slope(self, K: Array, matrix_of: MatrixOf, xp: Any) -> Scaled:
        """−exp(−u)/2u. Rows that all but coincide pull on no metric, so u need not be exact."""
        K = xp.asarray(K, dtype=xp.float32)
        minus_u = xp.log(K)
        xp.clip(minus_u, None, -1e-4, out=minus_u)
        return xp.divide(K, minus_u, out=minus_u), 1 / 2


class Matern32(Shape):
    """(1 + u)·exp(−u), with u = √D."""

    name, rate, polynomial, smoothness = "matern32", math.sqrt(3), (1.0, 0.0), 3
    slope_shape = "matern12", -1 / 2


class Matern52(Shape):
    """(1 + u + u²/3)·exp(−u), with u = √D."""

    name, rate, polynomial, smoothness = "matern52", math.sqrt(5), (1.0, 1 / 3), 5
    slope_shape = "matern32", -1 / 6


class InnerShape(Shape):
    """A function of s = p·p′ and q = ‖p‖² + ‖p′‖², which has no part in the family above."""

    power, smoothness, is_stationary = 2, math.inf, False

    def of_products(self, s: Array, q: Array) -> Array:
        """k, for NumPy or torch arrays. May overwrite both."""
        raise NotImplementedError


class Tanimoto(InnerShape):
    """s/(q − s). Two rows of zeros are alike, so they get 1."""

    name = "tanimoto"

    def of_products(self, s: Array, q: Array) -> Array:
        q -= s
        is_empty = q == 0
        s += is_empty
        q += is_empty
        s /= q
        return s


class Linear(InnerShape):
    """s. It alone has no fixed value on the diagonal."""

    name = "linear"

    def of_products(self, s: Array, q: Array) -> Array:
        return s


SHAPES: dict[str, Shape] = {k.name: k() for k in Shape.__subclasses__() if k.is_stationary}
TANIMOTO, LINEAR = Tanimoto(), Linear()
ALL_SHAPES = SHAPES | {shape.name: shape for shape in (TANIMOTO, LINEAR)}


def _named(name: str) -> Shape:
    return ALL_SHAPES[name]


# Engines cap u, because arithmetic on the subnormal numbers beyond is very slow.
# A matrix gets a lower cap than a product: its factorization multiplies entries together.
PRODUCT_HORIZON = {"float32": 55.0, "float64": 300.0}
MATRIX_HORIZON = {"float32": 28.0, "float64": 100.0}
# ‖p‖² + ‖p′‖² − 2p·p′ errs by about ‖p‖²·eps. Up to this squared norm, float32 is good enough.
EXPANSION_NORM = 40.0

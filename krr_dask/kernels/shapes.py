"""The shapes that a kernel's terms can have. Each is one class, from which all else follows."""

from __future__ import annotations

import math

import numpy as np

from krr_dask.arrays import Array

SHAPES: dict[str, Shape] = {}  # the stationary ones, by name
ALL_SHAPES: dict[str, Shape] = {}


class Shape:
    """k(x, x′) = (1 + c₁u + c₂u²)·exp(−u), which is the family that the engines fuse.

    Rows are mapped to points p = rate·x/σ. With D = Σⱼ |pⱼ − p′ⱼ|^norm, u is D^(power/norm).
    To add a shape, write a subclass with a name in this file. Every engine then computes it, and
    the learner has its gradient. With `is_rival`, "auto" and "learned" try it on their own.
    For the gradients of a model's predictions, one with a polynomial needs a `slope_shape`.
    """

    name: str
    norm = 2
    power = 1
    rate = 1.0
    polynomial = (0.0, 0.0)  # c₁ and c₂
    is_rival = False  # whether learning tries it in place of a preset's shape, under little noise
    diagonal = 1.0  # k(x, x)
    is_stationary = True  # whether only the rows' difference counts
    # Without a kink: the shape and the factor whose product is ∂k/∂D, at the same points.
    slope_shape: tuple[str, float] | None = None

    def __init_subclass__(cls) -> None:
        if "name" not in vars(cls):
            return
        shape = cls()
        if any(shape.polynomial) and not (shape.takes_root and shape.polynomial[0]):
            raise TypeError(f"The engines can't fuse {cls.name}: a polynomial needs u = √D and c₁.")
        ALL_SHAPES[cls.name] = shape
        if cls.is_stationary:
            SHAPES[cls.name] = shape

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

    name = "rbf"
    power = 2
    rate = math.sqrt(0.5)
    slope_shape = "rbf", -1.0


class Laplacian(Shape):
    """exp(−D), where D sums absolute differences."""

    name = "laplacian"
    norm = 1


class Matern12(Shape):
    """exp(−u), with u = √D."""

    name = "matern12"


class Matern32(Shape):
    """(1 + u)·exp(−u), with u = √D."""

    name = "matern32"
    rate = math.sqrt(3)
    polynomial = (1.0, 0.0)
    slope_shape = "matern12", -1 / 2


class Matern52(Shape):
    """(1 + u + u²/3)·exp(−u), with u = √D."""

    name = "matern52"
    rate = math.sqrt(5)
    polynomial = (1.0, 1 / 3)
    slope_shape = "matern32", -1 / 6
    is_rival = True


class InnerShape(Shape):
    """A function of s = p·p′ and q = ‖p‖² + ‖p′‖², which has no part in the family above."""

    power = 2
    is_stationary = False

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


TANIMOTO = ALL_SHAPES["tanimoto"]
LINEAR = ALL_SHAPES["linear"]


def _named(name: str) -> Shape:
    return ALL_SHAPES[name]


# Engines cap u, because arithmetic on the subnormal numbers beyond is very slow.
# A matrix gets a lower cap than a product: its factorization multiplies entries together.
PRODUCT_HORIZON = {"float32": 55.0, "float64": 300.0}
MATRIX_HORIZON = {"float32": 28.0, "float64": 100.0}
# ‖p‖² + ‖p′‖² − 2p·p′ errs by about ‖p‖²·eps. Up to this squared norm, float32 is good enough.
EXPANSION_NORM = 40.0

"""Points and coefficients, laid out as the GPU's programs read them.

A float32 number is the sum of two float16 ones, high + low, to 22 bits. So tensor cores, which
take float16, can give (2p, −‖p‖², −1)·(q, 1, ‖q‖²) = −‖p − q‖² with float32's accuracy.
"""

import math

import torch
from torch.nn.functional import pad

from krr_dask.arrays import Array
from krr_dask.engines.fused.tiles import Form
from krr_dask.kernels import Shape
from krr_dask.kernels.shapes import EXPANSION_NORM

# Tensor cores truncate, and a split number has two bits fewer than float32, so they stop sooner.
SPLIT_NORM = EXPANSION_NORM / 2
# Beyond this squared norm, rounding a point to float32 moves an entry by more than about 5e-6.
SINGLE_NORM = 1e4
# float16 ends at 65,504. A point past this is too far from all those of the expansion to count.
HALF_NORM = 3e4
# Numbers of up to 2 are multiplied by this before they are split, so that small ones keep digits.
SPLIT_SCALE = 2.0**14
LN2 = math.log(2)


def forms_of(shape: Shape, points: Array, precision: str) -> dict[Form, Array]:
    """For each form, the numbers of the points for which it is the quickest accurate one.

    Only one side of an entry is asked. If the other is much farther out, the entry is about 0.
    """
    norms = (points * points).sum(1)
    is_single = (norms <= SINGLE_NORM) & (precision == "float32")
    is_near = torch.zeros_like(is_single)
    if shape.slope_shape is not None:  # a cusp magnifies the expansion's error without bound
        _, steepest_slope = shape.slope_shape
        is_near = is_single & (norms <= SPLIT_NORM / abs(steepest_slope))
    members = {
        Form.EXPANSION: is_near,
        Form.DIFFERENCES: is_single & ~is_near,
        Form.DOUBLE_DIFFERENCES: ~is_single,
    }
    numbers = {form: is_member.nonzero()[:, 0] for form, is_member in members.items()}
    return {form: rows for form, rows in numbers.items() if len(rows)}


def in_halvings(shape: Shape, points: Array) -> Array:
    """Scaled so that the decay is 2⁻ᵘ, which takes a GPU one instruction."""
    return points * LN2 ** (-1 / shape.power)


def _split(values: Array) -> tuple[Array, Array]:
    high = values.half()
    return high, (values - high).half()


def _rounded(points: Array) -> tuple[Array, Array]:
    """The points that high + low stand for, and their squared norms, so that the two agree."""
    high, low = _split(points)
    points = high.double() + low
    return points, (points * points).sum(1, keepdim=True)


def _side_by_side(values: Array, length: int, width: int) -> Array:
    """(length, 2·width) in float16: each row's high parts, and then its low ones."""
    margins = 0, width - values.shape[1], 0, length - len(values)
    return torch.cat([pad(part, margins) for part in _split(values)], 1).contiguous()


def _by_coordinate(points: Array, form: Form, length: int, width: int) -> Array:
    margins = 0, length - len(points), 0, width - points.shape[1]
    return pad(points.to(getattr(torch, form.value)).T, margins).contiguous()


def pack_left(points: Array, form: Form, length: int, width: int) -> Array:
    """The A of K(A, X), whose points all suit the form."""
    if form is not Form.EXPANSION:
        return _by_coordinate(points, form, length, width)
    points, norms = _rounded(points)
    return _side_by_side(torch.cat([2 * points, -norms, -torch.ones_like(norms)], 1), length, width)


def pack_right(points: Array, form: Form, length: int, width: int) -> Array:
    """The X of K(A, X), whose points may lie anywhere."""
    if form is not Form.EXPANSION:
        return _by_coordinate(points, form, length, width)
    is_beyond = (points * points).sum(1, keepdim=True) > HALF_NORM
    points, norms = _rounded(points.masked_fill(is_beyond, 0))
    norms = norms.masked_fill(is_beyond, HALF_NORM)
    return _side_by_side(torch.cat([points, torch.ones_like(norms), norms], 1), length, width)


def pack_coefficients(V: Array, precision: str, length: int, n_targets: int) -> Array:
    """A row for each target, from a V of at most 2 in size."""
    if precision == "float32" and n_targets > 1:
        return _side_by_side(V.T * SPLIT_SCALE, n_targets, length)
    margins = 0, length - len(V), 0, n_targets - V.shape[1]
    return pad(V.to(getattr(torch, precision)).T, margins).contiguous()

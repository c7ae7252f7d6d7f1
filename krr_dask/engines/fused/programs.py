"""The GPU's programs. Each makes tiles of one term in registers, and sums or stores them.

A, X and V are as `packing` leaves them, and the type of A says how distances are taken. The other
arguments in capitals are arrays, or constants for which the program is compiled.
"""

import triton
import triton.language as tl

from krr_dask.engines.fused import packing

IS_INTERPRETED = not isinstance(tl.sum, triton.JITFunction)  # TRITON_INTERPRET=1 was set
SPLIT_SCALE = tl.constexpr(packing.SPLIT_SCALE)
# At this squared distance every shape is 0, and its polynomial is still finite.
HORIZON = tl.constexpr(2.0**22)
MIN_PEAK = tl.constexpr(2.0**-90)  # so that its scale stays within float32


@triton.jit
def _split_dot(
    a_high: tl.tensor, a_low: tl.tensor, b_high: tl.tensor, b_low: tl.tensor
) -> tl.tensor:
    """(high + low) @ (high + low), less low @ low, which float32 can't see. Small parts first."""
    total = tl.dot(a_low, b_high)
    total = tl.dot(a_high, b_low, total)
    return tl.dot(a_high, b_high, total)


@triton.jit
def _dot_at(a_at: tl.tensor, x_at: tl.tensor, WIDTH: tl.constexpr) -> tl.tensor:
    return _split_dot(tl.load(a_at), tl.load(a_at + WIDTH), tl.load(x_at), tl.load(x_at + WIDTH))


@triton.jit
def _by_expansion(
    A: tl.tensor,
    X: tl.tensor,
    WIDTH: tl.constexpr,
    DEPTH: tl.constexpr,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> tl.tensor:
    """−‖a − x‖², from the tensor cores."""
    coordinates = tl.arange(0, DEPTH)
    a_at = A + tl.arange(0, ROWS)[:, None] * (2 * WIDTH) + coordinates[None, :]
    x_at = X + tl.arange(0, COLUMNS)[None, :] * (2 * WIDTH) + coordinates[:, None]
    if WIDTH == DEPTH:
        total = _dot_at(a_at, x_at, WIDTH)
    else:
        total = tl.zeros((ROWS, COLUMNS), tl.float32)
        for first in range(0, WIDTH, DEPTH):
            # Tensor cores truncate as they add, so a long sum is kept outside them.
            total += _dot_at(a_at + first, x_at + first, WIDTH)
    return total


@triton.jit
def _some_differences(
    A: tl.tensor,
    X: tl.tensor,
    a_length: tl.tensor,
    x_length: tl.tensor,
    DEPTH: tl.constexpr,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
    NORM: tl.constexpr,
) -> tl.tensor:
    # Threads are dealt along the last axis. With the rows there, no sum crosses threads.
    total = tl.zeros((COLUMNS, ROWS), A.dtype.element_ty)
    for k in tl.static_range(DEPTH):
        a = tl.load(A + k * a_length + tl.arange(0, ROWS)[None, :])
        x = tl.load(X + k * x_length + tl.arange(0, COLUMNS))
        gap = a - x[:, None]
        if NORM == 1:
            total -= tl.abs(gap)
        else:
            total -= gap * gap
    return total


@triton.jit
def _by_differences(
    A: tl.tensor,
    X: tl.tensor,
    a_length: tl.tensor,
    x_length: tl.tensor,
    WIDTH: tl.constexpr,
    DEPTH: tl.constexpr,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
    NORM: tl.constexpr,
) -> tl.tensor:
    """−Σ |a − x|^NORM, in the type of the rows."""
    if WIDTH == DEPTH:
        total = _some_differences(A, X, a_length, x_length, DEPTH, ROWS, COLUMNS, NORM)
    else:
        total = tl.zeros((COLUMNS, ROWS), A.dtype.element_ty)
        for first in range(0, WIDTH, DEPTH):
            a_at = A + first * a_length
            x_at = X + first * x_length
            # Each addition to a large sum rounds, so a turn's terms are added up first.
            total += _some_differences(a_at, x_at, a_length, x_length, DEPTH, ROWS, COLUMNS, NORM)
    return tl.trans(total)


@triton.jit
def _entries(
    A: tl.tensor,
    X: tl.tensor,
    row: tl.tensor,
    column: tl.tensor,
    a_length: tl.tensor,
    x_length: tl.tensor,
    WIDTH: tl.constexpr,
    DEPTH: tl.constexpr,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
    NORM: tl.constexpr,
    TAKES_ROOT: tl.constexpr,
    C1: tl.constexpr,
    C2: tl.constexpr,
    IS_DOUBLE: tl.constexpr,
) -> tl.tensor:
    """The tile of (1 + c₁u + c₂u²)·2⁻ᵘ that starts at this row and column."""
    if A.dtype.element_ty == tl.float16:
        a_at = A + row * (2 * WIDTH)
        x_at = X + column * (2 * WIDTH)
        exponent = _by_expansion(a_at, x_at, WIDTH, DEPTH, ROWS, COLUMNS)
    else:
        exponent = _by_differences(
            A + row, X + column, a_length, x_length, WIDTH, DEPTH, ROWS, COLUMNS, NORM
        )
        if not IS_DOUBLE:
            exponent = exponent.to(tl.float32)
        if C1 != 0:
            exponent = tl.maximum(exponent, -HORIZON)
    if TAKES_ROOT:
        exponent = -tl.sqrt(tl.abs(exponent))
    entries = tl.exp2(exponent)
    if C1 != 0:
        entries *= 1.0 + exponent * (C2 * exponent - C1)
    return entries


@triton.jit
def _times_targets(
    entries: tl.tensor,
    V: tl.tensor,
    length: tl.tensor,
    COLUMNS: tl.constexpr,
    TARGETS: tl.constexpr,
) -> tl.tensor:
    """A tile times its columns' coefficients. V has a row of this length for each target."""
    columns = tl.arange(0, COLUMNS)
    targets = tl.arange(0, TARGETS)
    if TARGETS == 1:
        sums = tl.sum(entries * tl.load(V + columns)[None, :], 1, keep_dims=True)
    elif V.dtype.element_ty == tl.float64:
        coefficients = tl.load(V + targets[None, :] * length + columns[:, None])
        sums = tl.dot(entries, coefficients, input_precision="ieee")
    else:
        v_at = V + targets[None, :] * length + columns[:, None]
        # float16 has little range, so each row is scaled by its own largest entry.
        peaks = tl.maximum(tl.max(entries, 1, keep_dims=True), MIN_PEAK)
        scaled = entries * (SPLIT_SCALE / peaks)
        high = scaled.to(tl.float16)
        low = (scaled - high.to(tl.float32)).to(tl.float16)
        v_low = tl.load(v_at + tl.multiple_of(length // 2, 16))
        sums = _split_dot(high, low, tl.load(v_at), v_low)
        sums *= peaks / (SPLIT_SCALE * SPLIT_SCALE)
    return sums


@triton.jit(do_not_specialize=["n_rows", "n_targets"])
def product(
    A: tl.tensor,
    X: tl.tensor,
    V: tl.tensor,
    OUT: tl.tensor,
    a_length: tl.tensor,
    x_length: tl.tensor,
    v_length: tl.tensor,
    n_rows: tl.tensor,
    n_targets: tl.tensor,
    span: tl.tensor,
    WIDTH: tl.constexpr,
    DEPTH: tl.constexpr,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
    NORM: tl.constexpr,
    TAKES_ROOT: tl.constexpr,
    C1: tl.constexpr,
    C2: tl.constexpr,
    IS_DOUBLE: tl.constexpr,
    TARGETS: tl.constexpr,
) -> None:
    """OUT[part] = K(A, the part's `span` rows of X) @ V. The grid is rows × parts × targets."""
    row = tl.program_id(0) * ROWS
    part = tl.program_id(1)
    target = tl.program_id(2).to(tl.int64) * TARGETS
    total = tl.zeros((ROWS, TARGETS), tl.float64)
    for first in range(0, span, COLUMNS):
        column = part * span + first
        entries = _entries(
            A, X, row, column, a_length, x_length,
            WIDTH, DEPTH, ROWS, COLUMNS, NORM, TAKES_ROOT, C1, C2, IS_DOUBLE,
        )  # fmt: skip
        v_at = V + target * v_length + column
        total += _times_targets(entries, v_at, v_length, COLUMNS, TARGETS).to(tl.float64)
    rows = row + tl.arange(0, ROWS)[:, None]
    targets = target + tl.arange(0, TARGETS)[None, :]
    places = (part.to(tl.int64) * n_rows + rows) * n_targets + targets
    tl.store(OUT + places, total, (rows < n_rows) & (targets < n_targets))


@triton.jit(do_not_specialize=["n_rows", "n_columns", "out_length"])
def matrix(
    A: tl.tensor,
    X: tl.tensor,
    PLACES: tl.tensor,
    OUT: tl.tensor,
    a_length: tl.tensor,
    x_length: tl.tensor,
    out_length: tl.tensor,
    n_rows: tl.tensor,
    n_columns: tl.tensor,
    WIDTH: tl.constexpr,
    DEPTH: tl.constexpr,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
    NORM: tl.constexpr,
    TAKES_ROOT: tl.constexpr,
    C1: tl.constexpr,
    C2: tl.constexpr,
    IS_DOUBLE: tl.constexpr,
) -> None:
    """OUT[PLACES] = K(A, X). The grid lists the tiles, as its other axes are short."""
    n_across = (n_columns + COLUMNS - 1) // COLUMNS
    row = tl.program_id(0) // n_across * ROWS
    column = tl.program_id(0) % n_across * COLUMNS
    entries = _entries(
        A, X, row, column, a_length, x_length,
        WIDTH, DEPTH, ROWS, COLUMNS, NORM, TAKES_ROOT, C1, C2, IS_DOUBLE,
    )  # fmt: skip
    rows = row + tl.arange(0, ROWS)[:, None]
    columns = column + tl.arange(0, COLUMNS)[None, :]
    out_at = OUT + tl.load(PLACES + rows, rows < n_rows) * out_length + columns
    tl.store(out_at, entries, (rows < n_rows) & (columns < n_columns))

"""The register-blocked pieces of a leaf's solve, in float32.

A leaf's matrix is kept by rows, each up to the end of the `BLOCK` that holds its diagonal entry.
"""

from llvmlite import ir

from krr_dask.engines.micro_kernels import HALVINGS, kernel_values
from krr_dask.engines.simd import Emitter, Value, micro_kernel
from krr_dask.internals.numba import cgutils

BLOCK = 32  # entries of a row that are made together
BAND = 4  # rows that share each load of a vector
HORIZON = 16.0  # the cap on u, beyond which a factorization would meet subnormal numbers


def _fields(e: Emitter, values: Value) -> list[Value]:
    return [e.ir.extract_value(values, k) for k in range(len(values.type))]


@micro_kernel
def kernel_row(
    e: Emitter, points: Value, x: Value, out: Value, span: Value, formula: Value
) -> None:
    """out[first:] = the kernel between x and the first columns of `points`.

    `span` is (first, the number of blocks), and `formula` is as `LeafTerm` gives it.
    """
    (first, n_blocks), (is_l1, takes_root, c1, c2) = _fields(e, span), _fields(e, formula)
    scalar, offsets = e.vector.element, range(0, BLOCK, e.lanes)
    in_halvings = (e.ir.fmul(c, c.type(HALVINGS**k)) for c, k in ((c1, -1), (c2, -2)))
    constants = cgutils.pack_array(
        e.ir, [scalar(HORIZON * HALVINGS), *(e.ir.fptrunc(c, scalar) for c in in_halvings)]
    )
    is_plain = e.ir.fcmp_ordered("==", c1, c1.type(0))

    def emit(l1: bool, root: bool, polynomial: bool) -> None:
        with cgutils.for_range(e.ir, n_blocks) as block:
            slots = [cgutils.alloca_once_value(e.ir, e.constant(0)) for _ in offsets]
            with cgutils.for_range(e.ir, e.length(points)) as axis:
                own = e.broadcast(x, axis.index)
                for slot, offset in zip(slots, offsets, strict=True):
                    at = (axis.index, e.length(points, 1)), (block.index, BLOCK), offset
                    gap, total = e.ir.fsub(own, e.load(points, *at)), e.ir.load(slot)
                    total = e.ir.fadd(total, e.call("fabs", gap)) if l1 else e.fma(gap, gap, total)
                    e.ir.store(total, slot)
            unit = e.constant(HALVINGS**2 if root else HALVINGS)
            sums = [e.ir.fmul(e.ir.load(slot), unit) for slot in slots]
            values = kernel_values(e, sums, constants, root, polynomial)
            for value, offset in zip(values, offsets, strict=True):
                e.store(value, out, first, (block.index, BLOCK), offset)

    both, lacks = e.ir.and_, e.ir.not_
    for is_chosen, flags in (
        (is_l1, (True, False, False)),
        (both(lacks(is_l1), lacks(takes_root)), (False, False, False)),
        (both(takes_root, is_plain), (False, True, False)),
        (both(takes_root, lacks(is_plain)), (False, True, True)),
    ):
        with e.ir.if_then(is_chosen):
            emit(*flags)


def _sum_of_lanes(e: Emitter, vector: Value) -> Value:
    lane, count = ir.IntType(32), e.lanes
    while count := count // 2:
        turned = ir.VectorType(lane, e.lanes)([(k + count) % e.lanes for k in range(e.lanes)])
        vector = e.ir.fadd(vector, e.ir.shuffle_vector(vector, vector, turned))
    return e.ir.extract_element(vector, lane(0))


@micro_kernel
def add_band(e: Emitter, matrix: Value, v: Value, out: Value, row: Value, pitch: Value) -> None:
    """Add to `out` what `BAND` rows of a symmetric matrix, and their mirror, give of matrix @ v."""
    step = min(2 * e.lanes, BLOCK)
    offsets, corner = range(0, step, e.lanes), e.ir.and_(row, e.index(-BLOCK))
    slots = [[cgutils.alloca_once_value(e.ir, e.constant(0)) for _ in offsets] for _ in range(BAND)]
    weights = [e.broadcast(v, row, k) for k in range(BAND)]

    def emit(column: Value, is_mirrored: bool) -> None:
        for place, offset in enumerate(offsets):
            own = e.load(v, column, offset)
            mirrored = e.load(out, column, offset) if is_mirrored else None
            for k, weight in enumerate(weights):
                entries = e.load(matrix, (row, pitch), (k, pitch), column, offset)
                slot = slots[k][place]
                e.ir.store(e.fma(entries, own, e.ir.load(slot)), slot)
                if is_mirrored:
                    mirrored = e.fma(entries, weight, mirrored)
            if is_mirrored:
                e.store(mirrored, out, column, offset)

    with cgutils.for_range_slice(e.ir, e.index(0), corner, e.index(step)) as (column, _):
        emit(column, is_mirrored=True)
    for offset in range(0, BLOCK, step):
        emit(e.index(corner, offset), is_mirrored=False)
    for k, own in enumerate(slots):
        total, at = e.ir.load(own[0]), e.ir.gep(out.data, [e.index(row, k)])
        for slot in own[1:]:
            total = e.ir.fadd(total, e.ir.load(slot))
        e.ir.store(e.ir.fadd(e.ir.load(at), _sum_of_lanes(e, total)), at)

"""Importing this counts the process's work by engine and device, on a card as on the stand-ins."""

from collections import Counter
from functools import wraps

import torch
from triton.runtime import KernelInterface

from krr_dask.engines import keops_engine
from krr_dask.engines.fused import check
from krr_dask.engines.numba_engine import NumbaEngine
from krr_dask.engines.torch_engine import TorchEngine

counts = Counter()


def _count(owner, name, describe):
    """After each call of `owner.name`, count `describe(its result, *its arguments)`."""
    function = getattr(owner, name)

    @wraps(function)
    def counted(*arguments, **options):
        result = function(*arguments, **options)
        counts[describe(result, *arguments)] += 1
        return result

    setattr(owner, name, counted)


def _on(tensor, work):
    return work if tensor.is_cuda else "on the CPU"


def _keops_product(_, shape, a, x, V, precision, scheme):
    return _on(a, f"keops {scheme}")


def _count_triton_launches():
    """Triton itself refuses the host's memory, and so does its stand-in."""
    launcher_for = KernelInterface.__getitem__

    def counted_launcher_for(program, grid):
        def launch(*arguments, **options):
            result = launcher_for(program, grid)(*arguments, **options)
            counts[f"triton {program.fn.__name__}"] += 1
            return result

        return launch

    KernelInterface.__getitem__ = counted_launcher_for


def _leave_out_tritons_trial():
    """Its launches would pass for those of a fit that went on to use another engine."""
    try_engine = check.check

    def uncounted(*arguments):
        before = counts.copy()
        try:
            try_engine(*arguments)
        finally:
            counts.subtract(counts - before)

    check.check = uncounted


_count(NumbaEngine, "__init__", lambda *_: "on the CPU")
_count(TorchEngine, "term_product", lambda product, *_: _on(product, "torch product"))
_count(keops_engine, "reduction", _keops_product)
_count(torch.linalg, "cholesky_ex", lambda factor, *_: _on(factor.L, "cholesky"))
_count(torch, "cholesky_inverse", lambda inverse, *_: _on(inverse, "cholesky inverse"))
_count_triton_launches()
_leave_out_tritons_trial()

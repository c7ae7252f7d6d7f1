"""Importing this counts the process's work by engine and device, on a card as on the stand-ins.

The work of a model in parts is also counted by stage, as in "trend: torch matrix".
"""

import sys
from collections import Counter
from functools import wraps

import torch
from triton.runtime import KernelInterface

from krr_dask.engines import keops_engine
from krr_dask.engines.fused import check
from krr_dask.engines.numba_engine import NumbaEngine
from krr_dask.engines.torch_engine import TorchEngine

STAGES = {
    "krr_dask.fitting.budgeted.trend_stage": "trend",
    "krr_dask.fitting.trend.features": "trend",
    "krr_dask.parts.leaf_solving": "leaf solves",
    "krr_dask.solver.loop": "askotch",
    "krr_dask.parts.leaf_forest": "leaf sums",
    "krr_dask.parts.leaves": "term solves",
}
counts = Counter()


def _stage():
    """That of the nearest caller which belongs to one."""
    frame = sys._getframe()
    while frame and frame.f_globals.get("__name__") not in STAGES:
        frame = frame.f_back
    return frame and STAGES[frame.f_globals["__name__"]]


def _add(work, amount=1):
    counts[work] += amount
    if stage := _stage():
        counts[f"{stage}: {work}"] += amount


def _count(owner, name, describe):
    """After each call of `owner.name`, count `describe(its result, *its arguments)`."""
    function = getattr(owner, name)

    @wraps(function)
    def counted(*arguments, **options):
        result = function(*arguments, **options)
        _add(describe(result, *arguments))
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
            _add(f"triton {program.fn.__name__}")
            return result

        return launch

    KernelInterface.__getitem__ = counted_launcher_for


def _count_downloads():
    download = TorchEngine.to_host

    def counted(engine, values):
        if stage := _stage():
            counts[f"{stage}: numbers to the host"] += values.numel()
        return download(engine, values)

    TorchEngine.to_host = counted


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
_count(TorchEngine, "term_matrix", lambda matrix, *_: _on(matrix, "torch matrix"))
_count(keops_engine, "reduction", _keops_product)
_count(torch.linalg, "cholesky_ex", lambda factor, *_: _on(factor.L, "cholesky"))
_count_triton_launches()
_count_downloads()
_leave_out_tritons_trial()

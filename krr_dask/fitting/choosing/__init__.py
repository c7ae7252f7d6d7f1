"""Choosing the kernel and alpha: as they are given, by a search, or by learning them."""

from krr_dask.fitting.choosing.auto import AutoKernel
from krr_dask.fitting.choosing.base import Chosen, FixedKernel, KernelChooser, Occasion
from krr_dask.fitting.choosing.learned import LearnedKernel
from krr_dask.fitting.choosing.raced import RacedKernel
from krr_dask.fitting.choosing.searched import SearchedKernel
from krr_dask.fitting.spec import AUTO, LEARNED, Spec

__all__ = ["Chosen", "KernelChooser", "Occasion", "chooser_for"]


def chooser_for(spec: Spec, are_rows_sparse: bool) -> KernelChooser:
    if spec.search:
        return SearchedKernel(spec)
    if are_rows_sparse and spec.kernel in (AUTO, LEARNED):
        return RacedKernel(spec)
    if spec.kernel == AUTO:
        return AutoKernel(spec)
    return LearnedKernel(spec) if spec.kernel == LEARNED else FixedKernel(spec)

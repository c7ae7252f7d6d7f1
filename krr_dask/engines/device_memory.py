"""A GPU's free memory, whether torch allocates it or an RMM pool does."""

import sys
from collections.abc import Iterator
from typing import Any

import torch


def _rmm_resources() -> Iterator[Any]:
    """RMM's allocator and those that it draws on. dask-cuda imports RMM only to set one up."""
    rmm = sys.modules.get("rmm")
    resource = rmm and rmm.mr.get_current_device_resource()
    while resource is not None:
        yield resource
        resource = getattr(resource, "upstream_mr", None)


def _pool_size() -> int:
    return next((each.pool_size() for each in _rmm_resources() if hasattr(each, "pool_size")), 0)


def _pool_in_use() -> int:
    """All of the pool, unless its owner has RMM count allocations, which slows each of them."""
    for resource in _rmm_resources():
        if hasattr(resource, "get_allocated_bytes"):
            return int(resource.get_allocated_bytes())
        if hasattr(resource, "allocation_counts"):
            return max(0, int(resource.allocation_counts.current_bytes))
    return _pool_size()


def join_pool() -> None:
    """Let torch draw on RMM's pool, if there is one, since that may hold the whole device."""
    if not _pool_size():
        return
    if not torch.cuda.is_initialized() and torch.cuda.get_allocator_backend() == "native":
        from rmm.allocators.torch import rmm_torch_allocator

        torch.cuda.memory.change_current_allocator(rmm_torch_allocator)


def free_bytes() -> int:
    """What torch can surely allocate. The driver counts all of a pool or a cache as used."""
    free = torch.cuda.mem_get_info(0)[0]
    if torch.cuda.get_allocator_backend() == "pluggable":
        return int(free + max(0, _pool_size() - _pool_in_use()))
    return int(free + torch.cuda.memory_reserved(0) - torch.cuda.memory_allocated(0))


def is_exhausted(error: Exception) -> bool:
    """Whether the error says that the device is full. RMM's reaches us as a plain RuntimeError."""
    words = "out of memory", "out_of_memory", "bad_alloc"
    is_typed = isinstance(error, torch.OutOfMemoryError | MemoryError)
    return is_typed or any(word in str(error) for word in words)

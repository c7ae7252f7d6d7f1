"""A stand-in for torch's CUDA build: tensors that hold their values, and say they are on cuda:0.

Like real ones, they refuse to mix with host arrays or to become NumPy arrays. They also refuse to
be pickled, as Dask can't send a CUDA tensor.
"""

import os
from contextlib import nullcontext
from types import SimpleNamespace

import numpy as np
import torch
from torch.overrides import resolve_name

DEVICE = torch.device("cuda:0")
MEMORY = 8 * 2**30
FACTORIES = "empty", "ones", "tensor", "zeros"
PLACE = {"torch.Tensor.device.__get__": DEVICE, "torch.Tensor.is_cuda.__get__": True}
REFUSALS = {
    "numpy": "can't convert cuda:0 device type tensor to numpy",
    "__array__": "can't convert cuda:0 device type tensor to numpy",
    "__reduce_ex__": "a tensor on cuda:0 was pickled",
}
CDIST_THREADS = 256  # that torch.cdist launches for each entry

_convert, _from_dlpack = torch.Tensor.to, torch.from_dlpack


def _is_host_array(value):
    """Scalars may come from the host, and so may arrays with no axes."""
    if isinstance(value, list | tuple):
        return any(map(_is_host_array, value))
    return type(value) in (torch.Tensor, np.ndarray) and value.ndim > 0


class DeviceTensor(torch.Tensor):
    @classmethod
    def __torch_function__(cls, function, types, args=(), kwargs=None):
        name, kwargs = function.__name__, kwargs or {}
        if name == "__get__" and resolve_name(function) in PLACE:
            return PLACE[resolve_name(function)]
        if name == "numpy" and kwargs.get("force"):
            return args[0].detach().cpu().numpy()
        if name in REFUSALS:
            raise TypeError(REFUSALS[name])
        if name == "cdist" and args[0].shape[-1] < CDIST_THREADS // 2:
            raise TypeError("torch.cdist would leave most of an entry's threads idle")
        operands = [*args, *kwargs.values()]
        if name in ("__getitem__", "__setitem__"):
            del operands[1]  # an index may come from the host
        if _is_host_array(operands):
            raise RuntimeError(f"{name} expected all tensors to be on cuda:0, but one is on cpu")
        return super().__torch_function__(function, types, args, kwargs)

    def cpu(self):
        return self.to("cpu")


def _is_device(place):
    if place is None or torch.device(place).type == "cpu":
        return False
    assert torch.device(place) == DEVICE, f"a worker's own GPU is always cuda:0, not {place}"
    return True


def _to(tensor, target, dtype=None, copy=False):
    """`Tensor.to(dtype)` and `Tensor.to(device, dtype)`. A move between devices copies."""
    if isinstance(target, torch.dtype):
        return _convert(tensor, target, copy=copy)
    kind = DeviceTensor if _is_device(target) else torch.Tensor
    if type(tensor) is kind:
        return _convert(tensor, dtype or tensor.dtype, copy=copy)
    values = tensor.as_subclass(torch.Tensor)
    return _convert(values, dtype or values.dtype, copy=True).as_subclass(kind)


def _on_either_device(factory):
    def make(*arguments, device=None, **options):
        if _is_device(device):
            return factory(*arguments, **options).as_subclass(DeviceTensor)
        return factory(*arguments, device=device, **options)

    return make


def _share(array):
    """CuPy's arrays are on the device already."""
    tensor = _from_dlpack(array)
    is_on_device = hasattr(array, "__cuda_array_interface__")
    return tensor.as_subclass(DeviceTensor) if is_on_device else tensor


def _visible_devices():
    return os.environ["CUDA_VISIBLE_DEVICES"].split(",")


def _properties(number):
    uuid = "GPU-" + _visible_devices()[number]
    return SimpleNamespace(name="stand-in", uuid=uuid, major=8, minor=0)


class Stream:
    """All work is done by the time that its call returns, so there is nothing to wait for."""

    def __init__(self, priority=0):
        self.priority = priority

    def synchronize(self):
        pass


def install():
    torch.Tensor.to, torch.from_dlpack = _to, _share
    for name in FACTORIES:
        setattr(torch, name, _on_either_device(getattr(torch, name)))
    torch.version.cuda = "13.0"
    torch.cuda.is_available = lambda: True
    torch.cuda.device_count = lambda: len(_visible_devices())
    torch.cuda.get_device_properties = _properties
    torch.cuda.Stream = torch.cuda.current_stream = Stream
    torch.cuda.stream = nullcontext
    torch.cuda.synchronize = Stream().synchronize
    torch.cuda.get_allocator_backend = lambda: "native"
    torch.cuda.mem_get_info = lambda _: (MEMORY, MEMORY)
    torch.cuda.memory_reserved = torch.cuda.memory_allocated = lambda _: 0

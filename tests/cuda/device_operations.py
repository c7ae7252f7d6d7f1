"""Seeing each of torch's operations on the GPU, or making it fail as on a card that is too old."""

import torch
from torch.overrides import TorchFunctionMode


class AfterEachOperation(TorchFunctionMode):
    """Calls `action` whenever this thread has made a tensor on the GPU."""

    def __init__(self, action):
        super().__init__()
        self.action = action

    def __torch_function__(self, function, types, args=(), kwargs=None):
        result = function(*args, **kwargs or {})
        if torch.is_tensor(result) and result.is_cuda:
            self.action()
        return result


def find_no_kernel_image():
    raise RuntimeError(
        "CUDA error: no kernel image is available for execution on the device\n"
        "For debugging consider passing CUDA_LAUNCH_BLOCKING=1"
    )

"""A worker that imports this finds that torch has no code for the machine's last GPU."""

import os

from device_operations import AfterEachOperation, find_no_kernel_image

visible = os.environ["CUDA_VISIBLE_DEVICES"].split(",")  # its own comes first
if visible[0] == max(visible):
    AfterEachOperation(find_no_kernel_image).__enter__()

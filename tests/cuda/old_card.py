"""As `stand_ins`, but torch has no code for the second GPU."""

import os

import device_tensors
import stand_ins  # noqa: F401

device_tensors.card.is_supported = not os.environ["CUDA_VISIBLE_DEVICES"].startswith("1")

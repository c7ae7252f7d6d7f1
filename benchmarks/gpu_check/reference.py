"""An RBF model's values in float64, on the GPU, and without any of the package's code."""

import numpy as np
import torch

DEVICE = "cuda:0"
TILE_ENTRIES = 2**27


def rbf_product(A: np.ndarray, X: np.ndarray, w: np.ndarray, bandwidth: float) -> np.ndarray:
    """K(A, X) @ w. The rows must lie within some bandwidths of the origin."""
    a = np.asarray(A, np.float64) / bandwidth
    x = np.asarray(X, np.float64) / bandwidth
    # With two more columns, one matrix product gives −‖a − x‖²/2.
    left = np.column_stack([a, (a * a).sum(1) / -2, np.ones(len(a))])
    right = np.column_stack([x, np.ones(len(x)), (x * x).sum(1) / -2])
    left, right, weights = (torch.tensor(each, device=DEVICE) for each in (left, right, w))
    tiles = left.split(max(1, TILE_ENTRIES // len(x)))
    sums = [(rows @ right.T).exp_() @ weights for rows in tiles]
    return torch.cat(sums).cpu().numpy()

"""The 23 tasks of the ASkotch paper (arXiv 2407.10070), with the settings of its appendix."""

import math
from typing import Any


def _task(kernel: str, bandwidth: Any, alpha: float, *, classify: bool = False) -> dict[str, Any]:
    return {"kernel": kernel, "bandwidth": bandwidth, "alpha_per_row": alpha, "classify": classify}


# Each molecule's number of features p; its bandwidth is √p.
_MOLECULES = {
    "aspirin": 210,
    "benzene": 66,
    "ethanol": 36,
    "malonaldehyde": 36,
    "naphthalene": 153,
    "salicylic": 120,
    "toluene": 105,
    "uracil": 66,
}
_IMAGES = "cifar10", "fashion_mnist", "mnist", "svhn"

PRESETS = {
    **{name: _task("matern52", math.sqrt(p), 1e-9) for name, p in _MOLECULES.items()},
    **{name: _task("laplacian", 20.0, 1e-6, classify=True) for name in _IMAGES},
    "acsincome": _task("rbf", "median", 1e-6),
    "click_prediction": _task("rbf", "median", 1e-6, classify=True),
    "comet_mc": _task("rbf", "median", 1e-6, classify=True),
    "covtype_binary": _task("rbf", 0.1, 3.8e-7, classify=True),
    "higgs": _task("rbf", 3.8, 3e-8, classify=True),
    "miniboone": _task("rbf", 5.0, 1e-7, classify=True),
    "qm9": _task("laplacian", 5120.0, 1e-8),
    "susy": _task("rbf", 3.0, 1e-6, classify=True),
    "taxi": _task("rbf", 1.0, 2e-7),
    "yearpredictionmsd": _task("rbf", 7.0, 2e-6),
    "yolanda": _task("rbf", "median", 1e-6),
}

"""The parts, and what runs in the process of each.

python -m benchmarks.gpu_check.parts PART FOLDER RUN
"""

import faulthandler
import importlib
import json
import signal
import sys
from pathlib import Path
from typing import NamedTuple

from benchmarks.gpu_check.results import Recorder


class Part(NamedTuple):
    """A function that takes a `Recorder`, and the seconds that it may take."""

    module: str
    function: str
    card_seconds: float
    stand_in_seconds: float
    runs_pytest: bool = False  # which sets up the GPU for itself


# On a card the limits add up to under eight minutes.
PARTS = {
    "doctor": Part("doctor", "examine", 50, 300),
    "kernels": Part("suites", "run_marked_tests", 45, 600, runs_pytest=True),
    "tests": Part("suites", "run_cuda_tests", 120, 1200, runs_pytest=True),
    "race": Part("products", "race", 45, 300),
    "fits": Part("fits", "fit_all", 95, 600),
    "plain": Part("plain_fits", "fit_on_both", 65, 600),
    "sweep": Part("products", "sweep", 25, 300),
    "profile": Part("step", "profile_a_step", 15, 300),
}


def main(name: str, folder: str, run: str) -> None:
    faulthandler.enable()
    faulthandler.register(signal.SIGTERM, chain=True)  # the log then says where it overran
    part = PARTS[name]
    if not part.runs_pytest:
        importlib.import_module("which_gpu").set_up()
    module = importlib.import_module(f"benchmarks.gpu_check.{part.module}")
    getattr(module, part.function)(Recorder(Path(folder), name, json.loads(run)))


if __name__ == "__main__":
    main(*sys.argv[1:])

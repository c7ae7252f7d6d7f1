"""Compile every program of the Triton engine for an A100 and an H100, and fail on a spill.

`make spills` runs this, and needs no GPU. The engine makes its real calls, and Triton compiles for
their very arguments. Only the driver is a stub, and nothing is launched.
"""

import itertools
import os
import re
import subprocess
import tempfile
from types import SimpleNamespace

os.environ.pop("TRITON_INTERPRET", None)

import numpy as np
import triton
from triton.backends.compiler import GPUTarget

from krr_dask.engines.fused import programs
from krr_dask.engines.triton_engine import TritonEngine
from krr_dask.kernels import SHAPES, Term

# For each capability, the least shared memory that a card gives a program, in bytes.
CARDS = {80: 99 * 1024, 90: 227 * 1024}
DISTANCES = 0, 50, 5000  # from the centre, one for each form
TARGETS = 1, 16, 32
# Every shape with the taxi data's features. Then the costliest ones where the loops change: with
# the most that one turn takes, and with many turns.
CASES = [
    *itertools.product(SHAPES, [9]),
    *itertools.product(["laplacian", "matern52"], [12, 784]),
    ("matern52", 24),
]
ROW = "{:<6}{:<10}{:>9}  {:<8}{:<9}{:<10}{:>8}{:>10}{:>8}{:>8}".format


class Compiler:
    """Stands where a program does, and compiles it when it is launched."""

    def __init__(self, program, compiled):
        self.program, self.compiled = program, compiled

    def __getitem__(self, grid):
        def launch(*arguments, **constants):
            binary = self.program.warmup(*arguments, grid=grid, **constants)
            rows = str(arguments[0].dtype).removeprefix("torch.")
            precision = "float64" if constants["IS_DOUBLE"] else "float32"
            self.compiled[binary] = binary.name, rows, precision, constants.get("TARGETS", "")

        return launch


def stub_driver(capability):
    return SimpleNamespace(
        get_current_device=lambda: capability,
        get_current_stream=lambda _: 0,
        get_current_target=lambda: GPUTarget("cuda", capability, 32),
    )


def registers_and_stack(binary):
    """What does not fit in the registers goes to the stack."""
    with tempfile.NamedTemporaryFile() as file:
        file.write(binary.asm["cubin"])
        file.flush()
        command = [triton.knobs.nvidia.cuobjdump.path, "-res-usage", file.name]
        usage = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    return map(int, re.search(r"REG:(\d+) STACK:(\d+)", usage).groups())


def make_every_call(name, n_features):
    engine, term = TritonEngine(1, "cpu"), Term.identity(SHAPES[name], n_features)
    rows = engine.asarray(np.outer(DISTANCES, np.eye(n_features)[0]))
    for precision in "float32", "float64":
        engine.term_matrix(term, rows, rows, precision)
        for n_targets in TARGETS:
            engine.term_product(term, rows, rows, engine.zeros((len(rows), n_targets)), precision)


def main():
    compiled, failures = {}, []
    programs.product = Compiler(programs.product, compiled)
    programs.matrix = Compiler(programs.matrix, compiled)
    names = "card shape features program rows precision targets registers spilled shared"
    print(ROW(*names.split()))
    for capability, (name, n_features) in itertools.product(CARDS, CASES):
        triton.runtime.driver.set_active(stub_driver(capability))
        compiled.clear()
        make_every_call(name, n_features)
        assert len(compiled) >= 2 * (1 + len(TARGETS))
        for binary, call in compiled.items():
            registers, spilled = registers_and_stack(binary)
            shared = binary.metadata.shared
            line = ROW(f"sm_{capability}", name, n_features, *call, registers, spilled, shared)
            print(line, flush=True)
            if spilled or shared > CARDS[capability]:
                failures.append(line)
    if failures:
        raise SystemExit("\n".join(["These spill, or take too much shared memory:", *failures]))


if __name__ == "__main__":
    main()

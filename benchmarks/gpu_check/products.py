"""Timing the product of a solver's step, many rows against one block: the race and the sweep."""

import itertools
from functools import cache
from typing import NamedTuple

import numpy as np
from triton.runtime import OutOfResources

from benchmarks.gpu_check.results import Line, Recorder
from benchmarks.gpu_check.sizes import SIZES
from benchmarks.harness import timed
from gpus import products_on
from krr_dask.engines import DEVICE, Engine, make_engine
from krr_dask.engines.fused.tiles import FOR_ONE_TARGET, MIN_DOT, Form, Tile, width_and_depth
from krr_dask.engines.threads import available_cores
from krr_dask.engines.triton_engine import TritonEngine
from krr_dask.kernels import SHAPES, PreparedKernel
from oracle import kernel_matrix

TOLERANCE = 2e-5  # of ‖found − float64‖ / ‖float64‖
CHECKED_ROWS = 48
LONG_ENOUGH_SECONDS = 0.15  # a quicker product may be one that has too few rows to fill the card
REACH = 3**0.5  # of uniform features with a variance of 1
FLIGHTS_BANDWIDTHS = {"rbf": 1.0, "matern52": 3.0, "laplacian": 9.0}  # for their nine features


class Case(NamedTuple):
    """A kernel, on rows that lie as many bandwidths apart as the flights do under that kernel."""

    kernel: str
    features: int

    @property
    def bandwidth(self) -> float:
        growth = (self.features / 9) ** (1 / SHAPES[self.kernel].norm)
        return FLIGHTS_BANDWIDTHS[self.kernel] * growth

    @property
    def max_rows(self) -> int:
        return max(SIZES.first_rows, SIZES.max_coordinates // max(self.features, MIN_DOT))

    def prepared(self) -> PreparedKernel:
        centre = np.zeros(self.features)
        return PreparedKernel.around(
            self.kernel, self.bandwidth, centre, centre - REACH, centre + REACH
        )


RACED = [Case(kernel, d) for kernel in FLIGHTS_BANDWIDTHS for d in (9, 100, 784)]
ENGINES = "triton", "keops", "torch"
SWEPT = {
    Case("rbf", 9): Form.EXPANSION,
    Case("laplacian", 9): Form.DIFFERENCES,
    Case("matern52", 9): Form.EXPANSION,
    Case("rbf", 100): Form.EXPANSION,
    Case("rbf", 784): Form.EXPANSION,
}


@cache
def _uniform(n_rows: int, n_columns: int, seed: int) -> np.ndarray:
    return (2 * np.random.default_rng(seed).random((n_rows, n_columns), "float32") - 1) * REACH


def _inputs(case: Case, n_rows: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    rows = _uniform(case.max_rows, case.features, seed=0)[:n_rows]
    block = _uniform(SIZES.block_rows, case.features, seed=1)
    return rows, block, _uniform(SIZES.block_rows, 1, seed=2).astype(np.float64)


@cache
def _in_float64(case: Case, n_rows: int) -> tuple[np.ndarray, np.ndarray]:
    """Some rows from the first to the last, and their part of the product."""
    rows, block, V = _inputs(case, n_rows)
    checked = np.linspace(0, n_rows - 1, CHECKED_ROWS).astype(int)
    return checked, kernel_matrix(rows[checked], block, case.kernel, case.bandwidth) @ V


class Product:
    """A float32 product whose inputs are on the device, and that has been computed once."""

    def __init__(self, engine: Engine, case: Case, n_rows: int) -> None:
        self.engine = engine
        self.case = case
        self.kernel = case.prepared()
        self.rows, self.block, self.V = map(engine.asarray, _inputs(case, n_rows))
        engine.keep(self.rows)
        self.compute()  # compiles, and packs the rows

    def compute(self) -> None:
        self.result = self.engine.product(self.kernel, self.rows, self.block, self.V, "float32")
        self.engine.to_host(self.result[:1])  # waits for the device

    def seconds(self) -> float:
        return timed(self.compute)[0]

    def measure(self, figures: Line) -> None:
        with products_on(self.engine.name):
            seconds = [self.seconds() for _ in range(SIZES.repeats)]
        entries = len(self.rows) * len(self.block)
        figures["rows"] = len(self.rows)
        figures["columns"] = len(self.block)
        figures["seconds"] = seconds
        figures["entries_per_second"] = entries / float(np.median(seconds))

        found = self.engine.to_host(self.result)
        checked, expected = _in_float64(self.case, len(self.rows))
        error = float(np.linalg.norm(found[checked] - expected) / np.linalg.norm(expected))
        figures["product_error"] = error
        assert np.isfinite(found).all(), "the product is not finite"
        assert error <= TOLERANCE, f"the product is {error:.3g} from float64"


def _long_enough(engine: Engine, case: Case) -> Product:
    """The slowest engine can be a thousand times as slow as the quickest, so each gets its size."""
    product = Product(engine, case, SIZES.first_rows)
    while len(product.rows) < case.max_rows and product.seconds() < LONG_ENOUGH_SECONDS:
        product = Product(engine, case, min(4 * len(product.rows), case.max_rows))
    return product


def _engine(name: str, case: Case) -> Engine:
    if name == "triton":  # without its trial against float64, which compiles many more programs
        return TritonEngine(available_cores(), DEVICE)
    return make_engine(name, SHAPES[case.kernel], case.features, available_cores())


def race(recorder: Recorder) -> None:
    for case, name in itertools.product(RACED, ENGINES):
        title = f"{case.kernel}, {case.features} features, {name}"
        with recorder.case(title, **case._asdict(), engine=name) as figures:
            _long_enough(_engine(name, case), case).measure(figures)


def tiles_around(usual: Tile, form: Form, n_features: int) -> list[Tile]:
    """The usual tile, and then those that are one step from it and make another program."""
    changes = [
        {},
        {"rows": usual.rows * 2},
        {"rows": usual.rows // 2},
        {"columns": usual.columns * 2},
        {"columns": usual.columns // 2},
        {"warps": usual.warps * 2},
        {"warps": usual.warps // 2},
        {"rows": usual.rows * 2, "warps": usual.warps * 2},
        {"rows": usual.rows // 2, "warps": usual.warps // 2},
        {"stages": usual.stages + 1},
        {"stages": usual.stages - 1},
        {"depth": usual.depth * 2},
        {"depth": usual.depth // 2},
    ]
    by_program: dict[object, Tile] = {}
    for change in changes:
        tile = usual._replace(**change)
        if min(tile.rows, tile.columns) < MIN_DOT or min(tile.warps, tile.stages, tile.depth) < 1:
            continue
        program = tile._replace(depth=0), width_and_depth(form, tile, n_features)
        by_program.setdefault(program, tile)
    return list(by_program.values())


def sweep(recorder: Recorder) -> None:
    jobs = [
        (case, tile)
        for case, form in SWEPT.items()
        for tile in tiles_around(FOR_ONE_TARGET[form], form, case.features)[: SIZES.n_tiles]
    ]
    for case, tile in jobs:
        is_usual = tile == FOR_ONE_TARGET[SWEPT[case]]
        title = f"{case.kernel}, {case.features} features, {tile}"
        given = {**case._asdict(), "tile": tile._asdict(), "is_usual": is_usual}
        with recorder.case(title, **given) as figures:
            try:
                product = Product(TritonEngine(1, DEVICE, tile), case, case.max_rows)
            except OutOfResources:
                if is_usual:
                    raise
                figures["is_too_large"] = True
            else:
                product.measure(figures)

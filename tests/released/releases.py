"""What each release stored. The writer makes these files, and the tests open them.

They pin what stored files give, and what exact fits with a given kernel give, but not what a new
learned or budgeted fit finds.
"""

import json
import shutil
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import released_rows
from released_files import FIXTURES, copied, unpickled
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import krr_dask
from krr_dask import KRR, KRRCV, ASkotch, KRRClassifier, load
from krr_dask.tables import ReadOptions

TIGHT = {"tol": 1e-9, "random_state": 0}
SHAPES = ["rbf", "laplacian", "matern12", "matern32", "matern52"]
# Shares of the largest prediction. Corrections and learned maps are worked out in float32.
FLOAT64, FLOAT32 = 1e-11, 1e-4


@dataclass(frozen=True)
class Fit:
    """An estimator and its rows: a name in `released_rows`, or one of the release's datasets."""

    rows: str
    estimator: Callable | None = None
    options: dict = field(default_factory=dict)  # for `fit`


@dataclass(frozen=True, kw_only=True)
class Model(Fit):
    """A fit that was saved, and pickled."""

    version: int  # of the format
    flags: str | None = None  # with which the command fitted it, in place of an estimator
    # Endings. One with "loaded" was dumped after `load`, and one with "calibrated" after
    # uncertainty was asked for.
    pickles: tuple = ("pickle",)
    rounding: float = FLOAT64
    is_exact: bool = False  # a new fit with its parameters must give the same
    has_features: bool = False  # `features_` is pinned too
    patches: dict = field(default_factory=dict)  # of private names, which keep its files small


@dataclass(frozen=True, kw_only=True)
class Checkpoint(Fit):
    """A fit whose budget ended long before it converged."""

    # "steps" of one solve, or of one for each of the "targets". The second release's "subsets".
    # A "budgeted" fit that finished, or one that was "killed" before its cells.
    kind: str = "steps"
    finishes_within: float = 1e-6  # of the solution's predictions
    dies_in: str | None = None  # the private function at which the writer ends it
    patches: dict = field(default_factory=dict)


@dataclass(frozen=True)
class Job:
    """A job that ran once with each of the `settings` in place of the word MODEL.

    If there are three, the second was rolled back, and the third is current.
    """

    text: str
    settings: tuple
    inputs: tuple
    rows: str  # the dataset that has its models' features
    rounding: float = 1e-6  # of their predictions


@dataclass(frozen=True, eq=False, kw_only=True)
class Release:
    commit: str
    table: str  # that its datasets were ingested from
    new_table: str  # that its commands' models predicted
    datasets: dict  # the flags of each
    asks_new_rows: bool = False  # of a dataset's models, because a code can't be shifted a little
    models: dict
    saved_again: tuple  # saving is slow, so each kind is saved from one form
    warm_starts: tuple = ()
    exact_fits: dict = field(default_factory=dict)
    unfitted: Fit
    objects: dict  # whatever else was pickled
    picklers: tuple  # of those
    checkpoints: dict
    inputs: tuple  # that the lines read, beside the tables
    lines: tuple
    result_rounding: float
    exact_jobs: dict = field(default_factory=dict)
    job: Job
    # Gives the records that an earlier form of the writer made the shape that it gives them now.
    upgrade: Callable = dict

    def __str__(self):
        return self.commit

    @property
    def folder(self):
        return FIXTURES / self.commit

    def recorded(self, name):
        return records_of(self)[name]

    def copied(self, name, folder):
        return copied(self.folder / name, folder)

    def unpickled(self, name):
        return unpickled(self.folder / "pickles", name)

    def sources(self):
        """Every form of every model, as NAME.ENDING."""
        return [
            f"{name}.{ending}"
            for name, model in self.models.items()
            for ending in ("zarr", *model.pickles)
        ]

    def opened(self, source, folder):
        """The estimator in a saved model or a pickle, and the name that it is recorded under."""
        name, _, ending = source.partition(".")
        if ending == "zarr":
            return load(self.copied(f"models/{source}", folder)), name
        return self.unpickled(source), name

    def problem(self, rows):
        """The arguments of `fit`, and rows to predict."""
        if rows not in self.datasets:
            return released_rows.problem(rows)
        dataset = self.recorded("datasets")[rows]
        X = pd.DataFrame(dataset["X"], columns=dataset["feature_names"])
        y = np.array(dataset["y"])
        if dataset["classes"]:
            y = np.take(dataset["classes"], y)
        if self.asks_new_rows:
            return (X, y), pd.DataFrame(dataset["new X"], columns=X.columns)
        return (X, y), X[:8] + 0.125

    def lay_out_inputs(self, folder):
        """What the `lines` and the `exact_jobs` read."""
        for table in (self.folder / "tables").iterdir():
            copied(table, folder)
        for name in self.inputs:
            self.copied(name, folder)
        # It was fitted without --keep-missing and --keep-unseen.
        shutil.copytree(FIXTURES / "67a805d/models/command.zarr", folder / "strict.zarr")

    def lay_out_job(self, folder):
        folder = self.copied("job", folder)
        for name in self.job.inputs:
            if not (folder / Path(name).name).exists():
                self.copied(name, folder)
        return folder


@cache
def records_of(release):
    paths = release.folder.glob("*.json")
    return release.upgrade({path.stem: json.loads(path.read_bytes()) for path in paths})


def summed_kernel():
    Kernel = krr_dask.Kernel
    turned = Kernel("matern32", metric=[[1.0, 0.5], [-0.25, 0.5], [0.0, 0.0]], weight=0.5)
    return Kernel("rbf", [1.0, 2.0, 4.0]) + 0.5 * turned + Kernel("laplacian", 8.0) * 0.125


def named_kernel():
    return krr_dask.Kernel("matern52", pd.Series([1.0, 2.0, 4.0], index=["c", "a", "b"]))


def pipeline():
    return make_pipeline(StandardScaler(), KRR("rbf", alpha=0.1, standardize=False, **TIGHT))


def european_options():
    return ReadOptions(
        text_encoding="cp1252", delimiter=";", decimal=",", day_first=True, missing=("?",)
    )


def few_steps(kind, *arguments, solver=None, **parameters):
    shared = {"max_passes": 3, "precision": "float64", **TIGHT}
    return lambda: kind(*arguments, solver=solver or ASkotch(10), **shared, **parameters)


def tight(kind, *arguments, **parameters):
    return partial(kind, *arguments, **TIGHT, **parameters)


def budgeted(kind, *arguments, max_passes=0.5, **parameters):
    return partial(kind, *arguments, max_passes=max_passes, random_state=0, **parameters)


SUM = Fit("two targets", lambda: KRR(summed_kernel(), alpha=0.1, solver=ASkotch(30), **TIGHT))
SEARCH = tight(KRRCV, bandwidths=[0.01, 1.5], alphas=[0.1, 1000.0])


# 67a805d: named kernels, solved exactly. Model 1, checkpoint 1, dataset 1, table encoding 1.

FIRST_LINES = {
    "ingest": "ingest sales.csv scratch/data.zarr --target price --exclude id",
    "fit": "fit prices.zarr scratch/model.zarr",
    "predict": "predict command.zarr sales.csv scratch/predictions.csv",
    "evaluate": "evaluate command.zarr prices.zarr --no-report",
}
FIRST_JOB = """\
dataset = "prices.zarr"

[split]
test_fraction = 0.25

[model]
bandwidth = 2.0
alpha_per_row = 1e-2
MODEL

[model.solver]
block_size = 15

[publish]
model = "published.zarr"
report = "published.html"
min_r2 = 0.0
"""
LOADED = ("loaded.pickle", "loaded.joblib")
FirstModel = partial(Model, version=1, is_exact=True, pickles=("pickle", "joblib", *LOADED))


def upgrade_first(records):
    arrays = released_rows.arrays()
    datasets = {}
    for name, model in {"prices": "command", "shops": "command-classifier"}.items():
        dataset = records["datasets"][f"{name}.zarr"]
        y = arrays[f"{model} y"].tolist()
        if dataset["classes"]:
            y = [dataset["classes"].index(label) for label in y]
        X = arrays[f"{model} X"].tolist()
        datasets[name] = dataset | {"X": X, "y": y, "new X": X}

    results = records["results"]
    del results["ingest"]["source_fingerprint"]  # it depends on the file's time
    outcomes = {line: {"result": results[name]} for name, line in FIRST_LINES.items()}
    outcomes[FIRST_LINES["ingest"]]["fingerprint"] = results["ingest"]["fingerprint"]
    outcomes[FIRST_LINES["fit"]]["parameters"] = results["fit parameters"]
    others = {name: records["models"][name] for name in ("unfitted", "pipeline", "read-options")}
    job = {"run": results["run"]}
    return records | {"datasets": datasets, "results": outcomes, "others": others, "job": job}


FIRST = Release(
    commit="67a805d",
    table="sales.csv",
    new_table="sales.csv",
    datasets={
        "prices": "--target price --exclude id",
        "shops": "--target shop --features size,price",
    },
    models={
        "krr": FirstModel("plain", tight(KRR, "rbf", alpha=0.1)),
        "weighted": FirstModel(
            "two targets of float32",
            tight(KRR, "matern52", np.array([1.0, 2.0, 1.5]), 0.2, solver=ASkotch(30)),
        ),
        "classifier": FirstModel(
            "labelled without weights",
            tight(KRRClassifier, "laplacian", 3.0, 0.1, class_weight={"low": 2.0}),
        ),
        "binary": FirstModel(
            "binary", tight(KRRClassifier, "rbf", alpha=0.1, standardize=False, fit_intercept=False)
        ),
        "cv": FirstModel("plain", SEARCH),
        "command": FirstModel("prices", flags="--alpha 0.1 --tol 1e-9", pickles=LOADED),
        "command-classifier": FirstModel(
            "shops", flags="--tune --alpha 0.1 --tol 1e-9", pickles=LOADED
        ),
    },
    saved_again=(
        "krr.zarr",
        "command.zarr",
        "weighted.pickle",
        "classifier.joblib",
        "binary.loaded.joblib",
        "cv.loaded.pickle",
    ),
    unfitted=Fit("plain", tight(KRR, "matern32", 1.5, 0.5, solver=ASkotch(30, "full", "uniform"))),
    objects={"pipeline": pipeline, "read-options": european_options},
    picklers=("pickle", "joblib"),
    checkpoints={
        "subspace": Checkpoint("plain", few_steps(KRR, "rbf")),
        "nesterov": Checkpoint(
            "plain",
            few_steps(KRR, "rbf", 1.0, 0.5, solver=ASkotch(20, 10, acceleration="nesterov")),
        ),
        "classifier": Checkpoint(
            "labelled without weights",
            few_steps(KRRClassifier, "matern32", 1.0, 0.5, class_weight="balanced"),
        ),
        "cv": Checkpoint("plain", few_steps(KRRCV)),
    },
    inputs=("prices.zarr", "models/command.zarr"),
    lines=tuple(FIRST_LINES.values()),
    result_rounding=1e-9,
    job=Job(FIRST_JOB, ("tol = 1e-2",), ("prices.zarr", "tables/sales.csv"), "prices"),
    upgrade=upgrade_first,
)


# 7235d80: learned kernels, subsets and neighbours. Models 2 and 3, table encoding 2, kept versions.

READING = "--decimal , --day-first --missing ? --keep-missing --keep-unseen"
ORDERS = f"--target price --exclude id --min-category-rows 3 {READING}"
BARE = "--no-header --features column_1,column_2,column_3"
ODD = "--encoding cp1252 --delimiter tab --decimal , --missing ? --keep-missing --keep-unseen"
INGEST_ORDERS = """\
[ingest]
sources = "orders.csv"
target = "price"
exclude = ["id"]
min_category_rows = 3
decimal = ","
day_first = true
missing = ["?"]
keep_missing = true
keep_unseen = true
"""
THREE_VERSIONS = """
[split]
test_fraction = 0.25
time = "{time}"

[model]
MODEL

[publish]
model = "published.zarr"
report = "published.html"
keep = 2
"""
EXACT = 'model = {kernel = "rbf", alpha = 0.1, tol = 1e-9}\n'
EXACT += 'publish = {model = "out.zarr", keep = 0}\n'
PREDICT = 'predict = {sources = "new.csv", output = "out.csv", id = "id", '
EVERY_PICKLE = ("pickle", "calibrated.pickle", "joblib")
SMALL_BLOCKS = {
    "krr_dask.solver.settings._exact_block_size": lambda system, *_: min(system.n_rows, 200)
}
WITH_NEIGHBOURS = SMALL_BLOCKS | {
    "krr_dask.fitting.subsets.LEAST_ROWS": 100,
    "krr_dask.fitting.ladder.ONE_BLOCK": 40,
    "krr_dask.learning.detail.BLOCK": 48,
}
NO_NEIGHBOURS = WITH_NEIGHBOURS | {"krr_dask.fitting.budget.Budget.neighbours": lambda *_: 1}
SecondModel = partial(Model, version=2, rounding=1e-8)
WithNeighbours = partial(Model, rounding=FLOAT32, patches=WITH_NEIGHBOURS)
WithSubsets = partial(Checkpoint, kind="subsets", finishes_within=1e-4)


def upgrade_second(records):
    for name, attributes in records["checkpoints"].items():
        finished = {"predict": attributes.pop("finished")}
        records["checkpoints"][name] = {"attributes": attributes, "finished": finished}
    for name in ("command", "command-classifier"):
        (line,) = [line for line in records["results"] if line.startswith(f"predict {name}.zarr")]
        records["models"][name]["table"] = records["results"][line]["predictions"]["prediction"]
    records["others"]["unfitted"] = records["exact-fits"]["sum"]
    return records


SECOND = Release(
    commit="7235d80",
    table="orders.csv",
    new_table="new.csv",
    datasets={"orders": ORDERS, "shops": f"--target paid --features size,shop,price {READING}"},
    models={
        "learned": SecondModel("named", tight(KRR, "learned"), pickles=EVERY_PICKLE),
        "learned-classifier": SecondModel(
            "labelled",
            tight(KRRClassifier, "learned", class_weight={"low": 2.0}),
            pickles=EVERY_PICKLE,
        ),
        "kernel": SecondModel("two targets", lambda: KRR(summed_kernel(), alpha=0.1, **TIGHT)),
        "cv": SecondModel("plain", SEARCH, version=1),
        "binary": SecondModel("binary", tight(KRRClassifier, "matern32", alpha=0.1), version=1),
        "subset": SecondModel("waves", budgeted(KRR, "learned"), patches=NO_NEIGHBOURS),
        "subset-classifier": SecondModel(
            "labelled waves",
            budgeted(KRRClassifier, "laplacian", alpha=0.1),
            version=1,
            patches=NO_NEIGHBOURS,
        ),
        "neighbours": WithNeighbours("waves", budgeted(KRR, "matern32", 1.0, 0.01), version=2),
        "own-kernel": WithNeighbours(
            "weighted waves", budgeted(KRR, "learned"), version=3, pickles=EVERY_PICKLE
        ),
        "own-kernel-classifier": WithNeighbours(
            "labelled waves", budgeted(KRRClassifier, "learned"), version=3
        ),
        "command": SecondModel("orders", flags="--kernel learned --tol 1e-9"),
        "command-classifier": SecondModel("shops", flags="--kernel learned --tol 1e-9"),
    },
    saved_again=(
        "learned.pickle",
        "learned-classifier.pickle",
        "kernel.pickle",
        "cv.pickle",
        "binary.pickle",
        "subset.pickle",
        "subset-classifier.pickle",
        "neighbours.pickle",
        "own-kernel.pickle",
        "own-kernel.zarr",
        "own-kernel-classifier.pickle",
        "command.pickle",
        "command-classifier.pickle",
    ),
    warm_starts=("learned.zarr", "subset.pickle", "own-kernel.pickle"),
    exact_fits={
        **{shape: Fit("named", tight(KRR, shape, alpha=0.1)) for shape in SHAPES},
        "sum": SUM,
        "raw": Fit("plain", tight(KRR, "matern12", 2.0, standardize=False, fit_intercept=False)),
        "classifier": Fit(
            "labelled", tight(KRRClassifier, "rbf", alpha=0.1, class_weight="balanced")
        ),
    },
    unfitted=SUM,
    objects={
        "summed-kernel": summed_kernel,
        "named-kernel": named_kernel,
        "read-options": lambda: ReadOptions(delimiter=",", no_header=True),
    },
    picklers=("pickle",),
    checkpoints={
        "learned": Checkpoint("plain", few_steps(KRR, "learned"), finishes_within=1e-5),
        "subsets": WithSubsets(
            "many",
            lambda: KRR(
                krr_dask.Kernel("matern32", 0.05), alpha=0.1, max_passes=0.5, random_state=0
            ),
        ),
        "learned-subsets": WithSubsets("many", budgeted(KRR, "learned", alpha=0.1)),
    },
    inputs=("models/command.zarr", "models/command-classifier.zarr", "models/cv.zarr"),
    lines=(
        f"ingest orders.csv out.zarr {ORDERS} --quiet",
        "ingest bare.csv out.zarr --no-header --target column_4",
        "ingest gaps.csv out.zarr --target price --features size --max-dropped 50%",
        "predict command.zarr new.csv out.csv --id id --std --interval 0.8",
        "predict command-classifier.zarr new.csv out.csv --proba",
        "predict strict.zarr gaps.csv out.csv --keep-missing --keep-unseen",
        "predict strict.zarr gaps.csv out.csv --max-dropped 0.5",
        f"predict cv.zarr bare.csv out.csv {BARE}",
        "evaluate command.zarr orders.csv new.csv --no-report",
        "evaluate command-classifier.zarr orders.csv --no-report",
        "evaluate strict.zarr gaps.csv --no-report --drop-invalid",
        "evaluate strict.zarr gaps.csv --no-report --max-dropped 0.5",
        f"evaluate strict.zarr odd.csv --no-report {ODD} --day-first",
        f"evaluate strict.zarr odd.csv --no-report {ODD} --month-first",
        f"evaluate cv.zarr bare.csv --no-report {BARE} --target column_4",
    ),
    result_rounding=1e-5,
    exact_jobs={
        "by time": f'{EXACT}{PREDICT}interval = 0.5, std = true}}\nsplit.time = "sold"\n'
        + INGEST_ORDERS,
        "by group": f'{EXACT}{PREDICT}proba = true}}\nsplit = {{group = "id", seed = 3}}\n'
        + INGEST_ORDERS.replace('target = "price"', 'target = "paid"'),
    },
    job=Job(
        INGEST_ORDERS + THREE_VERSIONS.format(time="sold"),
        ("alpha = 0.1", "alpha = 1000.0", 'kernel = "learned"'),
        ("tables/orders.csv",),
        "orders",
    ),
    upgrade=upgrade_second,
)


# a4c9496: "auto", frames, grids, sparse rows and cells. Models 4 and 5, table encodings 3 and 4.

GAPS = "--keep-missing --keep-unseen"
CODED = f"--target price --exclude id,paid --code-categories --time-zone local {GAPS}"
ZONED = f"--target paid --exclude id,driver,street --time-zone Europe/Berlin {GAPS}"
INGEST_DELIVERIES = """\
[ingest]
sources = "deliveries.csv"
target = "price"
features = ["size", "shop", "driver", "placed", "dose"]
code_categories = true
time_zone = "local"
keep_missing = true
keep_unseen = true
"""
NARROW = "--features size,shop,driver,placed,dose"
WITH_CELLS = SMALL_BLOCKS | {
    "krr_dask.fitting.budgeted.solving.LEAST_ROWS": 100,
    "krr_dask.fitting.budgeted.schedule.cell_count": lambda *_: 2,
}
NO_CELLS = WITH_CELLS | {"krr_dask.fitting.budgeted.schedule.LEAST_CORRECTED": 10**6}
FEW_CELL_ROWS = {
    "krr_dask.fitting.budgeted.schedule.rows_to_correct": lambda *_: 300,
    "krr_dask.fitting.budgeted.schedule.cell_count": lambda *_: 2,
}
Auto = partial(Model, version=5, rounding=FLOAT32, has_features=True)
WithCells = partial(Model, version=4, rounding=FLOAT32, patches=WITH_CELLS)
Budgeted = partial(Checkpoint, kind="budgeted", finishes_within=1e-4, patches=FEW_CELL_ROWS)


def sharp(kind, **parameters):
    """A kernel so narrow that a subset leaves much to the cells."""
    budget = {"max_passes": 1.0, "random_state": 0} | parameters
    return lambda: kind(krr_dask.Kernel("matern32", 0.15), alpha=0.01, **budget)


THIRD = Release(
    commit="a4c9496",
    table="deliveries.csv",
    new_table="new.csv",
    datasets={
        "coded": CODED,
        "zoned": ZONED,
        "narrow": f"--target price {NARROW} --code-categories --time-zone local {GAPS}",
    },
    asks_new_rows=True,
    models={
        "auto": Auto("typed frame", tight(KRR, "auto"), pickles=("pickle", "loaded.joblib")),
        "auto-classifier": Auto(
            "labelled text frame",
            tight(KRRClassifier, "auto", class_weight={"cash": 2.0}),
            pickles=("calibrated.pickle",),
        ),
        "frame": Model(
            "text frame", tight(KRR, "matern32", alpha=0.1), version=5, has_features=True
        ),
        "groups": Auto("narrow frame", tight(KRR, "auto"), {"groups": "driver"}, pickles=()),
        "time": Auto("narrow frame", tight(KRR, "auto"), {"time": "placed"}),
        "time-classifier": Auto(
            "labelled narrow frame", tight(KRRClassifier, "auto"), {"time": "placed"}, pickles=()
        ),
        "separate": Auto("unlike targets", tight(KRR, "auto"), pickles=EVERY_PICKLE),
        "grid": Auto("globe", tight(KRR, "auto"), has_features=False),
        "sparse": Model("sparse", tight(KRR, "rbf", alpha=0.1), version=5, is_exact=True),
        "tanimoto": Model(
            "sparse", tight(KRR, "tanimoto", alpha=0.1), version=5, pickles=EVERY_PICKLE
        ),
        "linear": Model("named", tight(KRR, "linear", alpha=0.1), version=5, is_exact=True),
        "cells": WithCells("weighted slopes", sharp(KRR), pickles=("joblib", "loaded.pickle")),
        "cells-classifier": WithCells("labelled slopes", sharp(KRRClassifier), pickles=()),
        "subset": WithCells("slopes", sharp(KRR), patches=NO_CELLS),
        "auto-cells": WithCells(
            "long frame", budgeted(KRR, "auto", max_passes=1.0), version=5, has_features=True
        ),
        "learned": Model("named", tight(KRR, "learned"), version=2),
        "cv": Model("plain", SEARCH, version=1, is_exact=True),
        "command": Auto("narrow", flags="--kernel auto --tol 1e-9"),
        "command-classifier": Model("zoned", flags="--alpha 0.1 --tol 1e-9", version=1),
    },
    saved_again=(
        "auto.pickle",
        "auto-classifier.zarr",
        "frame.pickle",
        "groups.zarr",
        "time.pickle",
        "separate.zarr",
        "separate.joblib",
        "grid.pickle",
        "sparse.zarr",
        "tanimoto.pickle",
        "linear.pickle",
        "cells.zarr",
        "cells.joblib",
        "subset.pickle",
        "auto-cells.pickle",
        "command.zarr",
    ),
    warm_starts=("learned.pickle", "cells.zarr", "subset.pickle"),
    exact_fits={
        "frame": Fit("text frame", tight(KRR, "matern32", alpha=0.1)),
        "grid": Fit("globe", tight(KRR, "matern52", alpha=0.1)),
        "tanimoto": Fit("sparse", tight(KRR, "tanimoto", alpha=0.1)),
        "sum": SUM,
    },
    unfitted=SUM,
    objects={
        "summed-kernel": summed_kernel,
        "named-kernel": named_kernel,
        "pipeline": pipeline,
        "read-options": european_options,
    },
    picklers=("pickle", "joblib"),
    checkpoints={
        "subspace": Checkpoint("two targets", few_steps(KRR, "rbf", alpha=0.1)),
        "cv": Checkpoint("plain", few_steps(KRRCV)),
        "sparse": Checkpoint("sparse", few_steps(KRR, "tanimoto", alpha=0.1)),
        "auto": Checkpoint("typed frame", few_steps(KRR, "auto"), finishes_within=1e-3),
        "separate": Checkpoint("unlike targets", few_steps(KRR, "auto"), kind="targets"),
        "cells": Budgeted("many slopes", sharp(KRR, max_passes=0.1)),
        "auto-cells": Budgeted("many slopes", budgeted(KRR, "auto", max_passes=0.1)),
        "killed": Budgeted(
            "many slopes",
            sharp(KRR, max_passes=0.1),
            kind="killed",
            dies_in="krr_dask.fitting.budgeted.cell_stage.solve_job",
        ),
    },
    inputs=(
        "narrow.zarr",
        "models/command.zarr",
        "models/time.zarr",
        "models/auto-classifier.zarr",
    ),
    lines=(
        f"ingest deliveries.csv out.zarr {CODED}",
        f"ingest deliveries.csv out.zarr {ZONED}",
        "ingest deliveries.csv out.zarr --target took --features size,due,placed --drop-invalid",
        "fit narrow.zarr out.zarr --kernel matern32 --alpha 0.1 --groups driver --time placed",
        "predict command.zarr new.csv out.csv --id id --std --interval 0.8",
        "predict time.zarr new.csv out.csv --std",
        "predict auto-classifier.zarr new.csv out.csv --proba",
        "evaluate command.zarr deliveries.csv --no-report",
        "evaluate auto-classifier.zarr new.csv --no-report --target paid",
    ),
    result_rounding=1e-4,
    exact_jobs={
        "refitted": f'refit = true\n{EXACT}{PREDICT}std = true}}\nsplit.time = "placed"\n'
        + INGEST_DELIVERIES,
    },
    job=Job(
        f"refit = true\n\n{INGEST_DELIVERIES}" + THREE_VERSIONS.format(time="placed"),
        ("alpha = 0.1", "alpha = 1000.0", 'kernel = "auto"'),
        ("tables/deliveries.csv",),
        "narrow",
        rounding=1e-3,
    ),
)

RELEASES = [FIRST, SECOND, THIRD]


def each(names_of):
    """Parametrizes a test by `release`, and by each `name` that `names_of(release)` gives."""
    cases = [(release, name) for release in RELEASES for name in names_of(release)]
    return pytest.mark.parametrize(("release", "name"), cases, ids=str)


def since(release):
    """Parametrizes a test by this `release` and the later ones."""
    return pytest.mark.parametrize("release", RELEASES[RELEASES.index(release) :], ids=str)

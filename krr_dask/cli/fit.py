"""Fit a model to a dataset, and save it. A target of labels gets a classifier."""

from __future__ import annotations

import argparse
from collections.abc import Iterable
from typing import Any

from krr_dask.cli import connection
from krr_dask.cli.reading import add_storage_argument, parse_storage_options
from krr_dask.engines import ENGINES
from krr_dask.kernels import ALL_SHAPES
from krr_dask.losses import LOSSES
from krr_dask.solver.sampling import SAMPLERS


def _value(text: str) -> Any:
    """An integer, a number, a list of numbers or a word. The estimator checks which it takes."""
    for parse in (int, float, lambda text: [float(part) for part in text.split(",")]):
        try:
            return parse(text)
        except ValueError:
            continue
    return text


# By the names of the settings of `make_estimator`. A flag that is not given sets none.
MODEL_FLAGS: dict[str, dict[str, Any]] = {
    "kernel": {
        "choices": ["auto", "learned", *ALL_SHAPES],
        "help": "default: auto, which is learned; with --bandwidth or --tune, rbf",
    },
    "loss": {
        "choices": ["auto", *LOSSES],
        "help": "poisson for counts, gamma or tweedie for amounts, log_loss for classes "
        "(default: auto, which the default kernel chooses on held-out rows)",
    },
    "bandwidth": {
        "type": _value,
        "help": "σ of a named kernel: a number, one for each feature, or median (default)",
    },
    "alpha": {
        "type": _value,
        "help": "λ: a number, or auto (default: learned, or for a named kernel 1e-6 a row)",
    },
    "alpha-per-row": {"type": float, "metavar": "X", "help": "λ divided by the number of rows"},
    "preset": {
        "metavar": "TASK",
        "help": "the paper's kernel, σ and λ for a task, such as taxi",
    },
    "tune": {"action": "store_true", "help": "choose σ and λ, unless given, on held-out rows"},
    "classify": {"action": "store_true", "help": "take a numeric target as class labels"},
    "class-weight": {"choices": ["balanced"], "help": "give every class the same total weight"},
    "standardize": {
        "action": argparse.BooleanOptionalAction,
        "help": "for a named kernel, scale features to variance 1 (default: yes)",
    },
    "fit-intercept": {
        "action": argparse.BooleanOptionalAction,
        "help": "subtract the mean of y (default: yes)",
    },
    "tol": {"type": float, "help": "the relative residual to reach (default: 1e-3)"},
    "max-passes": {"type": float, "metavar": "N", "help": "budget in passes (default: 100)"},
    "max-time": {"type": float, "metavar": "SECONDS", "help": "budget in time"},
    "early-stopping": {"type": int, "metavar": "SWEEPS", "help": "patience, with --validation"},
    "precision": {"choices": ["auto", "float32", "float64"], "help": "of the kernel products"},
    "engine": {"choices": ENGINES, "help": "default: auto"},
    "checkpoint": {"metavar": "URL", "help": "a folder to checkpoint to, and to resume from"},
    "random-state": {"type": int, "metavar": "SEED", "help": "default: 0"},
}
SOLVER_FLAGS: dict[str, dict[str, Any]] = {
    "paper": {"action": "store_true", "help": "start from the paper's configuration"},
    "block-size": {"type": _value, "help": "rows in a block, a share of the rows, or auto"},
    "rank": {"type": _value, "help": "of a block's approximation: a number, full or auto"},
    "sampling": {"choices": ["auto", *SAMPLERS]},
    "acceleration": {"choices": ["auto", "nesterov", "subspace", "none"]},
    "damping": {"type": _value, "help": "damped, ridge or a number"},
    "sketch": {"choices": ["gaussian", "sparse_sign"]},
    "mu": {"type": float, "help": "Nesterov's μ"},
    "nu": {"type": float, "help": "Nesterov's ν"},
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("store", metavar="STORE", help="a dataset, or a Zarr group with X and y")
    parser.add_argument("model", metavar="MODEL", help="path or URL of the model to write")
    model = parser.add_argument_group("model", argument_default=argparse.SUPPRESS)
    for name, option in MODEL_FLAGS.items():
        model.add_argument(f"--{name}", **option)
    model.add_argument("--validation", metavar="STORE", default=None, help="score it every sweep")
    for name, what in (("groups", "be of new values of"), ("time", "come later in")):
        model.add_argument(
            f"--{name}",
            metavar="COLUMN",
            action="append",
            default=[],
            help=f"new rows will {what} this feature; repeat it for several",
        )
    solver = parser.add_argument_group("solver", argument_default=argparse.SUPPRESS)
    for name, option in SOLVER_FLAGS.items():
        solver.add_argument(f"--{name}", **option)
    add_storage_argument(parser)
    connection.add_arguments(parser)


def _given(arguments: argparse.Namespace, flags: Iterable[str]) -> dict[str, Any]:
    names = [flag.replace("-", "_") for flag in flags]
    return {name: getattr(arguments, name) for name in names if name in arguments}


def run(arguments: argparse.Namespace) -> dict[str, Any]:
    from krr_dask.formats.store import check_writable
    from krr_dask.jobs.fitting import fit_dataset, make_estimator, summary
    from krr_dask.jobs.splitting import keys_from_features
    from krr_dask.storage import Location
    from krr_dask.tables import open_dataset

    options = parse_storage_options(arguments.storage_options)
    settings = _given(arguments, MODEL_FLAGS)
    settings["solver"] = _given(arguments, SOLVER_FLAGS)
    settings["storage_options"] = options
    dataset = open_dataset(arguments.store, options)
    validation = open_dataset(arguments.validation, options) if arguments.validation else None
    destination = Location(arguments.model, options)

    # Whatever can be refused is refused before the cluster starts.
    check_writable(destination)
    make_estimator(settings, len(dataset.X), dataset.classes is not None)
    if "checkpoint" in settings:
        checkpoint = Location(settings["checkpoint"], options)
        if f"{checkpoint}/".startswith(f"{destination}/"):
            raise ValueError("--checkpoint must lie outside the model's folder.")
    keys = {}
    for name in ("groups", "time"):
        if columns := getattr(arguments, name):
            keys[name] = keys_from_features(columns, dataset, f"--{name}").values

    with connection.connect_as_asked(arguments):
        model = fit_dataset(dataset, settings, validation, keys)
        model.save(arguments.model, storage_options=options)
    about_rows = {"rows": len(dataset.X), "weight": dataset.weight_name}
    return {"model": str(destination), **about_rows, **summary(model)}

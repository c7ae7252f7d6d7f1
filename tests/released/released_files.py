"""What the tests of release 0.1.0 (commit 67a805d) share with the script that wrote its files.

These tests use only the public names, `cli.main`, `cli._parser` and `job_file.read_job`. A later
release may add to anything that they pin, so they check subsets.
"""

import argparse
import contextlib
import inspect
import io
import json
import shutil
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

from krr_dask import KRR, KRRCV, ASkotch, KRRClassifier
from krr_dask.cli import _parser, main

FIXTURES = Path(__file__).parent / "fixtures"
COLUMNS = ["a", "b", "c"]
TIGHT = {"tol": 1e-9, "random_state": 0}
# Fitted in Python, and by the command from a dataset with an encoding.
FITTED = ["krr", "weighted", "classifier", "binary", "cv"]
BY_COMMAND = {"command": "prices.zarr", "command-classifier": "shops.zarr"}
INTERRUPTED = ["subspace", "nesterov", "classifier", "cv"]


def recorded(name):
    return json.loads((FIXTURES / f"{name}.json").read_text(encoding="utf-8"))


def copied(name, folder):
    """A fixture's copy, which a test may change."""
    source, target = FIXTURES / name, folder / Path(name).name
    if source.is_dir():
        shutil.copytree(source, target)
    elif source.is_file():
        shutil.copyfile(source, target)
    else:
        shutil.unpack_archive(f"{source}.zip", target)
    return target


def command(line, *more):
    """The result of a command that succeeds."""
    with contextlib.redirect_stdout(io.StringIO()) as output:
        assert main([*line.split(), *map(str, more), "--json"]) == 0
    return json.loads(output.getvalue())


@cache
def arrays():
    """They are stored, because a checkpoint belongs to these very bits."""
    with np.load(FIXTURES / "arrays.npz") as archive:
        return dict(archive)


def problem(name):
    """The arguments of a model's `fit`, and rows to predict."""
    data = {key: values.copy() for key, values in arrays().items()}
    X, y, queries = data["X"], data["y"], data["queries"]
    if name in BY_COMMAND:
        X = pd.DataFrame(data[f"{name} X"], columns=data[f"{name} columns"].tolist())
        return (X, data[f"{name} y"]), X[:8] + 0.125
    if name == "weighted":
        return (X.astype(np.float32), np.c_[y, data["y2"]], data["weights"]), queries
    if name == "classifier":
        frame, asked = (pd.DataFrame(rows, columns=COLUMNS) for rows in (X, queries))
        return (frame, data["labels"]), asked
    return (X, y > 0 if name == "binary" else y), queries


def interrupted(name, **changes):
    """An estimator whose budget ends long before it converges."""
    fixed = {"bandwidth": 1.0, "alpha": 0.5}
    shared = {"solver": ASkotch(10), "max_passes": 3, "precision": "float64", **TIGHT}
    model = {
        "subspace": KRR(**shared),
        "nesterov": KRR(**fixed, **shared | {"solver": ASkotch(20, 10, acceleration="nesterov")}),
        "classifier": KRRClassifier("matern32", **fixed, class_weight="balanced", **shared),
        "cv": KRRCV(**shared),
    }[name]
    return model.set_params(**changes)


def plain(value):
    """The value as JSON holds it."""
    if isinstance(value, ASkotch):
        return plain(value.get_params())
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


def assert_holds(found, expected, where="value", tolerance=0.0):
    """`found` is `expected`, but for any keys that its dicts have gained."""
    found = plain(found)
    if isinstance(expected, dict):
        assert isinstance(found, dict), where
        for key, item in expected.items():
            assert key in found, f"{where} has lost {key!r}"
            assert_holds(found[key], item, f"{where}[{key!r}]", tolerance)
    elif isinstance(expected, list):
        assert isinstance(found, list) and len(found) == len(expected), where
        for index, item in enumerate(expected):
            assert_holds(found[index], item, f"{where}[{index}]", tolerance)
    elif isinstance(expected, float):
        assert abs(found - expected) <= tolerance, f"{where} is {found!r}, not {expected!r}"
    else:
        assert found == expected, f"{where} is {found!r}, not {expected!r}"


def outputs(model, queries):
    methods = [name for name in ("predict", "decision_function") if hasattr(model, name)]
    return {name: plain(getattr(model, name)(queries)) for name in methods}


def parameters(function):
    """The name, kind and default of each parameter. A required one has the default None."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def subcommands():
    (group,) = [a for a in _parser()._actions if isinstance(a, argparse._SubParsersAction)]
    return group.choices


def positionals(parser):
    return [action for action in parser._actions if not action.option_strings]


def flags(parser):
    return {flag: action for action in parser._actions for flag in action.option_strings}


def parsed(parser, flag, words):
    """What `words` set the flag to; None if nothing. Where it is kept is the command's affair."""
    found = parser.parse_args(["x"] * len(positionals(parser)) + words)
    return getattr(found, flags(parser)[flag].dest, None)

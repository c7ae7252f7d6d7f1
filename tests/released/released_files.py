"""Reading the files that releases wrote, and comparing today's answers with the recorded ones.

These tests use only the public names, `cli.main`, `cli._parser` and `job_file.load_job`. A later
release may add to anything that they pin, so they check subsets.

The writer imports this module under every release. So it asks for no name that the first one
lacks, such as `Kernel`, until that name is used.
"""

import argparse
import contextlib
import inspect
import io
import json
import pickle
import shutil
import zipfile
from pathlib import Path

import joblib
import numpy as np
import pandas as pd

from krr_dask import ASkotch, load
from krr_dask.cli import _parser, main
from krr_dask.tables import open_dataset

FIXTURES = Path(__file__).parent / "fixtures"
UNKNOWN_FLAG = "--no-such-flag"


def copied(source, folder):
    """A fixture's copy, which a test may change. A zipped folder is unpacked."""
    target = folder / source.name
    if source.is_file():
        shutil.copyfile(source, target)
    elif source.is_dir():
        shutil.copytree(source, target)
        for archive in target.glob("*.zip"):
            shutil.unpack_archive(archive, archive.with_suffix(""))
    else:
        shutil.unpack_archive(f"{source}.zip", target)
    return target


def unpickled(folder, name):
    """An object from a folder of pickles and joblib files, which may be zipped."""
    if folder.is_dir():
        content = (folder / name).read_bytes()
    else:
        with zipfile.ZipFile(f"{folder}.zip") as archive:
            content = archive.read(name)
    pickler = joblib if name.endswith(".joblib") else pickle
    return pickler.load(io.BytesIO(content))


def plain(value):
    """The value as JSON holds it."""
    if isinstance(value, ASkotch):
        return plain(value.get_params())
    if type(value).__name__ == "Kernel":
        return [
            {"name": t.name, "weight": t.weight, "metric": plain(t.metric)} for t in value.terms
        ]
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if hasattr(value, "__array__"):
        return np.asarray(value).tolist()
    return value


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


def assert_close(found, expected, share):
    """Each array of the dict `expected` is found, to within this share of its largest value."""
    for key, values in expected.items():
        is_numeric = np.array(values).dtype.kind == "f"
        tolerance = share * np.abs(values).max() if is_numeric else 0
        assert_holds(found[key], values, key, tolerance)


def outputs(model, queries):
    methods = [name for name in ("predict", "decision_function") if hasattr(model, name)]
    return {name: plain(getattr(model, name)(queries)) for name in methods}


def uncertainty(model, queries):
    if hasattr(model, "predict_proba"):
        return {"probabilities": plain(model.predict_proba(queries))}
    mean, std = model.predict(queries, return_std=True)
    wide = model.predict_interval(queries)
    narrow = model.predict_interval(queries, coverage=0.5)
    return plain({"mean": mean, "std": std, "90%": wide, "50%": narrow})


def features(model, queries):
    """The numbers that each kernel sees, by name. They show a misread column of any importance."""
    views = model.features_ if isinstance(model.features_, list) else [model.features_]
    found = []
    for view in views:
        columns = np.asarray(view.transform(queries)).T
        found.append(dict(zip(view.get_feature_names_out(), plain(columns), strict=True)))
    return found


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


def is_accepted(*words):
    """Whether the command takes these words. The unknown flag keeps it from running."""
    with contextlib.suppress(SystemExit), contextlib.redirect_stderr(io.StringIO()) as output:
        main([*words, UNKNOWN_FLAG])
    return output.getvalue().rstrip().endswith(f": {UNKNOWN_FLAG}")


def printed(line, *more):
    """The result of a command that succeeds."""
    with contextlib.redirect_stdout(io.StringIO()) as output:
        assert main([*line.split(), *map(str, more), "--json"]) == 0
    return json.loads(output.getvalue())


def command(line, *more):
    """The same, with paths from the working folder."""
    return _with_relative_paths(printed(line, *more))


def _with_relative_paths(value):
    if isinstance(value, dict):
        return {key: _with_relative_paths(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_with_relative_paths(item) for item in value]
    if isinstance(value, str):
        return value.removeprefix(f"{Path.cwd()}/")
    return value


def columns_of(path):
    frame = pd.read_csv(path, dtype={"id": str})
    return {name: [None if pd.isna(v) else v for v in frame[name].tolist()] for name in frame}


def outcome(line):
    """A command's result in the working folder, and what it wrote there."""
    result = command(line)
    found = {"result": result}
    if line.startswith("ingest"):
        found["fingerprint"] = open_dataset(result["store"]).fingerprint
    if line.startswith("fit"):
        found["parameters"] = load(result["model"]).get_params(deep=False)
    if Path("out.csv").exists():
        found["predictions"] = columns_of("out.csv")
    return found


def keep_the_learned_factor(monkeypatch):
    """A finished fit now scales the exponential of a logarithm so that its predictions add up."""
    monkeypatch.setattr("krr_dask.estimators.fit.adding_up", lambda _, submodel: submodel)

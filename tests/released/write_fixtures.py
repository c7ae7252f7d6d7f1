"""Write the fixtures of release 0.1.0. It must be run on commit 67a805d, and refuses any other.

    PYTHONPATH=CHECKOUT_OF_67a805d python tests/released/write_fixtures.py

The fixtures stand for files that users have. If a test fails on one, fix the package.
"""

import contextlib
import dataclasses
import io
import json
import pickle
import shutil
import subprocess
import sys
import warnings
from operator import attrgetter
from pathlib import Path

import dask.array as da
import joblib
import numpy as np
import pandas as pd
import released_files as files
from released_files import BY_COMMAND, FIXTURES, TIGHT, command, outputs, plain, problem
from sklearn.exceptions import ConvergenceWarning
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import krr_dask
from krr_dask import KRR, KRRCV, ASkotch, KRRClassifier, datasets, load, tables

RELEASE, ROWS = "67a805d", 60
METHODS = {
    "KRR": "fit predict score save",
    "KRRCV": "fit predict score save",
    "KRRClassifier": "fit predict decision_function score save",
    "ASkotch": "paper",
    "ConvergenceDisplay": "from_estimator plot",
    "tables.Table": "find read",
}
JOB = """\
dataset = "prices.zarr"

[split]
test_fraction = 0.25

[model]
bandwidth = 2.0
alpha_per_row = 1e-2
tol = 1e-2

[model.solver]
block_size = 15

[publish]
model = "published.zarr"
report = "published.html"
min_r2 = 0.0
"""


def record(name, entries):
    """One entry to a line."""
    lines = (f"{json.dumps(key)}: {json.dumps(plain(value))}" for key, value in entries.items())
    Path(f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


def write_names():
    modules = {"": krr_dask, "datasets.": datasets, "tables.": tables}
    names = [prefix + name for prefix, module in modules.items() for name in module.__all__]
    record("names", {module.__name__: module.__all__ for module in modules.values()})
    names += [f"{kind}.{name}" for kind, methods in METHODS.items() for name in methods.split()]
    record("signatures", {name: files.parameters(attrgetter(name)(krr_dask)) for name in names})


def describe_flag(parser, flag, action):
    if action.nargs == 0:
        trials = [[flag]]
    else:
        trials = [[flag, word] for word in action.choices or ["3", "0.5", "1,2", "word"]]
        trials.append(trials[0] + trials[min(1, len(trials) - 1)])  # given twice
    accepted = {}
    for words in trials:
        with contextlib.suppress(SystemExit), contextlib.redirect_stderr(io.StringIO()):
            accepted[" ".join(words)] = files.parsed(parser, flag, words)
    return {"default": files.parsed(parser, flag, []), "accepts": accepted}


def write_arguments():
    parsers = files.subcommands()
    record(
        "positionals",
        {name: [[a.metavar, a.nargs] for a in files.positionals(p)] for name, p in parsers.items()},
    )
    flags = {
        f"{name} {flag}": describe_flag(parser, flag, action)
        for name, parser in parsers.items()
        for flag, action in files.flags(parser).items()
        if action.dest != "help"
    }
    del flags["demo --workers"]["default"]  # it depends on the cores
    record("flags", flags)


def write_data():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {
            "id": [f"{k:05d}" for k in range(ROWS)],
            "size": rng.uniform(0, 3, ROWS).round(4),
            "shop": rng.choice(["north", "south", "süd"], ROWS),
            "sale": rng.choice([True, False], ROWS),
            "sold": pd.Timestamp("2024-01-01") + pd.to_timedelta(rng.integers(0, 999, ROWS), "h"),
        }
    )
    table["price"] = (10 * table["size"] + 5 * (table["shop"] == "north")).round(3)
    table.to_csv("sales.csv", index=False)
    command("ingest sales.csv prices.zarr --target price --exclude id")
    command("ingest sales.csv shops.zarr --target shop --features size,price")
    X = rng.normal(size=(ROWS, 3))
    y, y2 = (np.sin(X @ rng.normal(size=(3, 2))) + 0.1 * rng.normal(size=(ROWS, 2))).T
    data = {"X": X, "y": y, "y2": y2, "weights": rng.uniform(0.5, 2, ROWS)}
    data["labels"] = np.array(["low", "médium", "high"])[np.digitize(y, [-0.4, 0.4])]
    data["queries"] = rng.normal(size=(8, 3))
    described = {}
    for name, store in BY_COMMAND.items():
        dataset = tables.open_dataset(store)
        y = dataset.y.compute()
        data[f"{name} X"], data[f"{name} columns"] = dataset.X.compute(), dataset.feature_names
        data[f"{name} y"] = y if dataset.classes is None else np.array(dataset.classes)[y]
        fields = "feature_names", "target_name", "classes", "fingerprint", "provenance"
        described[store] = {field: getattr(dataset, field) for field in fields}
    np.savez_compressed("arrays.npz", **data)
    record("datasets", described)


def describe(model, queries):
    names = [name for name in vars(model) if name.endswith("_") and name[0] != "_"]
    return {
        "class": type(model).__name__,
        "parameters": model.get_params(deep=False),
        "attributes": {name: getattr(model, name) for name in [*names, "dual_coef_"]},
        "outputs": outputs(model, queries),
    }


def dump(name, value):
    Path(f"pickles/{name}.pickle").write_bytes(pickle.dumps(value))
    joblib.dump(value, f"pickles/{name}.joblib")


def write_models():
    Path("pickles").mkdir()
    models = {
        "krr": KRR(alpha=0.1, **TIGHT),
        "weighted": KRR("matern52", np.array([1.0, 2.0, 1.5]), 0.2, solver=ASkotch(30), **TIGHT),
        "classifier": KRRClassifier("laplacian", 3.0, 0.1, class_weight={"low": 2.0}, **TIGHT),
        "binary": KRRClassifier(alpha=0.1, standardize=False, fit_intercept=False, **TIGHT),
        "cv": KRRCV(bandwidths=[0.01, 1.5], alphas=[0.1, 1000.0], **TIGHT),
    }
    described = {}
    for name, model in models.items():
        (X, *others), queries = problem(name)
        model.fit(da.from_array(X, (25, 3)) if name == "weighted" else X, *others)
        model.save(f"models/{name}.zarr")
        dump(f"fitted-{name}", model)
        described[name] = describe(model, queries)
    command("fit prices.zarr models/command.zarr --alpha 0.1 --tol 1e-9")
    command("fit shops.zarr models/command-classifier.zarr --tune --alpha 0.1 --tol 1e-9")
    for name in BY_COMMAND:
        model = load(f"models/{name}.zarr")
        described[name] = describe(model, problem(name)[1])
        described[name]["table"] = model.predict(problem(name)[0][0])
    for name in described:
        dump(f"loaded-{name}", load(f"models/{name}.zarr"))

    arguments, queries = problem("krr")
    unfitted = KRR("matern32", 1.5, 0.5, solver=ASkotch(30, "full", "uniform"), **TIGHT)
    dump("unfitted", unfitted)
    described["unfitted"] = describe(unfitted.fit(*arguments), queries)
    pipeline = make_pipeline(StandardScaler(), KRR(alpha=0.1, standardize=False, **TIGHT))
    dump("pipeline", pipeline.fit(*arguments))
    described["pipeline"] = describe(pipeline[-1], pipeline[0].transform(queries))
    options = tables.ReadOptions(
        text_encoding="cp1252", delimiter=";", decimal=",", day_first=True, missing=("?",)
    )
    dump("read-options", options)
    described["read-options"] = dataclasses.asdict(options)
    dump("encoding", tables.open_dataset("prices.zarr").encoding)
    record("models", described)


def write_checkpoints():
    described = {}
    for name in files.INTERRUPTED:
        arguments, queries = problem(name)
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            model = files.interrupted(name, checkpoint=f"checkpoints/{name}").fit(*arguments)
        assert not model.converged_
        finished = files.interrupted(name, solver=None, max_passes=100).fit(*arguments)
        described[name] = describe(model, queries) | {"finished": outputs(finished, queries)}
    record("checkpoints", described)


def write_results():
    Path("job.toml").write_text(JOB)
    results = {
        "run": command("run job.toml"),
        "ingest": command("ingest sales.csv scratch/data.zarr --target price --exclude id"),
        "fit": command("fit prices.zarr scratch/model.zarr"),
        "fit parameters": load("scratch/model.zarr").get_params(deep=False),
        "predict": command("predict models/command.zarr sales.csv scratch/predictions.csv"),
        "evaluate": command("evaluate models/command.zarr prices.zarr --no-report"),
    }
    for folder in ("scratch", "published.zarr"):
        shutil.rmtree(folder)
    Path("published.html").unlink()
    record("results", json.loads(json.dumps(plain(results)).replace(f"{Path.cwd()}/", "")))


if __name__ == "__main__":
    package = Path(krr_dask.__file__).parent
    if subprocess.run(["git", "diff", "--quiet", RELEASE, "--", "."], cwd=package).returncode:
        sys.exit(f"{package} is not as it was in {RELEASE}.")
    shutil.rmtree(FIXTURES, ignore_errors=True)
    FIXTURES.mkdir()
    with contextlib.chdir(FIXTURES):
        write_names()
        write_arguments()
        write_data()
        write_models()
        write_checkpoints()
        write_results()
        # A dataset's one chunk is padded to 8 MiB.
        for folder in (*BY_COMMAND.values(), "job.run"):
            shutil.make_archive(folder, "zip", folder)
            shutil.rmtree(folder)

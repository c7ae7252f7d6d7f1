"""What the tests of release 7235d80 share with the script that wrote its files.

These tests use only the public names and the commands. A later release may add to anything that
they pin, so they check subsets. They pin what stored files give, and what exact fits with a given
kernel give, but not what a new learned or budgeted fit finds.
"""

import contextlib
import hashlib
import io
import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import released_files
from released_files import COLUMNS, TIGHT, command, plain

from krr_dask import KRR, ASkotch, Kernel, KRRClassifier
from krr_dask.cli import main

FIXTURES = Path(__file__).parent / "fixtures-7235d80"
SHAPES = ["rbf", "laplacian", "matern12", "matern32", "matern52"]
# Each model's rows, and the version of the format that it is saved in.
MODELS = {
    "learned": ("named", 2),
    "learned-classifier": ("labelled", 2),
    "kernel": ("two targets", 2),
    "cv": ("plain", 1),
    "binary": ("binary", 1),
    "subset": ("waves", 2),
    "subset-classifier": ("labelled waves", 1),
    "neighbours": ("waves", 2),
    "own-kernel": ("weighted waves", 3),
    "own-kernel-classifier": ("labelled waves", 3),
    "command": ("orders", 2),
    "command-classifier": ("shops", 2),
}
DATASETS = ["orders", "shops"]
EXACT_FITS = [*SHAPES, "sum", "raw", "classifier"]
WITH_SUBSETS = ["subsets", "learned-subsets"]
UNKNOWN_FLAG = "--no-such-flag"
# These differ from run to run, or are messages.
UNPINNED = {"source_fingerprint", "seconds", "notes", "dropped", "failed_thresholds"}


def recorded(name):
    return json.loads((FIXTURES / f"{name}.json").read_text(encoding="utf-8"))


def copied(name, folder):
    """A fixture's copy, which a test may change."""
    source, target = FIXTURES / name, folder / Path(name).name
    if source.is_file():
        shutil.copyfile(source, target)
    else:
        shutil.unpack_archive(f"{source}.zip", target)
    return target


def uniform(seed, *shape):
    """The same bits with any NumPy, because a checkpoint belongs to these very bits."""
    content = hashlib.shake_128(seed.encode()).digest(2 * int(np.prod(shape)))
    return np.frombuffer(content, "<u2").reshape(shape) / 2**16


def waves(n_rows, n_features, seed="waves"):
    """Rows, and a noisy zigzag of each feature. None of this arithmetic rounds."""
    X = uniform(seed, n_rows, n_features)
    return X, np.abs(4 * X % 1 - 0.5).sum(axis=1) + uniform(f"{seed} noise", n_rows) / 32


def problem(rows):
    """The arguments of `fit`, and rows to predict."""
    if rows in DATASETS:
        dataset = recorded("datasets")[rows]
        X = pd.DataFrame(dataset["X"], columns=dataset["feature_names"])
        y = np.take(dataset["classes"], dataset["y"]) if dataset["classes"] else dataset["y"]
        return (X, np.array(y)), X[:8] + 0.125
    if rows == "many":
        return waves(6000, 2), uniform("queries", 8, 2)
    if rows.endswith("waves"):
        (X, y), weights = waves(700, 4), np.arange(700) % 8 / 2
        arguments = {
            "waves": (X, y),
            "weighted waves": (X, np.c_[y, 3 - 2 * y], weights),
            "labelled waves": (X, np.where(y > 1, "high", "low"), weights),
        }[rows]
        return arguments, uniform("queries", 8, 4)
    data = {key: values.copy() for key, values in released_files.arrays().items()}
    X, y, weights, queries = (data[key] for key in ("X", "y", "weights", "queries"))
    frame, asked = (pd.DataFrame(values, columns=COLUMNS) for values in (X, queries))
    return {
        "plain": ((X, y), queries),
        "binary": ((X, y > 0), queries),
        "named": ((frame, pd.Series(y, name="height"), weights), asked),
        "labelled": ((frame, data["labels"], weights), asked),
        "two targets": ((X, np.c_[y, data["y2"]], weights), queries),
    }[rows]


def summed_kernel():
    turned = Kernel("matern32", metric=[[1.0, 0.5], [-0.25, 0.5], [0.0, 0.0]], weight=0.5)
    return Kernel("rbf", [1.0, 2.0, 4.0]) + 0.5 * turned + Kernel("laplacian", 8.0) * 0.125


def exact_fit(name):
    """An estimator with a given kernel, and the name of its rows."""
    if name in SHAPES:
        return KRR(name, alpha=0.1, **TIGHT), "named"
    return {
        "sum": (KRR(summed_kernel(), alpha=0.1, solver=ASkotch(30), **TIGHT), "two targets"),
        "raw": (KRR("matern12", 2.0, standardize=False, fit_intercept=False, **TIGHT), "plain"),
        "classifier": (KRRClassifier(alpha=0.1, class_weight="balanced", **TIGHT), "labelled"),
    }[name]


def interrupted(name, **changes):
    """An estimator whose budget ends long before it converges."""
    model = {
        "learned": KRR("learned", solver=ASkotch(10), max_passes=3, precision="float64", **TIGHT),
        "subsets": KRR(Kernel("matern32", 0.05), alpha=0.1, max_passes=0.5, random_state=0),
        "learned-subsets": KRR("learned", alpha=0.1, max_passes=0.5, random_state=0),
    }[name]
    return model.set_params(**changes)


def terms(kernel):
    return [{"name": t.name, "weight": t.weight, "metric": plain(t.metric)} for t in kernel.terms]


def as_json(value):
    return terms(value) if isinstance(value, Kernel) else plain(value)


def parameters_of(model):
    return {name: as_json(value) for name, value in model.get_params(deep=False).items()}


def uncertainty(model, queries):
    if isinstance(model, KRRClassifier):
        return {"probabilities": plain(model.predict_proba(queries))}
    mean, std = model.predict(queries, return_std=True)
    intervals = model.predict_interval(queries), model.predict_interval(queries, coverage=0.5)
    return plain({"mean": mean, "std": std, "90%": intervals[0], "50%": intervals[1]})


def is_accepted(*words):
    """Whether the command takes these words. The unknown flag keeps it from running."""
    with contextlib.suppress(SystemExit), contextlib.redirect_stderr(io.StringIO()) as output:
        main([*words, UNKNOWN_FLAG])
    return output.getvalue().rstrip().endswith(f": {UNKNOWN_FLAG}")


def pinned(result):
    """A command's result, without its messages and with paths from the working folder."""
    if isinstance(result, dict):
        return {key: pinned(value) for key, value in result.items() if key not in UNPINNED}
    if isinstance(result, list):
        return [pinned(value) for value in result]
    return result.removeprefix(f"{Path.cwd()}/") if isinstance(result, str) else result


def columns_of(path):
    frame = pd.read_csv(path, dtype={"id": str})
    return {name: [None if pd.isna(v) else v for v in frame[name].tolist()] for name in frame}


def lay_out_inputs(folder):
    """What the command lines and the jobs of `LINES` and `JOBS` read."""
    for table in (FIXTURES / "tables").iterdir():
        copied(f"tables/{table.name}", folder)
    for name in ("command", "command-classifier", "cv"):
        copied(f"models/{name}.zarr", folder)
    # It was fitted without --keep-missing and --keep-unseen.
    shutil.copytree(released_files.FIXTURES / "models/command.zarr", folder / "strict.zarr")


READING = "--decimal , --day-first --missing ? --keep-missing --keep-unseen"
INGESTS = {
    "orders": f"--target price --exclude id --min-category-rows 3 {READING}",
    "shops": f"--target paid --features size,shop,price {READING}",
}
BARE = "--no-header --features column_1,column_2,column_3"
ODD = "--encoding cp1252 --delimiter tab --decimal , --missing ? --keep-missing --keep-unseen"
LINES = [
    f"ingest orders.csv out.zarr {INGESTS['orders']} --quiet",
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
]
INGEST = """\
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
EXACT = 'model = {alpha = 0.1, tol = 1e-9}\npublish = {model = "out.zarr", keep = 0}\n'
PREDICT = 'predict = {sources = "new.csv", output = "out.csv", id = "id", '
JOBS = {
    "by time": f'{EXACT}{PREDICT}interval = 0.5, std = true}}\nsplit.time = "sold"\n{INGEST}',
    "by group": f'{EXACT}{PREDICT}proba = true}}\nsplit = {{group = "id", seed = 3}}\n'
    + INGEST.replace('target = "price"', 'target = "paid"'),
}


def outcome(line):
    """A command's result in the working folder, and the predictions that it wrote."""
    found = {"result": pinned(command(line))}
    if Path("out.csv").exists():
        found["predictions"] = columns_of("out.csv")
    return found

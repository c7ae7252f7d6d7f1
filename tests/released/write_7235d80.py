"""Write the fixtures of release 7235d80. It must be run on that commit, and refuses any other.

    PYTHONPATH=CHECKOUT_OF_7235d80 python tests/released/write_7235d80.py

The fixtures stand for files that users have. If a test fails on one, fix the package.
Unlike the tests, this script uses the release's private names, to keep the files small.
"""

import contextlib
import dataclasses
import json
import pickle
import shutil
import subprocess
import sys
import tempfile
import warnings
from operator import attrgetter
from pathlib import Path
from unittest import mock

import files_7235d80 as files
import joblib
import numpy as np
import pandas as pd
import released_files
from files_7235d80 import FIXTURES, MODELS, as_json, problem, uncertainty
from released_files import TIGHT, command, outputs
from sklearn.exceptions import ConvergenceWarning
from write_fixtures import record

import krr_dask
from krr_dask import KRR, KRRCV, Kernel, KRRClassifier, datasets, load, tables

RELEASE, ROWS = "7235d80", 60
METHODS = {
    "KRR": "fit predict predict_interval score save",
    "KRRCV": "fit predict predict_interval score save",
    "KRRClassifier": "fit predict predict_proba decision_function score save",
    "ASkotch": "paper",
    "ConvergenceDisplay": "from_estimator plot",
    "tables.Table": "find read",
}
JOB = f"""\
{files.INGEST}
[split]
test_fraction = 0.25
time = "sold"

[model]
MODEL

[publish]
model = "published.zarr"
report = "published.html"
keep = 2
"""
GAPS = """\
id,size,shop,sale,sold,price
1,0.5,north,True,2024-01-02 03:00,10.0
2,,south,False,2024-01-03 04:00,15.0
3,1.5,east,True,2024-02-01 05:00,15.0
4,2.5,süd,False,2024-02-03 06:00,25.0
5,2.0,south,False,2024-01-04 07:00,20.0
"""


def zip_up(folder):
    """A dataset's one chunk is padded to 8 MiB, and a subset leaves most coefficients zero."""
    shutil.make_archive(folder, "zip", folder)
    shutil.rmtree(folder)


def write_names():
    modules = {"": krr_dask, "datasets.": datasets, "tables.": tables}
    names = [prefix + name for prefix, module in modules.items() for name in module.__all__]
    record("names", {module.__name__: module.__all__ for module in modules.values()})
    names += [f"{kind}.{name}" for kind, methods in METHODS.items() for name in methods.split()]
    signatures = {name: released_files.parameters(attrgetter(name)(krr_dask)) for name in names}
    record("signatures", signatures)


def write_arguments():
    described = {}
    for name, parser in released_files.subcommands().items():
        required = ["x" for action in released_files.positionals(parser) if action.nargs != "*"]
        lines = []
        for flag, action in released_files.flags(parser).items():
            words = action.choices or ["3", "0.5", "5%", "word"]
            if action.dest != "help":
                lines += [flag] if action.nargs == 0 else [f"{flag} {word}" for word in words]
        accepted = [line for line in lines if files.is_accepted(name, *required, *line.split())]
        described[name] = {"positionals": required, "accepts": accepted}
    record("flags", described)


def write_tables():
    rng, n = np.random.default_rng(0), ROWS + 6
    size, shop = rng.uniform(0, 3, n), rng.choice(["north", "south", "süd"], n).astype(object)
    price = 10 * size + 5 * (shop == "north") + rng.normal(0, 1, n)
    shop[[3, 9, 20, ROWS + 1]] = "rare", "rarer", "?", "unseen"
    size[[5, 11, ROWS + 2]] = np.nan
    sold = pd.Timestamp("2024-01-01") + pd.to_timedelta(rng.integers(0, 9999, n), "h")
    table = pd.DataFrame(
        {
            "id": [f"{k // 2:05d}" for k in range(n)],
            "size": size.round(3),
            "shop": shop,
            "rebate": [f"{k}%" for k in rng.integers(0, 30, n)],
            "opens": [f"{k}:30" for k in rng.integers(6, 12, n)],
            "sold": sold.strftime("%d/%m/%Y %H:%M"),
            "paid": np.where(price + rng.normal(0, 3, n) > 16, "card", "cash"),
            "price": price.round(2),
        }
    )
    Path("tables").mkdir()
    european = {"index": False, "decimal": ",", "na_rep": "?"}
    table[:ROWS].to_csv("tables/orders.csv", sep=";", **european)
    table[ROWS:].to_csv("tables/new.csv", sep=";", **european)
    Path("tables/gaps.csv").write_text(GAPS, encoding="utf-8")
    odd = pd.read_csv("tables/gaps.csv", parse_dates=["sold"])
    odd.to_csv("tables/odd.csv", sep="\t", encoding="cp1252", date_format="%d/%m/%Y", **european)
    bare = pd.DataFrame(np.column_stack(problem("plain")[0])[:8].round(3))
    bare.to_csv("tables/bare.csv", index=False, header=False)


def write_datasets():
    described = {}
    for name, flags in files.INGESTS.items():
        command(f"ingest tables/orders.csv {name}.zarr {flags}")
        dataset = tables.open_dataset(f"{name}.zarr")
        assert dataset.encoding.to_dict()["version"] == 2
        command(f"ingest tables/new.csv new.zarr --like {name}.zarr")
        fields = "feature_names", "target_name", "classes", "fingerprint", "provenance"
        described[name] = {field: getattr(dataset, field) for field in fields}
        described[name] |= {"X": dataset.X.compute(), "y": dataset.y.compute()}
        described[name]["new X"] = tables.open_dataset("new.zarr").X.compute()
        shutil.rmtree("new.zarr")
    record("datasets", described)


def describe(model, queries):
    names = [name for name in vars(model) if name.endswith("_") and name[0] != "_"]
    names += ["dual_coef_", "kernel_", "n_rows_solved_"]
    return {
        "class": type(model).__name__,
        "parameters": files.parameters_of(model),
        "attributes": {name: as_json(getattr(model, name)) for name in names},
        "outputs": outputs(model, queries),
        "uncertainty": uncertainty(model, queries),
    }


def dump(name, value):
    Path(f"pickles/{name}.pickle").write_bytes(pickle.dumps(value))


@contextlib.contextmanager
def as_if_large(has_neighbours):
    patches = {
        "krr_dask.fitting.subsets.LEAST_ROWS": 100,
        "krr_dask.fitting.ladder.ONE_BLOCK": 40,
        "krr_dask.learning.detail.BLOCK": 48,
        "krr_dask.solver.settings._exact_block_size": lambda system, *_: min(system.n_rows, 200),
    }
    if not has_neighbours:
        patches["krr_dask.fitting.budget.Budget.neighbours"] = lambda *_: 1
    with contextlib.ExitStack() as stack:
        for target, value in patches.items():
            stack.enter_context(mock.patch(target, value))
        yield


def fitted(name):
    rows = MODELS[name][0]
    if rows in files.DATASETS:
        command(f"fit {rows}.zarr models/{name}.zarr --kernel learned --tol 1e-9")
        return load(f"models/{name}.zarr")
    budget = {"max_passes": 0.5, "random_state": 0}
    model = {
        "learned": KRR("learned", **TIGHT),
        "learned-classifier": KRRClassifier("learned", class_weight={"low": 2.0}, **TIGHT),
        "kernel": KRR(files.summed_kernel(), alpha=0.1, **TIGHT),
        "cv": KRRCV(bandwidths=[0.01, 1.5], alphas=[0.1, 1000.0], **TIGHT),
        "binary": KRRClassifier("matern32", alpha=0.1, **TIGHT),
        "subset": KRR("learned", **budget),
        "subset-classifier": KRRClassifier("laplacian", alpha=0.1, **budget),
        "neighbours": KRR("matern32", 1.0, 0.01, **budget),
        "own-kernel": KRR("learned", **budget),
        "own-kernel-classifier": KRRClassifier("learned", **budget),
    }[name]
    with as_if_large(has_neighbours=not name.startswith("subset")):
        for seed in range(20):  # a last step's own kernel is kept only if it predicts better
            model.set_params(random_state=seed).fit(*problem(rows)[0])
            if model._expansion.origin.step_kernel or not name.startswith("own-kernel"):
                break
    origin = model._expansion.origin
    assert (origin.n_solved is not None) == rows.endswith("waves"), name
    assert bool(origin.n_neighbours) == name.startswith(("neighbours", "own-kernel")), name
    model.save(f"models/{name}.zarr")
    return model


def write_models():
    Path("pickles").mkdir()
    described = {}
    for name, (rows, version) in MODELS.items():
        model = fitted(name)
        root = json.loads(Path(f"models/{name}.zarr/zarr.json").read_text())
        assert root["attributes"]["krr_dask_model"]["format_version"] == version, name
        dump(name, model)
        described[name] = describe(model, problem(rows)[1])
        if name in ("learned", "learned-classifier", "own-kernel"):
            dump(f"{name}.calibrated", model)
            joblib.dump(load(f"models/{name}.zarr"), f"pickles/{name}.joblib")
        zip_up(f"models/{name}.zarr")
    record("models", described)

    named = Kernel("matern52", pd.Series([1.0, 2.0, 4.0], index=["c", "a", "b"]))
    options = tables.ReadOptions(delimiter=",", no_header=True)
    others = {
        "summed-kernel": files.summed_kernel(),
        "named-kernel": named,
        "unfitted": files.exact_fit("sum")[0],
        "read-options": options,
        "encoding": tables.open_dataset("orders.zarr").encoding,
    }
    for name, value in others.items():
        dump(name, value)
    zip_up("pickles")
    described = {"summed-kernel": files.terms(files.summed_kernel())}
    record("others", described | {"read-options": dataclasses.asdict(options)})


def write_exact_fits():
    described = {}
    for name in files.EXACT_FITS:
        model, rows = files.exact_fit(name)
        arguments, queries = problem(rows)
        described[name] = describe(model.fit(*arguments), queries)
        del described[name]["uncertainty"]
    record("exact-fits", described)


def write_checkpoints():
    described = {}
    for name in ("learned", *files.WITH_SUBSETS):
        folder = Path("checkpoints", name)
        arguments, queries = problem("plain" if name == "learned" else "many")
        model = files.interrupted(name, checkpoint=folder).fit(*arguments)
        assert not model.converged_ and any(folder.glob("subset-*")) == (name != "learned")
        finished = KRR(model.kernel_, alpha=model.alpha_, tol=1e-7).fit(*arguments)
        assert finished.converged_
        kept = ["kernel_", "alpha_", "n_rows_solved_"]
        kept += ["n_iter_", "dual_coef_", "history_"] if name == "learned" else []
        described[name] = {key: as_json(getattr(model, key)) for key in kept}
        described[name]["finished"] = finished.predict(queries)
        zip_up(folder)
    record("checkpoints", described)


def write_results():
    described = {}
    for name in (*files.LINES, *files.JOBS):
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            files.lay_out_inputs(Path(folder))
            if name in files.JOBS:
                Path("job.toml").write_text(files.JOBS[name])
            described[name] = files.outcome("run job.toml" if name in files.JOBS else name)
            if name.startswith("ingest"):
                described[name]["fingerprint"] = tables.open_dataset("out.zarr").fingerprint
    record("results", described)


def write_job():
    """Version 1 is kept, version 2 is withdrawn, and version 3 is published."""
    Path("job").mkdir()
    queries, described = problem("orders")[1], {}
    settings = ["alpha = 0.1", "alpha = 1000.0", 'kernel = "learned"']
    with contextlib.chdir("job"):
        files.copied("tables/orders.csv", Path.cwd())
        for number, setting in enumerate(settings, 1):
            Path("job.toml").write_text(JOB.replace("MODEL", setting))
            described["run"] = files.pinned(command("run job.toml"))
            model = load("published.zarr")
            described[str(number)] = outputs(model, queries) | uncertainty(model, queries)
            if number == 2:
                described["rollback"] = files.pinned(command("rollback job.toml"))
        described["versions"] = files.pinned(command("versions job.toml"))
    record("job", described)
    zip_up("job")


if __name__ == "__main__":
    package = Path(krr_dask.__file__).parent
    if subprocess.run(["git", "diff", "--quiet", RELEASE, "--", "."], cwd=package).returncode:
        sys.exit(f"{package} is not as it was in {RELEASE}.")
    warnings.simplefilter("ignore", ConvergenceWarning)
    shutil.rmtree(FIXTURES, ignore_errors=True)
    FIXTURES.mkdir()
    with contextlib.chdir(FIXTURES):
        Path(".gitattributes").write_text("# Line endings must not be converted.\n* -text\n")
        write_names()
        write_arguments()
        write_tables()
        write_datasets()
        write_models()
        write_exact_fits()
        write_checkpoints()
        write_results()
        write_job()
        for name in files.DATASETS:
            zip_up(f"{name}.zarr")

"""Write the fixtures that a release's entry in `releases.py` describes, by that release's own code.

    mkdir RELEASE && git archive COMMIT krr_dask | tar -x -C RELEASE
    PYTHONPATH=RELEASE python tests/released/write_fixtures.py COMMIT

It reads `fixtures/COMMIT/tables`, and adds the records that are missing beside it, with their
files. It replaces none, since they stand for files that users have: if a test fails on one, fix the
package. Unlike the tests, it uses the release's private names, to keep the files small.
"""

import contextlib
import dataclasses
import io
import json
import pickle
import shutil
import subprocess
import sys
import tarfile
import tempfile
import warnings
from operator import attrgetter
from pathlib import Path
from unittest import mock

import joblib
import released_files as files
from released_files import command, outputs, plain, uncertainty
from releases import RELEASES, THIRD, records_of
from sklearn.exceptions import ConvergenceWarning

import krr_dask
from krr_dask import datasets, load, tables

METHODS = {
    "KRR": "fit predict predict_interval predict_gradient explain score save",
    "KRRCV": "fit predict predict_interval predict_gradient explain score save",
    "KRRClassifier": "fit predict predict_proba decision_function explain score save",
    "ASkotch": "paper",
    "ConvergenceDisplay": "from_estimator plot",
    "tables.Table": "find read",
}
MODULES = {"": krr_dask, "datasets.": datasets, "tables.": tables}
DATASET_FIELDS = "feature_names", "target_name", "classes", "fingerprint", "provenance"
# These differ from run to run, or are messages.
UNPINNED = {"source_fingerprint", "seconds", "notes", "dropped", "failed_thresholds"}

MAX_RECORDED = 10_000  # characters of an attribute. A wider kernel shows in the predictions.


class Killed(BaseException):
    """Ends a fit or a command as a kill would: nothing handles it."""


def kill(*_):
    raise Killed


@contextlib.contextmanager
def patched(patches):
    with contextlib.ExitStack() as stack:
        for target, value in patches.items():
            stack.enter_context(mock.patch(target, value))
        yield


@contextlib.contextmanager
def in_empty_folder():
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        yield Path(folder)


def keep(release, folder):
    """Zipped, because a dataset's one chunk is padded to 8 MiB."""
    shutil.make_archive(release.folder / folder, "zip", folder)


def pinned(result):
    if isinstance(result, dict):
        return {key: pinned(value) for key, value in result.items() if key not in UNPINNED}
    if isinstance(result, list):
        return [pinned(value) for value in result]
    return result


def describe_names(release):
    return {module.__name__: module.__all__ for module in MODULES.values()}


def describe_signatures(release):
    names = [prefix + name for prefix, module in MODULES.items() for name in module.__all__]
    for kind, methods in METHODS.items():
        owner = attrgetter(kind)(krr_dask)
        names += [f"{kind}.{name}" for name in methods.split() if hasattr(owner, name)]
    return {name: files.parameters(attrgetter(name)(krr_dask)) for name in names}


def describe_positionals(release):
    return {
        name: [[action.metavar, action.nargs] for action in files.positionals(parser)]
        for name, parser in files.subcommands().items()
    }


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


def describe_flags(release):
    described = {
        f"{name} {flag}": describe_flag(parser, flag, action)
        for name, parser in files.subcommands().items()
        for flag, action in files.flags(parser).items()
        if action.dest != "help"
    }
    del described["demo --workers"]["default"]  # it depends on the cores
    return described


def describe_accepted_flags(release):
    described = {}
    for name, parser in files.subcommands().items():
        required = ["x" for action in files.positionals(parser) if action.nargs != "*"]
        lines = []
        for flag, action in files.flags(parser).items():
            words = action.choices or ["3", "0.5", "5%", "word"]
            if action.dest != "help":
                lines += [flag] if action.nargs == 0 else [f"{flag} {word}" for word in words]
        accepted = [line for line in lines if files.is_accepted(name, *required, *line.split())]
        described[name] = {"positionals": required, "accepts": accepted}
    return described


def write_datasets(release):
    described = {}
    release.copied(f"tables/{release.table}", Path.cwd())
    release.copied(f"tables/{release.new_table}", Path.cwd())
    for name, flags in release.datasets.items():
        command(f"ingest {release.table} {name}.zarr {flags}")
        command(f"ingest {release.new_table} new.zarr --like {name}.zarr")
        dataset = tables.open_dataset(f"{name}.zarr")
        described[name] = {field: getattr(dataset, field) for field in DATASET_FIELDS}
        described[name] |= {"X": dataset.X.compute(), "y": dataset.y.compute()}
        described[name]["new X"] = tables.open_dataset("new.zarr").X.compute()
        keep(release, f"{name}.zarr")
    return described


def describe(model, queries):
    names = [name for name in vars(model) if name.endswith("_") and name[0] != "_"]
    names += [name for name in ("dual_coef_", "kernel_", "n_rows_solved_") if hasattr(model, name)]
    attributes = {name: plain(getattr(model, name)) for name in names}
    return {
        "class": type(model).__name__,
        "parameters": plain(model.get_params(deep=False)),
        "attributes": {k: v for k, v in attributes.items() if len(json.dumps(v)) <= MAX_RECORDED},
        "outputs": outputs(model, queries),
    }


def fitted(release, fit, **parameters):
    arguments, _ = release.problem(fit.rows)
    return fit.estimator().set_params(**parameters).fit(*arguments, **fit.options)


def format_version(path):
    root = json.loads(Path(path, "zarr.json").read_text())
    return root["attributes"]["krr_dask_model"]["format_version"]


def save(release, model, path):
    """A correction is kept only if it predicts better, so a version may take several seeds."""
    if model.flags:
        command("fit", release.copied(f"{model.rows}.zarr", Path.cwd()), path, *model.flags.split())
        assert format_version(path) == model.version, path
        return load(path)
    for seed in range(20):
        with patched(model.patches):
            estimator = fitted(release, model, random_state=seed)
        estimator.save(path)
        if format_version(path) == model.version:
            return estimator
    raise AssertionError(f"No seed gives {path} the version {model.version}.")


def dump(value, name):
    path = Path("pickles", name)
    path.parent.mkdir(exist_ok=True)
    if name.endswith(".joblib"):
        joblib.dump(value, path)
    else:
        path.write_bytes(pickle.dumps(value))


def write_model(release, name, model):
    path = f"models/{name}.zarr"
    estimator = save(release, model, path)
    keep(release, path)
    for ending in model.pickles:
        if "calibrated" not in ending:
            dump(load(path) if "loaded" in ending else estimator, f"{name}.{ending}")

    _, queries = release.problem(model.rows)
    described = describe(estimator, queries)
    if hasattr(krr_dask.KRR, "predict_interval"):
        described["uncertainty"] = uncertainty(estimator, queries)
    if "calibrated.pickle" in model.pickles:
        dump(estimator, f"{name}.calibrated.pickle")
    if model.has_features:
        described["features"] = files.features(estimator, queries)
    if model.flags:
        command("predict", path, release.folder / "tables" / release.new_table, "out.csv")
        described["table"] = files.columns_of("out.csv")["prediction"]
    return described


def write_objects(release):
    objects = {name: make() for name, make in release.objects.items()}
    objects["unfitted"] = release.unfitted.estimator()
    store = release.copied(f"{next(iter(release.datasets))}.zarr", Path.cwd())
    objects["encoding"] = tables.open_dataset(store).encoding

    _, queries = release.problem(release.unfitted.rows)
    described = {"unfitted": describe(fitted(release, release.unfitted), queries)}
    described["read-options"] = dataclasses.asdict(objects["read-options"])
    if "summed-kernel" in objects:
        described["summed-kernel"] = objects["summed-kernel"]
    if "pipeline" in objects:
        arguments, queries = release.problem("plain")
        scaler, last = objects["pipeline"].fit(*arguments)
        described["pipeline"] = describe(last, scaler.transform(queries))
    for name, value in objects.items():
        for pickler in release.picklers:
            dump(value, f"{name}.{pickler}")
    return described


def write_models(release):
    record(release, "others", write_objects(release))
    described = {name: write_model(release, name, model) for name, model in release.models.items()}
    keep(release, "pickles")
    return described


def describe_exact_fits(release):
    return {
        name: describe(fitted(release, fit), release.problem(fit.rows)[1])
        for name, fit in release.exact_fits.items()
    }


def write_checkpoint(release, name, checkpoint):
    folder = f"checkpoints/{name}"
    _, queries = release.problem(checkpoint.rows)
    with patched(checkpoint.patches):
        if checkpoint.dies_in:
            with patched({checkpoint.dies_in: kill}), contextlib.suppress(Killed):
                fitted(release, checkpoint, checkpoint=folder)
            keep(release, folder)
        model = fitted(release, checkpoint, checkpoint=folder)
    assert not model.converged_, name
    if not checkpoint.dies_in:
        keep(release, folder)
    described = describe(model, queries)
    if checkpoint.dies_in:
        described["subset"] = model.dual_coef_.nonzero()[0]

    finished = fitted(release, checkpoint, checkpoint=folder, solver=None, max_passes=100, tol=1e-9)
    assert finished.converged_, name
    return described | {"finished": outputs(finished, queries)}


def write_checkpoints(release):
    return {name: write_checkpoint(release, name, c) for name, c in release.checkpoints.items()}


def describe_results(release):
    described = {}
    for line in release.lines:
        with in_empty_folder() as folder:
            release.lay_out_inputs(folder)
            described[line] = pinned(files.outcome(line))
    for name, text in release.exact_jobs.items():
        with in_empty_folder() as folder:
            release.lay_out_inputs(folder)
            Path("job.toml").write_text(text)
            described[name] = pinned(files.outcome("run job.toml"))
    return described


def write_job(release):
    job, described = release.job, {}
    _, queries = release.problem(job.rows)
    has_versions = len(job.settings) > 1
    Path("job").mkdir()
    with contextlib.chdir("job"):
        for name in job.inputs:
            release.copied(name, Path.cwd())
        for number, setting in enumerate(job.settings, 1):
            Path("job.toml").write_text(job.text.replace("MODEL", setting))
            described["run"] = pinned(command("run job.toml"))
            if has_versions:
                model = load("published.zarr")
                described[str(number)] = outputs(model, queries) | uncertainty(model, queries)
            if number == 2:
                described["rollback"] = pinned(command("rollback job.toml"))
        if has_versions:
            described["versions"] = pinned(command("versions job.toml"))
    keep(release, "job")
    return described


def write_intent(release):
    """What a rollback leaves that is killed as it begins."""
    job = release.lay_out_job(Path.cwd())
    dying = {"krr_dask.jobs.publishing.Publisher._carry_out": kill}
    with patched(dying), contextlib.suppress(Killed):
        command("rollback", job / "job.toml")
    shutil.copyfile(job / "job.run/versions/intent.json", release.folder / "intent.json")


def write_prediction_files(release):
    """They record their model's place, so it is given one that is no path of this machine."""
    release.lay_out_inputs(Path.cwd())
    load("command.zarr").save("memory://model.zarr")
    Path("predictions").mkdir()
    for ending in ("csv", "parquet", "zarr"):
        output = f"predictions/out.{ending}"
        command(f"predict memory://model.zarr {release.new_table} {output} --id id --std")
    keep(release, "predictions")


def record(release, name, entries):
    """One entry to a line."""
    lines = [f"{json.dumps(key)}: {json.dumps(plain(value))}" for key, value in entries.items()]
    (release.folder / f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    records_of.cache_clear()


# In this order, because the later ones read what the earlier ones wrote.
RECORDS = {
    "names": describe_names,
    "signatures": describe_signatures,
    "positionals": describe_positionals,
    "flags": describe_flags,
    "accepted-flags": describe_accepted_flags,
    "datasets": write_datasets,
    "models": write_models,
    "exact-fits": describe_exact_fits,
    "checkpoints": write_checkpoints,
    "results": describe_results,
    "job": write_job,
}
LATER_FILES = {"intent.json": write_intent, "predictions.zip": write_prediction_files}


def write_missing(release):
    for name, write in RECORDS.items():
        if name not in records_of(release):
            with in_empty_folder():
                entries = write(release)
            if entries:
                record(release, name, entries)
    if RELEASES.index(release) >= RELEASES.index(THIRD):
        for name, write in LATER_FILES.items():
            if not (release.folder / name).exists():
                with in_empty_folder():
                    write(release)


def is_imported(commit):
    """Whether the krr_dask that this process has is that commit's, file for file."""
    root = Path(krr_dask.__file__).parents[1]
    repository = Path(__file__).parents[2]
    export = subprocess.check_output(["git", "archive", commit, "krr_dask"], cwd=repository)
    with tarfile.open(fileobj=io.BytesIO(export)) as archive:
        for member in archive:
            if member.isfile():
                path = root / member.name
                if not path.exists() or path.read_bytes() != archive.extractfile(member).read():
                    return False
    return True


if __name__ == "__main__":
    by_commit = {release.commit: release for release in RELEASES}
    if len(sys.argv) != 2 or sys.argv[1] not in by_commit:
        sys.exit(f"Name one of the releases: {', '.join(by_commit)}.")
    if not is_imported(sys.argv[1]):
        sys.exit(f"{Path(krr_dask.__file__).parent} is not as it was in {sys.argv[1]}.")
    warnings.simplefilter("ignore", ConvergenceWarning)
    write_missing(by_commit[sys.argv[1]])

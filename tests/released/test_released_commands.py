"""The command lines of every release mean the same, and their results keep their entries."""

import re
from pathlib import Path

import fsspec
import pytest
from released_files import (
    assert_holds,
    command,
    flags,
    is_accepted,
    outcome,
    parsed,
    positionals,
    printed,
    subcommands,
)
from releases import CODED, FIRST, SECOND, THIRD, ZONED, each

from krr_dask import __version__, load
from krr_dask.cli import main
from krr_dask.tables import open_dataset

CALIBRATED = 1e-2  # of uncertainties of up to 35, which an optimizer calibrates
# The first two were off. Now they are unset, which allows gaps and new levels in an ingest.
CHANGED_DEFAULTS = {"--keep-missing": None, "--keep-unseen": None, "demo --kernel": "auto"}


def upgraded(line):
    """With the changelog's steps for having a line of 0.1.0 do just what it did."""
    if line.startswith("ingest") and "--keep-missing" not in line:
        line += " --no-keep-missing --no-keep-unseen"
    if line.startswith("ingest deliveries.csv") and "--time-zone" not in line:
        line += " --time-zone UTC"
    if line.startswith("fit") and not re.search("--kernel|--bandwidth|--tune|--preset", line):
        line += " --kernel rbf"
    return line.replace("--drop-invalid", "--max-dropped 1")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


def commands_of(release):
    return release.recorded("positionals")


@each(commands_of)
def test_the_positional_arguments(release, name):
    found, released = positionals(subcommands()[name]), commands_of(release)[name]
    assert [[action.metavar, action.nargs] for action in found[: len(released)]] == released
    assert all(action.nargs in ("?", "*") for action in found[len(released) :])


@each(commands_of)
def test_the_flags_keep_their_values_and_defaults(release, name):
    parser, described = subcommands()[name], release.recorded("flags")
    released = {key.split()[1]: value for key, value in described.items() if key.split()[0] == name}
    assert {"--help", "-h", "--json", *released} <= set(flags(parser))
    for flag, pinned in released.items():
        if "default" in pinned:
            default = CHANGED_DEFAULTS.get(flag, pinned["default"])
            assert parsed(parser, flag, []) == CHANGED_DEFAULTS.get(f"{name} {flag}", default), flag
        for line, value in pinned["accepts"].items():
            assert repr(parsed(parser, flag, line.split())) == repr(value), line


@each(commands_of)
def test_the_command_accepts_what_it_accepted(release, name):
    released = release.recorded("accepted-flags")[name]
    words = [name, *released["positionals"]]
    assert [line for line in released["accepts"] if not is_accepted(*words, *line.split())] == []
    assert not is_accepted(*words, "--never-a-flag")


def test_the_demo_takes_two_to_four_workers():
    assert parsed(subcommands()["demo"], "--workers", []) in (2, 3, 4)


@each(lambda release: [line for line in release.lines if not line.startswith("fit")])
def test_a_command_gives_what_it_gave(folder, release, name):
    release.lay_out_inputs(folder)
    for flags_then, dataset in ((CODED, "coded.zarr"), (ZONED, "zoned.zarr")):
        # Their encodings are stored in other words now. Written again, they keep their fingerprint.
        if name.endswith(flags_then):
            (folder / "then").mkdir()
            release.copied(dataset, folder / "then").rename("out.zarr")
    found, released = outcome(upgraded(name)), release.recorded("results")[name]
    rounding = 0 if name.startswith("ingest") else release.result_rounding
    assert_holds(found["result"], released["result"], tolerance=rounding)
    assert found.get("fingerprint") == released.get("fingerprint")
    for column, values in released.get("predictions", {}).items():
        tolerance = rounding if column == "prediction" else CALIBRATED
        assert_holds(found["predictions"][column], values, column, tolerance)


@each(lambda release: [line for line in release.lines if line.startswith("fit")])
def test_fit_solves_the_same_problem(folder, release, name):
    release.lay_out_inputs(folder)
    found, released = outcome(upgraded(name)), release.recorded("results")[name]
    assert set(released["result"]) <= set(found["result"])
    same = {key: released["result"][key] for key in ("rows", "converged", "bandwidth", "alpha")}
    assert_holds(found["result"], same, tolerance=1e-9)
    assert_holds(found["parameters"], released["parameters"])


@each(lambda release: release.exact_jobs)
def test_a_job_with_a_given_kernel_gives_what_it_gave(folder, release, name):
    release.lay_out_inputs(folder)
    Path("job.toml").write_text(release.exact_jobs[name])
    found, released = outcome("run job.toml"), release.recorded("results")[name]
    result, predictions = found["result"], released["predictions"]
    for key, value in released["result"].items():
        if key in ("fit", "refit"):  # a better solver may change their figures
            assert set(value) <= set(result[key])
        else:
            assert_holds(result[key], value, key, release.result_rounding)
    assert set(predictions) <= set(found["predictions"])
    same = {key: predictions[key] for key in ("id", "prediction")}
    assert_holds(found["predictions"], same, tolerance=release.result_rounding)


@pytest.mark.parametrize("ending", ["csv", "parquet", "zarr"])
def test_a_releases_prediction_file_is_known_as_ours_and_replaced(folder, ending):
    THIRD.lay_out_inputs(folder)
    output = THIRD.copied("predictions", folder) / f"out.{ending}"
    assert command("predict command.zarr deliveries.csv", output)["rows"] == 100


def test_results_give_absolute_paths(folder):
    FIRST.lay_out_inputs(folder)
    ingested = printed("ingest sales.csv out.zarr --target price --exclude id")
    assert ingested["store"] == str(folder / "out.zarr")
    assert printed("predict command.zarr sales.csv out.csv")["output"] == str(folder / "out.csv")
    job = FIRST.lay_out_job(folder)
    published = printed("run", job / "job.toml")
    assert published["model"] == str(job / "published.zarr")
    assert published["report"] == str(job / "published.html")


def test_ingest_allows_500_categories_by_default(folder):
    for count, width in ((500, 500), (501, 1)):  # beyond, they are coded
        rows = "".join(f"shop{k % count},{k}\n" for k in range(2 * count))
        (folder / "many.csv").write_text("shop,price\n" + rows)
        assert main(["ingest", "many.csv", "many.zarr", "--target", "price"]) == 0
        assert open_dataset("many.zarr").X.shape[1] == width


def test_the_flags_of_fit_reach_the_estimator(folder):
    FIRST.copied("prices.zarr", folder)
    command(
        "fit prices.zarr model.zarr --preset qm9 --bandwidth 3 --alpha-per-row 0.5 --tol 0.25 "
        "--no-standardize --no-fit-intercept --max-passes 50 --max-time 600 --precision float64 "
        "--engine numba --random-state 7 --paper --block-size 30 --rank 20 --acceleration none "
        "--damping ridge --sketch sparse_sign"
    )
    solver = {"block_size": 30, "rank": 20, "sampling": "uniform", "acceleration": None}
    expected = {"kernel": "laplacian", "bandwidth": 3, "alpha": 30.0, "tol": 0.25}
    expected |= {"standardize": False, "fit_intercept": False, "max_passes": 50, "max_time": 600}
    expected |= {"precision": "float64", "engine": "numba", "random_state": 7}
    expected["solver"] = solver | {"damping": "ridge", "sketch": "sparse_sign"}
    assert_holds(load("model.zarr").get_params(deep=False), expected)


@pytest.mark.parametrize("kernel", ["learned", "auto"])
def test_fit_learns_a_kernel(folder, kernel):
    result = command("fit", SECOND.copied("orders.zarr", folder), "out.zarr", "--kernel", kernel)
    assert result["rows"] == result["rows_solved"] == 60 and load("out.zarr").kernel == kernel


def test_the_version_flag(capsys):
    with pytest.raises(SystemExit) as stop:
        main(["--version"])
    assert stop.value.code == 0
    assert capsys.readouterr().out == f"krr-dask {__version__}\n"


@pytest.mark.parametrize(
    "line",
    [
        "fit absent.zarr out.zarr",
        "ingest gaps.csv out.zarr --target price --features size",
        "ingest gaps.csv out.zarr --target price --features size --max-dropped 0.1",
        "predict strict.zarr gaps.csv out.csv --keep-missing",
        "predict strict.zarr gaps.csv out.csv --keep-unseen",
        "predict strict.zarr gaps.csv out.csv --max-dropped 10%",
        "predict command.zarr new.csv out.csv --proba",
        "evaluate strict.zarr gaps.csv --no-report",
    ],
)
def test_a_refusal_exits_with_1(folder, line):
    SECOND.lay_out_inputs(folder)
    assert main(upgraded(line).split()) == 1 and not list(folder.glob("out.*"))


@pytest.mark.parametrize("line", ["fit", "rollback job.toml --to word"])
def test_bad_flags_exit_with_2(line):
    with pytest.raises(SystemExit) as stop:
        main(line.split())
    assert stop.value.code == 2


def test_an_interrupt_exits_with_130():
    class Interrupted(fsspec.AbstractFileSystem):
        def __init__(self, **options):
            raise KeyboardInterrupt

    fsspec.register_implementation("interrupted", Interrupted, clobber=True)
    assert main(["fit", "interrupted://data.zarr", "out.zarr"]) == 130

"""The command lines of release 0.1.0 mean the same, and their results keep their entries."""

import pytest
from released_files import (
    assert_holds,
    command,
    copied,
    flags,
    parsed,
    positionals,
    recorded,
    subcommands,
)

from krr_dask import __version__, load
from krr_dask.cli import main
from krr_dask.tables import open_dataset

POSITIONALS, FLAGS, RESULTS = map(recorded, ("positionals", "flags", "results"))


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("sales.csv", "prices.zarr", "models/command.zarr"):
        copied(name, tmp_path)
    return tmp_path


@pytest.mark.parametrize("name", POSITIONALS)
def test_the_positional_arguments(name):
    found, released = positionals(subcommands()[name]), POSITIONALS[name]
    assert [[action.metavar, action.nargs] for action in found[: len(released)]] == released
    assert all(action.nargs in ("?", "*") for action in found[len(released) :])


@pytest.mark.parametrize("name", POSITIONALS)
def test_the_flags_keep_their_choices_types_and_defaults(name):
    parser = subcommands()[name]
    released = {key.split()[1]: value for key, value in FLAGS.items() if key.split()[0] == name}
    assert {"--help", "-h", "--json", *released} <= set(flags(parser))
    for flag, pinned in released.items():
        if "default" in pinned:
            assert parsed(parser, flag, []) == pinned["default"], flag
        for line, value in pinned["accepts"].items():
            assert repr(parsed(parser, flag, line.split())) == repr(value), line


def test_the_demo_takes_two_to_four_workers():
    assert parsed(subcommands()["demo"], "--workers", []) in (2, 3, 4)


def test_the_version_flag_and_the_exit_codes(folder, capsys):
    for words, code in ((["--version"], 0), (["fit"], 2)):
        with pytest.raises(SystemExit) as stop:
            main(words)
        assert stop.value.code == code
    assert capsys.readouterr().out == f"krr-dask {__version__}\n"
    assert main(["fit", "absent.zarr", "model.zarr"]) == 1


def test_ingest(folder):
    result = command("ingest sales.csv data.zarr --target price --exclude id")
    local = {"store": str(folder / "data.zarr"), "source_fingerprint": result["source_fingerprint"]}
    assert_holds(result, RESULTS["ingest"] | local)


def test_ingest_allows_500_categories_by_default(folder):
    for count, width in ((500, 500), (501, 1)):  # beyond, they are coded
        rows = "".join(f"shop{k % count},{k}\n" for k in range(2 * count))
        (folder / "many.csv").write_text("shop,price\n" + rows)
        assert main(["ingest", "many.csv", "many.zarr", "--target", "price"]) == 0
        assert open_dataset("many.zarr").X.shape[1] == width


def test_fit_with_no_flags(folder):
    result, released = command("fit prices.zarr model.zarr"), RESULTS["fit"]
    assert set(released) <= set(result)
    same = {key: released[key] for key in ("rows", "converged", "bandwidth", "alpha")}
    assert_holds(result, same, tolerance=1e-9)
    assert_holds(load("model.zarr").get_params(deep=False), RESULTS["fit parameters"])


def test_the_flags_of_fit_reach_the_estimator(folder):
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


def test_predict_and_evaluate(folder):
    result = command("predict command.zarr sales.csv predictions.csv")
    assert_holds(result, RESULTS["predict"] | {"output": str(folder / "predictions.csv")})
    result = command("evaluate command.zarr prices.zarr --no-report")
    assert_holds(result, RESULTS["evaluate"], tolerance=1e-9)

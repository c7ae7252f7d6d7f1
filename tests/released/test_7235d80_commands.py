"""The command lines of release 7235d80 mean the same, and their results keep their entries."""

from pathlib import Path

import fsspec
import pytest
from files_7235d80 import JOBS, LINES, copied, is_accepted, lay_out_inputs, outcome, recorded
from released_files import assert_holds, command

from krr_dask import load
from krr_dask.cli import main
from krr_dask.tables import open_dataset

FLAGS, RESULTS = map(recorded, ("flags", "results"))
# Of predictions and errors of up to 35. An optimizer calibrates the uncertainty.
ROUNDING, CALIBRATED = 1e-5, 1e-2


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    lay_out_inputs(tmp_path)
    return tmp_path


@pytest.mark.parametrize("name", FLAGS)
def test_the_flags_keep_their_choices_and_types(name):
    words = [name, *FLAGS[name]["positionals"]]
    assert [line for line in FLAGS[name]["accepts"] if not is_accepted(*words, *line.split())] == []
    assert not is_accepted(*words, "--never-a-flag")


@pytest.mark.parametrize("line", LINES)
def test_a_command_gives_what_it_gave(folder, line):
    found, released = outcome(line), RESULTS[line]
    assert_holds(found["result"], released["result"], tolerance=ROUNDING)
    if line.startswith("ingest"):
        assert open_dataset("out.zarr").fingerprint == released["fingerprint"]
    for name, values in released.get("predictions", {}).items():
        tolerance = ROUNDING if name == "prediction" else CALIBRATED
        assert_holds(found["predictions"][name], values, name, tolerance)


@pytest.mark.parametrize("name", JOBS)
def test_a_job_with_a_given_kernel_gives_what_it_gave(folder, name):
    Path("job.toml").write_text(JOBS[name])
    found, released = outcome("run job.toml"), RESULTS[name]
    result, predictions = found["result"], released["predictions"]
    assert set(released["result"]["fit"]) <= set(result["fit"])
    same = {key: value for key, value in released["result"].items() if key != "fit"}
    assert_holds(result, same, tolerance=ROUNDING)
    assert set(predictions) <= set(found["predictions"])
    same = {key: predictions[key] for key in ("id", "prediction")}
    assert_holds(found["predictions"], same, tolerance=ROUNDING)


def test_fit_learns_a_kernel(folder):
    result = command("fit", copied("orders.zarr", folder), "out.zarr", "--kernel", "learned")
    assert result["rows"] == result["rows_solved"] == 60 and load("out.zarr").kernel == "learned"


@pytest.mark.parametrize(
    "line",
    [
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
    assert main(line.split()) == 1 and not list(folder.glob("out.*"))


def test_bad_flags_exit_with_2():
    with pytest.raises(SystemExit) as stop:
        main(["rollback", "job.toml", "--to", "word"])
    assert stop.value.code == 2


def test_an_interrupt_exits_with_130(folder):
    class Interrupted(fsspec.AbstractFileSystem):
        def __init__(self, **options):
            raise KeyboardInterrupt

    fsspec.register_implementation("interrupted", Interrupted, clobber=True)
    assert main(["fit", "interrupted://data.zarr", "out.zarr"]) == 130

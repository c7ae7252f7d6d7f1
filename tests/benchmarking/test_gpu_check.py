"""What `make gpu-check` does when things go wrong. `make gpu-rehearsal` runs it when none do."""

import os
import sys

import psutil
import pytest

from benchmarks.gpu_check import results, tables
from benchmarks.gpu_check.parts import PARTS
from benchmarks.gpu_check.processes import GRACE_SECONDS, run_limited
from clusters import eventually

# Leaves behind a child that ignores a request to end.
PARENT = "trap '' TERM; sleep 600 & echo $!; "


def has_ended(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.mark.skipif(sys.platform != "linux", reason="the check runs on Linux")
@pytest.mark.parametrize(
    ("ending", "error"),
    [("wait", "overran its 3 s"), ("exit 7", "exited with status 7"), ("exit 0", None)],
)
def test_a_part_leaves_no_process_behind(tmp_path, ending, error):
    log = tmp_path / "log"
    assert run_limited(["sh", "-c", PARENT + ending], 3, log, os.environ) == error
    eventually(lambda: has_ended(int(log.read_text())))


def test_the_limits_on_a_card_add_up_to_under_eight_minutes():
    assert sum(part.card_seconds + 2 * GRACE_SECONDS for part in PARTS.values()) < 8 * 60


def race(folder, card, run, rate):
    described = {"card": card, "host": "a host", "versions": {"torch": "2"}, "run": run}
    recorder = results.Recorder(folder, "race", described)
    for engine in ("triton", "keops"):
        with recorder.case(engine, kernel="rbf", features=9, engine=engine) as figures:
            figures.update(entries_per_second=rate, product_error=0.5)
            assert engine == "keops"
    return results.read(folder / results.FILE_NAME)


def test_tables_show_the_latest_run_and_no_speed_of_a_case_that_failed(tmp_path):
    race(tmp_path, "a card", "1", 5e9)
    text = tables.markdown(race(tmp_path, "a card", "2", 7e9))
    assert text.count("| rbf |") == 1
    assert "| rbf | 9 | failed | 7 |  | 0.5 | 0.5 |  |" in text
    assert "Measured on a card" in text


def test_the_manual_takes_only_a_cards_figures(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["tables", str(tmp_path / results.FILE_NAME), "--publish"])
    assert "not a GPU" in tables.markdown(race(tmp_path, results.STAND_INS, "1", 5e9))
    with pytest.raises(SystemExit):
        tables.main(tmp_path)
    race(tmp_path, "a card", "0", 7e9)
    tables.main(tmp_path)
    page = (tmp_path / tables.PAGE).read_text()
    assert "Measured on a card" in page
    assert "stand-ins" not in page

"""The tests, with a line for each."""

import sys

import pytest

from benchmarks.gpu_check.results import Recorder
from krr_dask.engines.threads import available_cores

CORES_FOR_A_PROCESS = 2  # it has a worker too, and both compile
MAX_PROCESSES = 8


class Reporter:
    """A pytest plugin. A test that skips has checked nothing, so it counts as failed."""

    def __init__(self, recorder: Recorder) -> None:
        self.recorder = recorder

    def pytest_runtest_logreport(self, report: pytest.TestReport) -> None:
        if not report.passed:
            self._record_failure(report)
        elif report.when == "call":
            self.recorder.write(report.nodeid, seconds=report.duration)

    def pytest_collectreport(self, report: pytest.CollectReport) -> None:
        if not report.passed:
            self._record_failure(report)

    def _record_failure(self, report: pytest.TestReport | pytest.CollectReport) -> None:
        # pytest prints failures only at its end, which a part that overruns never reaches.
        print(f"\n{report.nodeid}\n{report.longreprtext}")
        crash = getattr(report.longrepr, "reprcrash", None)
        cause = crash.message if crash else report.longreprtext
        self.recorder.write(report.nodeid, f"{report.outcome}: {cause}")


def _run_pytest(recorder: Recorder, *selection: str) -> None:
    n_processes = min(max(2, available_cores() // CORES_FOR_A_PROCESS), MAX_PROCESSES)
    options = ["--verbose", "--tb=short", f"--numprocesses={n_processes}", "--dist=worksteal"]
    # A GPU host's own plugins can take seconds to import, in every process.
    options += ["--disable-plugin-autoload", "-p", "xdist", "-p", "timeout"]
    status = pytest.main([*options, *selection], plugins=[Reporter(recorder)])
    if status != pytest.ExitCode.TESTS_FAILED:  # those have their lines
        sys.exit(status)


def run_marked_tests(recorder: Recorder) -> None:
    _run_pytest(recorder, "-m", "gpu")


def run_cuda_tests(recorder: Recorder) -> None:
    _run_pytest(recorder, "tests/cuda")

"""Only one copy of a job runs at a time, and a dead one stops no other."""

import json
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, replace

import psutil
import pytest

from commands import blank_figures  # noqa: F401
from krr_dask.jobs import running
from krr_dask.jobs.running import Claim, running_alone
from krr_dask.storage import Location
from published_jobs import job  # noqa: F401
from s3_server import s3_server

NAME = f".running-{'0' * 32}"


@pytest.fixture(params=["memory", pytest.param("s3", marks=pytest.mark.soak)])
def workdir(request, tmp_path):
    if request.param == "memory":
        yield Location(f"memory://{tmp_path}")
    else:
        with s3_server() as (bucket, options):
            yield Location(f"{bucket}/work", options)


def test_a_second_run_or_a_rollback_says_that_the_first_is_running(job, krr):  # noqa: F811
    job.set({})
    with running_alone(job.root / "work"):
        for command in ("run", "rollback"):
            assert "this job is already running" in krr(f"{command} job.toml", code=1)
    assert krr("run job.toml")["published"]


def test_of_copies_that_start_at_once_exactly_one_runs(workdir):
    start, end = threading.Barrier(3), threading.Barrier(3)

    def copy(_):
        start.wait()
        try:
            with running_alone(workdir):
                end.wait(60)
                return "ran"
        except RuntimeError:
            end.wait(60)
            return "refused"

    with ThreadPoolExecutor(3) as pool:
        assert sorted(pool.map(copy, range(3))) == ["ran", "refused", "refused"]
    assert not workdir.names()


def test_a_claim_ends_with_its_process(workdir):
    with subprocess.Popen([sys.executable, "-c", "input()"], stdin=subprocess.PIPE) as other:
        started = psutil.Process(other.pid).create_time()
        claim = replace(Claim.of_this_process(), pid=other.pid, started=started)
        (workdir / NAME).write(json.dumps(asdict(claim)).encode())
        with pytest.raises(RuntimeError, match=f"process {other.pid}"), running_alone(workdir):
            pass
        other.kill()
    with running_alone(workdir):
        assert NAME not in workdir.names()


def test_a_claim_from_another_machine_counts_while_it_is_renewed(workdir):
    claim = replace(Claim.of_this_process(), host="elsewhere")
    (workdir / NAME).write(json.dumps(asdict(claim)).encode())
    with (
        running._renewing(workdir / NAME, claim, lease=0.3),
        pytest.raises(RuntimeError, match="on elsewhere"),
        running_alone(workdir, lease=12),
    ):
        pass
    (workdir / NAME).write(json.dumps(asdict(claim)).encode())  # as a kill would leave it
    with running_alone(workdir, lease=0.1):
        assert NAME not in workdir.names()

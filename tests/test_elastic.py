"""Clusters that grow, shrink and time out. Their workers are threads, which start at once."""

import argparse

import dask
import pytest

from clusters import eventually, start_cluster
from krr_dask.cli import connection, main

QUICKLY = {"interval": "50ms", "wait_count": 4}


@pytest.fixture
def empty():
    with start_cluster(0, threads=2, processes=False, protocol="tcp") as cluster:
        yield cluster


def test_a_job_waits_for_its_workers_and_keeps_them(empty):
    empty.adapt(minimum=0, maximum=8, **QUICKLY)
    with connection.connect(empty.scheduler_address, min_workers=3) as client:
        assert len(client.nthreads()) == 3
        eventually(lambda: empty.scheduler.adaptive_target() == 3)
    eventually(lambda: not empty.scheduler.workers)


def test_waiting_for_workers_has_an_end(empty, capsys):
    empty.scale(1)
    eventually(lambda: empty.scheduler.running)
    with dask.config.set({"krr-dask.worker-wait": "0.1s"}):
        assert main(["doctor", "--scheduler", empty.scheduler_address, "--min-workers", "2"]) == 1
    assert "fewer than 2 workers for 0.1 s" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("flags", "complaint"),
    [
        ("--min-workers 2", "needs a cluster"),
        ("--min-workers 0 --workers 1", "at least 1"),
        ("--min-workers 3 --workers 2", "starts only 2"),
    ],
)
def test_a_wait_that_could_never_end_is_refused(flags, complaint, capsys):
    assert main(["doctor", *flags.split()]) == 1
    assert complaint in capsys.readouterr().err


def test_flags_override_a_jobs_cluster(monkeypatch):
    parser, job = argparse.ArgumentParser(), {"scheduler": "there", "min_workers": 8}
    connection.add_arguments(parser)
    monkeypatch.setattr(connection, "connect", dict)
    asked = [
        connection.connect_as_asked(parser.parse_args(flags.split()), job)
        for flags in ("", "--min-workers 2", "--workers 1")
    ]
    assert asked == [
        job,
        job | {"min_workers": 2},
        {"scheduler": None, "workers": 1, "cuda": False},
    ]

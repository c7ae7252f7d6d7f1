"""Run a job file: ingest, split, fit, evaluate, publish and predict. A rerun does only what has
changed. Exits with 3 if the model misses a quality threshold or falls too far behind the published
one, and so is not published. Only one copy of a job runs at a time."""

from __future__ import annotations

import argparse
from contextlib import ExitStack
from functools import cache
from typing import Any

from krr_dask.cli import connection

NOT_PUBLISHED = 3


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("job", metavar="JOB.toml", help="the job file; see docs/pipelines.md")
    parser.add_argument(
        "--allow-worse",
        action="store_true",
        help="publish the model even if it is worse than the published one",
    )
    connection.add_arguments(parser)


def run(arguments: argparse.Namespace) -> dict[str, Any]:
    from krr_dask.jobs.job_file import load_job
    from krr_dask.jobs.pipeline import JobRun
    from krr_dask.jobs.running import running_alone
    from krr_dask.storage import Location

    job = load_job(arguments.job)
    if arguments.allow_worse:
        job = job.allowing_worse()
    cluster = connection.connect_as_asked(arguments, job.cluster.given())
    workdir = Location(job.workdir, job.storage_options)
    with running_alone(workdir), ExitStack() as stack:
        start_cluster = cache(lambda: stack.enter_context(cluster))
        result = JobRun(job, start_cluster).run()
    return result | {"exit_code": NOT_PUBLISHED if result["failed_thresholds"] else 0}

"""Run a job file: ingest, split, fit, evaluate and publish. A rerun does only what has changed.
Exits with 3 if the model misses a quality threshold, and so is not published."""

from __future__ import annotations

import argparse
from contextlib import ExitStack
from functools import cache
from typing import Any

from krr_dask.cli import connection

NOT_PUBLISHED = 3


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("job", metavar="JOB.toml", help="the job file; see docs/pipelines.md")
    connection.add_arguments(parser)


def run(arguments: argparse.Namespace) -> dict[str, Any]:
    from krr_dask.jobs.job_file import read_job
    from krr_dask.jobs.pipeline import Pipeline

    job = read_job(arguments.job)
    flags = {name: getattr(arguments, name) for name in ("scheduler", "workers", "cuda")}
    cluster = flags if any(flags.values()) else job["cluster"]
    with ExitStack() as stack:
        start_cluster = cache(lambda: stack.enter_context(connection.connect(**cluster)))
        result = Pipeline(job, start_cluster).run()
    return result | {"exit_code": 0 if result["published"] else NOT_PUBLISHED}

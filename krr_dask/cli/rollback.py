"""Publish an earlier model of a job again. The job does not publish the later ones a second time,
but it does publish the next model that it fits. If the published model is damaged, or a rollback
was interrupted, this puts that right and goes back no further."""

import argparse
from typing import Any


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("job", metavar="JOB.toml", help="the job file")
    parser.add_argument(
        "--to", type=int, metavar="VERSION", help="default: the one before the current"
    )


def run(arguments: argparse.Namespace) -> dict[str, Any]:
    from krr_dask.jobs.job_file import load_job
    from krr_dask.jobs.publishing import Publisher
    from krr_dask.jobs.running import running_alone
    from krr_dask.storage import Location, redact

    job = load_job(arguments.job)
    with running_alone(Location(job.workdir, job.storage_options)):
        version = Publisher(job).go_back(arguments.to)
    model = redact(job.publish.model)
    return {"version": version.number, "model": model, "metrics": version.metrics}

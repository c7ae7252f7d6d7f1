"""List the models that a job has published and kept, with their scores."""

import argparse
from typing import Any


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("job", metavar="JOB.toml", help="the job file")


def run(arguments: argparse.Namespace) -> dict[str, Any]:
    from krr_dask.jobs.job_file import read_job
    from krr_dask.jobs.versions import Versions
    from krr_dask.storage import redact

    kept = Versions(read_job(arguments.job))
    current = kept.current()
    versions = [
        {
            "version": version.number,
            "state": "current"
            if version == current
            else "withdrawn"
            if version.withdrawn
            else "kept",
            "published": version.published,
            **version.metrics,
            "model": redact(kept.model_url(version.number)),
        }
        for version in kept.all()
    ]
    return {"kept": len(versions), "current": current and current.number, "versions": versions}

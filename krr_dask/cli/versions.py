"""List the models that a job has published and kept, with their scores and any damage."""

import argparse
from typing import Any


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("job", metavar="JOB.toml", help="the job file")


def run(arguments: argparse.Namespace) -> dict[str, Any]:
    from krr_dask.jobs.job_file import read_job
    from krr_dask.jobs.publishing import Publisher
    from krr_dask.storage import redact

    publisher = Publisher(read_job(arguments.job))
    # A listing writes nothing, because the command that began the change may still be running.
    if intent := publisher.unfinished():
        command = "rollback" if intent.action == "rollback" else "run"
        raise ValueError(
            f"The {intent} is unfinished. Unless it is still running, finish it with "
            f"`krr-dask {command} {arguments.job}`."
        )
    published, versions = publisher.inspect(), []
    for version in publisher.versions.all():
        state = "withdrawn" if version.withdrawn else "kept"
        damage = publisher.versions.damage_of(version)
        versions.append(
            {
                "version": version.number,
                "state": "current" if version == published.version else state,
                "published": version.published,
                **version.metrics,
                "model": redact(publisher.versions.model_url(version.number)),
                **({"damage": damage} if damage else {}),
            }
        )
    current = published.version and published.version.number
    result = {"kept": len(versions), "current": current, "versions": versions}
    return result | ({"damage": published.damage} if published.damage else {})

"""List the models that a job has published and kept, with their scores and any damage."""

import argparse
from typing import Any


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("job", metavar="JOB.toml", help="the job file")


def run(arguments: argparse.Namespace) -> dict[str, Any]:
    from krr_dask.jobs.job_file import load_job
    from krr_dask.jobs.publishing import Publisher
    from krr_dask.storage import redact

    publisher = Publisher(load_job(arguments.job))
    # A listing writes nothing, because the command that began the change may still be running.
    if intent := publisher.unfinished():
        command = "rollback" if intent.action == "rollback" else "run"
        raise ValueError(
            f"The {intent} is unfinished. Unless it is still running, finish it with "
            f"`krr-dask {command} {arguments.job}`."
        )
    published = publisher.inspect()
    entries = []
    for version in publisher.versions.all():
        if version == published.version:
            state = "current"
        else:
            state = "withdrawn" if version.withdrawn else "kept"
        entry = {
            "version": version.number,
            "state": state,
            "published": version.published,
            **version.metrics,
            "model": redact(publisher.versions.model_url(version.number)),
        }
        if damage := publisher.versions.damage_of(version):
            entry["damage"] = damage
        entries.append(entry)
    current = published.version.number if published.version else None
    result: dict[str, Any] = {"kept": len(entries), "current": current, "versions": entries}
    if published.damage:
        result["damage"] = published.damage
    return result

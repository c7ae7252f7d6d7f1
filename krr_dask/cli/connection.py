"""The flags that say where a command runs."""

from __future__ import annotations

import argparse
import logging
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from typing import TYPE_CHECKING, Any

from krr_dask.cluster.client import keeping_workers
from krr_dask.cluster.launch import local_cluster

if TYPE_CHECKING:
    from distributed import Client


def add_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("where to run (by default, in this process on all cores)")
    group.add_argument("--scheduler", metavar="ADDRESS", help="use a running Dask cluster")
    group.add_argument("--workers", type=int, metavar="N", help="start N local worker processes")
    group.add_argument("--cuda", action="store_true", help="start a worker for each local GPU")
    group.add_argument(
        "--min-workers", type=int, metavar="N", help="wait until the cluster has N workers"
    )


def connect_as_asked(
    arguments: argparse.Namespace, otherwise: Mapping[str, Any] | None = None
) -> AbstractContextManager[Client | None]:
    """`connect`, as the flags say. `otherwise` holds its arguments for what they leave open."""
    where = {name: getattr(arguments, name) for name in ("scheduler", "workers", "cuda")}
    if otherwise and not any(where.values()):
        where = dict(otherwise)
    if arguments.min_workers is not None:
        where["min_workers"] = arguments.min_workers
    return connect(**where)


@contextmanager
def connect(
    scheduler: str | None = None,
    workers: int | None = None,
    cuda: bool = False,
    min_workers: int | None = None,
) -> Iterator[Client | None]:
    """The client that was asked for, as the current one; or None."""
    if scheduler and (workers is not None or cuda):
        raise ValueError("--scheduler uses a running cluster; --workers and --cuda start one.")
    for flag, count in (("--workers", workers), ("--min-workers", min_workers)):
        if count is not None and count < 1:
            raise ValueError(f"{flag} must be at least 1; got {count}.")
    if not (scheduler or workers or cuda):
        if min_workers:
            raise ValueError("--min-workers needs a cluster to wait for. Pass --scheduler too.")
        yield None
        return
    from distributed import Client

    with ExitStack() as stack:
        address = scheduler
        if not scheduler:
            _check_enough(workers, min_workers)
            cluster = local_cluster(workers, cuda=cuda, silence_logs=logging.ERROR)
            cluster = stack.enter_context(cluster)
            _check_enough(len(cluster.workers), min_workers)
            address = cluster
        client = stack.enter_context(Client(address))
        if scheduler and min_workers:
            stack.enter_context(keeping_workers(client, min_workers))
        yield client
        with suppress(TimeoutError):  # a worker that is slow to exit does not undo finished work
            stack.close()


def _check_enough(started: int | None, min_workers: int | None) -> None:
    if started and min_workers and started < min_workers:
        raise ValueError(f"--min-workers is {min_workers}, but this starts only {started}.")

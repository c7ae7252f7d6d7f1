"""The flags that say where a command runs."""

import argparse
import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from krr_dask.cluster.launch import local_cluster


def add_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("where to run (by default, in this process on all cores)")
    group.add_argument("--scheduler", metavar="ADDRESS", help="use a running Dask cluster")
    group.add_argument("--workers", type=int, metavar="N", help="start N local worker processes")
    group.add_argument("--cuda", action="store_true", help="start a worker for each local GPU")


@contextmanager
def connect(
    scheduler: str | None = None, workers: int | None = None, cuda: bool = False
) -> Iterator[Any]:
    """The client that was asked for, as the current one; or None."""
    if scheduler and (workers is not None or cuda):
        raise ValueError("--scheduler uses a running cluster; --workers and --cuda start one.")
    if workers is not None and workers < 1:
        raise ValueError(f"--workers must be at least 1; got {workers}.")
    if not (scheduler or workers or cuda):
        yield None
        return
    from distributed import Client

    with ExitStack() as stack:
        address = scheduler or stack.enter_context(
            local_cluster(workers, cuda=cuda, silence_logs=logging.ERROR)
        )
        yield stack.enter_context(Client(address))

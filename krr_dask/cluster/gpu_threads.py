"""The threads of a GPU worker's tasks: its share of the host's cores, whatever Dask gave it.

A worker can't tell how many others its host has, so the driver works that out and tells it.
"""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from typing import TYPE_CHECKING
from weakref import WeakKeyDictionary

from krr_dask.cluster.machine import own_cores, share_cores

if TYPE_CHECKING:
    from distributed import Client, Worker

ANSWER_SECONDS = 5.0

_granted: WeakKeyDictionary[Worker, int] = WeakKeyDictionary()  # on workers
_last_grant: WeakKeyDictionary[Client, dict[str, int]] = WeakKeyDictionary()  # in the driver


def worker_threads(worker: Worker) -> int:
    """The threads that this worker's tasks may use between them."""
    from krr_dask.internals.distributed import thread_count

    return _granted.get(worker, thread_count(worker))


def _accept(shares: Mapping[str, int], dask_worker: Worker) -> None:
    _granted[dask_worker] = shares[dask_worker.address]


def _grant(client: Client, workers: Mapping[str, int]) -> dict[str, int]:
    from krr_dask.internals.distributed import get_address_host

    names = list(workers)
    cores = client.run(own_cores, workers=names, callback_timeout=ANSWER_SECONDS)
    hosts = [get_address_host(name) for name in names]
    counts = share_cores(hosts, list(workers.values()), [cores[name] for name in names])
    shares = {name: n for name, n in zip(names, counts, strict=True) if cores[name].has_gpu}
    if shares:
        client.run(_accept, shares, workers=list(shares), callback_timeout=ANSWER_SECONDS)
    return {**workers, **shares}


def grant_threads(client: Client, workers: Mapping[str, int]) -> Mapping[str, int]:
    """Each one's `worker_threads`, from Dask's counts. Workers are told only when some change."""
    if workers and _last_grant.get(client, {}).keys() != workers.keys():
        # A busy, dying or broken worker is for the tasks to find. The next call tries again.
        with suppress(Exception):
            _last_grant[client] = _grant(client, workers)
    granted = _last_grant.get(client, {})
    return {name: granted.get(name, count) for name, count in workers.items()}

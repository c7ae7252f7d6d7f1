"""Opening shards where the fit is to run: on the current client's workers, or in this process."""

from collections.abc import Mapping

from krr_dask.cluster.client import current_client
from krr_dask.engines.threads import available_cores
from krr_dask.kernels import PreparedKernel
from krr_dask.shards.group import Call, Results, ShardGroup
from krr_dask.shards.shard import Shard


class LocalShards(ShardGroup):
    """One shard in this process."""

    def __init__(self, kernel: PreparedKernel, engine: str, n_threads: int) -> None:
        self.names = ["this process"]
        self._shard = Shard(kernel, engine, n_threads)

    def begin(self, calls: Mapping[int, Call]) -> Results:
        results = [function(self._shard, *arguments) for function, *arguments in calls.values()]
        return lambda: results

    def close(self) -> None:
        self._shard.close()


def open_shards(kernel: PreparedKernel, engine: str) -> ShardGroup:
    """Empty shards on the current client's workers or, with no client, in this process."""
    client = current_client()
    if client is None:
        return LocalShards(kernel, engine, available_cores())
    from krr_dask.shards.remote import RemoteShards

    return RemoteShards(client, kernel, engine)

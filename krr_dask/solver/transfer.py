"""Moving whole vectors between the driver and the shards, in messages of bounded size."""

from collections.abc import Callable, Iterator

import numpy as np

from krr_dask.engines import Array
from krr_dask.shards.group import ShardGroup
from krr_dask.shards.shard import Shard
from krr_dask.solver.iterate import Iterate

MESSAGE_ENTRIES = 2**20
Name = str | int  # "u", "r", the coefficients "w" = Su, or an index into the acceleration's memory


def _rounds(shards: ShardGroup, n_targets: int) -> Iterator[dict[int, slice]]:
    step = max(1, MESSAGE_ENTRIES // n_targets)
    for offset in range(0, max(stop - start for start, stop in shards.spans), step):
        yield {
            index: slice(start + offset, min(start + offset + step, stop))
            for index, (start, stop) in enumerate(shards.spans)
            if start + offset < stop
        }


def _vector(shard: Shard, name: Name) -> Array:
    iterate = shard.state[Iterate]
    if isinstance(name, int):
        return iterate.memory[name]
    return iterate.r if name == "r" else iterate.u


def _read(shard: Shard, name: Name, rows: slice) -> np.ndarray:
    span = slice(rows.start - shard.start, rows.stop - shard.start)
    values = _vector(shard, name)[span]
    return shard.engine.to_host(shard.weigh(values, span) if name == "w" else values)


def _write(shard: Shard, name: Name, rows: slice, values: np.ndarray) -> None:
    span = slice(rows.start - shard.start, rows.stop - shard.start)
    vector = shard.engine.asarray(values)
    if name == "w" and (weight := shard.root_weight) is not None:
        is_zero = weight[span] == 0
        vector = vector * ~is_zero / (weight[span] + is_zero)  # w/√s, or 0 where s is 0
    _vector(shard, name)[span] = vector


def download(shards: ShardGroup, name: Name, n_targets: int) -> np.ndarray:
    out = np.empty((shards.spans[-1][1], n_targets))
    for spans in _rounds(shards, n_targets):
        parts = shards.run({index: (_read, name, rows) for index, rows in spans.items()})
        for rows, part in zip(spans.values(), parts, strict=True):
            out[rows] = part
    return out


def upload(shards: ShardGroup, name: Name, values: np.ndarray) -> None:
    for spans in _rounds(shards, values.shape[1]):
        shards.run({index: (_write, name, rows, values[rows]) for index, rows in spans.items()})


def scatter(shards: ShardGroup, function: Callable[..., None], values: np.ndarray) -> None:
    """Call `function` on each shard with its own rows of the values, in one message."""
    shards.run({k: (function, values[slice(*span)]) for k, span in enumerate(shards.spans)})

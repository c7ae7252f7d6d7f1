"""Operational settings, read from Dask's configuration under `krr-dask`."""

from typing import Any

DEFAULTS = {
    "batch-size": "16 MiB",  # small chunks are read in runs of about this size
    "chunk-size": "64 MiB",  # into which an array in memory is cut
    "checkpoint-interval": "60s",
    "memory-budget": None,
    "model-size": "256 MiB",  # up to which a model stays in memory, and needs its store no more
    "poll-interval": "500ms",  # between two looks at the cluster, while a fit waits
    "progress-interval": "30s",  # between two lines of progress, where no bar is shown
    "retirement-wait": "2 minutes",
    "retry-pauses": (0.2, 1.0, 3.0, 8.0),  # seconds before a store is tried again, on average
    "scratch": None,
    "shard-lease": "30s",
    "snapshot-interval": "1s",  # at least, between two snapshots of a solve on a cluster
    "worker-wait": "10 minutes",
}


def _get(name: str) -> Any:
    import dask

    return dask.config.get(f"krr-dask.{name}", DEFAULTS[name])


def seconds(name: str) -> float:
    from dask.utils import parse_timedelta

    return float(parse_timedelta(_get(name)))


def n_bytes(name: str) -> int:
    from dask.utils import parse_bytes

    return int(parse_bytes(_get(name)))


def retry_pauses() -> list[float]:
    return [float(pause) for pause in _get("retry-pauses")]


def scratch() -> str | None:
    """A folder that every worker can reach, for a fit's cells; None is the temporary folder."""
    value = _get("scratch")
    return None if value is None else str(value)


def memory_budget() -> int | None:
    """Bytes that each worker may use for a fit; None leaves it to the worker."""
    return None if _get("memory-budget") is None else n_bytes("memory-budget")

"""Starting the right cluster on this machine."""

from typing import Any

from krr_dask.engines import gpu_trouble, installation_trouble, sees_gpu
from krr_dask.engines.threads import available_cores
from krr_dask.extras import require

# At their defaults, Dask's samplers take up to a tenth of a core in every process, and each step
# waits for the worker that they slowed most.
CALM = {
    "distributed.worker.profile.interval": "100ms",
    "distributed.worker.memory.monitor-interval": "250ms",
    "distributed.admin.tick.interval": "200ms",
    "distributed.admin.system-monitor.interval": "2s",
    # Otherwise glibc returns a step's scratch arrays to the system, and faults them in again.
    "distributed.nanny.pre-spawn-environ.MALLOC_MMAP_THRESHOLD_": 2**22,
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": 2**24,
}


def _calm_settings() -> Any:
    """A context that applies `CALM` to the settings that the user has left at their defaults."""
    import dask
    import distributed  # noqa: F401  (registers its defaults)

    defaults = dask.config.merge(*dask.config.defaults)
    get = dask.config.get
    untouched = [name for name in CALM if get(name, None) == get(name, None, defaults)]
    return dask.config.set({name: CALM[name] for name in untouched})


def _cores_each(n_workers: int) -> int:
    return max(1, available_cores() // n_workers)


def _count_gpus(options: dict[str, Any]) -> int:
    """Those on which dask-cuda will start a worker."""
    from dask_cuda.utils import get_n_gpus

    devices = options.get("CUDA_VISIBLE_DEVICES")
    if devices is None:
        return max(1, int(get_n_gpus()))  # if there is none, dask-cuda will say so
    return len(devices.split(",") if isinstance(devices, str) else devices)


def _unusable(trouble: str) -> RuntimeError:
    return RuntimeError(f"This machine's GPU can't be used: {trouble} Or pass cuda=False.")


def _check_gpus(cluster: Any) -> None:
    """Have each worker try its own GPU. A launch from here would hold memory on the first."""
    from distributed import Client

    with Client(cluster, set_as_default=False) as client:
        troubles = client.run(gpu_trouble)
    for trouble in troubles.values():
        if trouble:
            raise _unusable(trouble)


def local_cluster(n_workers: int | None = None, *, cuda: bool | None = None, **options: Any) -> Any:
    """Start worker processes on this machine: one to a GPU if it has any, else on its cores.

    Parameters
    ----------
    n_workers : int, optional
        By default, one for each GPU, or Dask's choice for the CPU.
    cuda : bool, optional
        True demands GPUs and False ignores them. By default they are used if there are any.
    **options
        Passed on to `dask_cuda.LocalCUDACluster` or `distributed.LocalCluster`.

    Returns
    -------
    cluster
        Pass it to `distributed.Client`. It listens on 127.0.0.1 only.
    """
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", **options}
    if cuda and not sees_gpu():
        raise RuntimeError("CUDA was asked for, but this machine shows no NVIDIA GPU.")
    if cuda is False or not sees_gpu():
        from distributed import LocalCluster

        if n_workers:
            options.setdefault("threads_per_worker", _cores_each(n_workers))
        if sees_gpu():
            options["env"] = {"CUDA_VISIBLE_DEVICES": "", **options.get("env", {})}
        with _calm_settings():
            return LocalCluster(n_workers=n_workers, **options)
    if trouble := installation_trouble():
        raise _unusable(trouble)
    dask_cuda = require("dask_cuda", "cuda13")
    # dask-cuda's default of one thread would leave the host's other cores idle. No RMM pool is
    # asked for: torch's own allocator keeps freed blocks too, and can tell how much it holds.
    options.setdefault("threads_per_worker", _cores_each(n_workers or _count_gpus(options)))
    with _calm_settings():
        cluster = dask_cuda.LocalCUDACluster(n_workers=n_workers, **options)
    if not cluster.asynchronous:  # otherwise it has no workers yet, and a fit will warn
        try:
            _check_gpus(cluster)
        except BaseException:
            cluster.close()
            raise
    return cluster

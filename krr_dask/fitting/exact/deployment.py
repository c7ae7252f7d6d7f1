"""How a whole solve is laid out: the solver's settings, and each worker's rows and memory."""

from collections.abc import Sequence
from contextlib import closing, suppress
from dataclasses import dataclass
from datetime import timedelta

import numpy as np

from krr_dask.data.chunks import Chunk
from krr_dask.fitting.controls import Controls
from krr_dask.fitting.exact.forecast import fast_share
from krr_dask.kernels import Kernel, PreparedKernel
from krr_dask.shards.capacity import describe_workers, free_host_memory
from krr_dask.shards.dealing import Assignment, assign_rows, format_bytes
from krr_dask.shards.group import ShardGroup, ShardLost
from krr_dask.shards.opening import open_shards
from krr_dask.solver import fast_costs
from krr_dask.solver.residual import first_precision
from krr_dask.solver.settings import Settings, resolve
from krr_dask.solver.system import System

QUICKLY_READ_BYTES = 2**30


@dataclass(frozen=True, eq=False)
class Deployment:
    """The solver's settings, and what each worker holds."""

    settings: Settings
    parts: list[Assignment]
    cached_rows: list[int]  # of the kernel, on each worker
    pass_share: float = 1.0  # of a plain pass's time, that one takes

    @property
    def pass_seconds(self) -> float:
        """Of the products alone, on all the workers."""
        rate = sum(part.worker.rate for part in self.parts)
        return self.pass_share * self.parts[-1].stop ** 2 / rate

    def __str__(self) -> str:
        n = self.parts[-1].stop
        seconds = self.pass_seconds
        duration = f"{seconds:.2g} s" if seconds < 60 else timedelta(seconds=int(seconds))
        lines = [
            f"Deployment for {n:,} rows: {self.settings}; about {duration} of products a pass."
        ]
        for part, rows in zip(self.parts, self.cached_rows, strict=True):
            kept = f"; keeps up to {rows:,} kernel rows" if rows else ""
            lines.append(f"  {part}{kept}")
        return "\n".join(lines)


def plan_deployment(
    shards: ShardGroup,
    system: System,
    chunks: Sequence[Chunk],
    controls: Controls,
    earlier_seconds: float = 0.0,
) -> Deployment:
    """Raises `MemoryError`, with the remedy, if the fit can't run on these shards."""
    precision = first_precision(controls.precision, system)
    workers = describe_workers(
        shards, system.n_rows, system.n_targets, precision, with_cpus=fast_costs.suits(system)
    )
    # A job that is rerun in time slices is judged by all of them.
    seconds = controls.max_time and controls.max_time + earlier_seconds
    settings = resolve(controls.solver, system, workers, controls.max_passes, seconds)
    if settings.has_fast_products:
        workers = [worker.on_cpu for worker in workers]
    parts = assign_rows(workers, chunks, settings.needs(system, len(workers)), shards.can_be_lost)
    cached_rows = [settings.cached_rows(system, part) for part in parts]
    share = 1.0
    if settings.has_fast_products:
        share = fast_share(system.n_rows, len(system.kernel.columns))
    return Deployment(settings.within(parts), parts, cached_rows, share)


def refuse_early(
    chunks: Sequence[Chunk], kernel: str | Kernel | None, controls: Controls, keeps_snapshots: bool
) -> None:
    """Refuse a fit that can't fit in memory, before the long first read of its data.

    With no kernel, only the driver is checked.
    """
    X = chunks[-1].X
    n_targets = chunks[-1].y.width
    # The coefficients or, with snapshots, the last (u, r) beside the next.
    need = 8 * (4 if keeps_snapshots else 1) * X.stop * n_targets
    if need > (free := free_host_memory()):
        raise MemoryError(
            f"The driver needs {format_bytes(need)} for the coefficients and their snapshots, "
            f"and has {format_bytes(free)} free. Use a larger one, or fit fewer targets at once."
        )
    if kernel and sum(chunk.X.nbytes for chunk in chunks) > QUICKLY_READ_BYTES:
        system = System(PreparedKernel.at(kernel, np.zeros(X.width)), X.stop, n_targets, (1.0,))
        with suppress(ShardLost), closing(open_shards(system.kernel, controls.engine)) as shards:
            plan_deployment(shards, system, chunks, controls)

"""Where a fit keeps its pool and its cells, so that they need not pass through the driver."""

from __future__ import annotations

import logging
import shutil
import tempfile
import uuid
import weakref
from collections.abc import Mapping
from contextlib import suppress
from functools import partial

from krr_dask import config
from krr_dask.cluster.client import current_client, map_tasks
from krr_dask.shards.capacity import free_host_memory
from krr_dask.shards.dealing import format_bytes
from krr_dask.storage import Location
from krr_dask.storage.parcels import Parcel

logger = logging.getLogger("krr_dask")

MEMORY_SHARE = 0.25  # of what the driver has free, for cells that stay there


def _remove(folder: Location) -> None:
    with suppress(Exception):  # as Python exits, a store may no longer answer
        folder.remove()


def _all_workers_reach(folder: Location) -> bool:
    if (client := current_client()) is None or not folder.is_local:
        return True
    probe = folder / f"probe-{uuid.uuid4().hex}"
    probe.write(b"")
    answers = client.run(probe.exists, on_error="ignore")
    probe.remove_file()
    return all(answers.values())


def _copy(folder: Location, parcel: Parcel) -> Parcel:
    return parcel.copied_to(folder, f"cell-{uuid.uuid4().hex}.npz")


class Scratch:
    """A folder that every worker reaches or, failing that, the driver's memory.

    Workers that join later may not reach it. The stages then pass its files through the driver.
    A temporary folder is removed when this object goes.
    """

    def __init__(self, lasting: Location | None) -> None:
        """`lasting` is a folder of the checkpoint, if there is one."""
        self.is_lasting = lasting is not None and _all_workers_reach(lasting)
        self.folder = lasting if self.is_lasting else None
        if self.folder is None and current_client() is not None:
            self._make_temporary()

    def _make_temporary(self) -> None:
        folder = (
            Location(config.scratch() or tempfile.gettempdir()) / f"krr-dask-{uuid.uuid4().hex}"
        )
        weakref.finalize(self, _remove, folder)
        self.folder = folder if _all_workers_reach(folder) else None

    def take_over(self, cells: Mapping[int, Parcel]) -> Mapping[int, Parcel]:
        """Copies of a checkpoint's cells, which last as long as this object does."""
        if current_client() is None:
            self._make_temporary()
        if self.folder is not None:
            here = self.folder.is_local  # workers that have joined may not reach it
            copies = map_tasks(partial(_copy, self.folder), list(cells.values()), "keep", here=here)
            return dict(zip(cells, copies, strict=True))
        if sum(cell.nbytes for cell in cells.values()) <= MEMORY_SHARE * free_host_memory():
            return {number: cell.held() for number, cell in cells.items()}
        logger.warning(
            "The workers share no folder but the checkpoint, so the model's cells stay there. Save "
            "the model before you delete or reuse it, or set the Dask setting krr-dask.scratch."
        )
        return cells

    def reserve(self, n_rows: int, row_bytes: int) -> int:
        """How many of these rows it takes. It refuses a folder that has too little room."""
        held = int(MEMORY_SHARE * free_host_memory() / row_bytes)
        if self.folder is None and n_rows > held and current_client() is None:
            self._make_temporary()
        if self.folder is None:
            if n_rows > held:
                logger.warning(
                    "The workers share no folder, so the fit keeps to the %s rows that the "
                    "driver can hold. Set the Dask setting krr-dask.scratch to a folder or URL "
                    "that all can reach.",
                    f"{held:,}",
                )
            return min(n_rows, held)
        if self.folder.is_local:
            self.folder.fs.makedirs(self.folder.path, exist_ok=True)
            if (needed := n_rows * row_bytes) > (free := shutil.disk_usage(self.folder.path).free):
                raise OSError(
                    f"The cells of this fit need up to {format_bytes(needed)} in {self.folder}, "
                    f"which has {format_bytes(free)} free. Make room, or choose another place with "
                    "checkpoint or with the Dask setting krr-dask.scratch."
                )
        return n_rows

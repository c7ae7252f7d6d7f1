"""Which rows each of a job's models was fitted on, so that none is tested on its own rows."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator

import numpy as np
import xxhash

from krr_dask.data.hashing import row_hashes
from krr_dask.jobs.arrays import in_batches, targets
from krr_dask.storage import Location
from krr_dask.tables import Dataset

READ_BYTES = 2**26


def example_hashes(X: np.ndarray, y: np.ndarray) -> np.ndarray:
    """A label counts by its text, since its code depends on the other labels."""
    if y.dtype.kind not in "biuf":
        labels, places = np.unique(y, return_inverse=True)
        y = np.array([xxhash.xxh32_intdigest(str(label).encode()) for label in labels])[places]
    return row_hashes(np.c_[X, y].astype(np.float64) + 0.0)


def is_among(hashes: np.ndarray, others: Iterable[np.ndarray]) -> np.ndarray:
    distinct, places = np.unique(hashes, return_inverse=True)
    found = np.zeros(len(distinct), bool)
    for part in others:
        sought = np.sort(part)
        nearest = distinct.searchsorted(sought).clip(max=len(distinct) - 1)
        found[nearest[distinct[nearest] == sought]] = True
    return found[places]


class TrainedRows:
    """The folder `trained` of a job's workdir: by each model's fingerprint, 8 bytes a row."""

    def __init__(self, workdir: Location) -> None:
        self._folder = workdir / "trained"

    def write(self, fingerprint: str, dataset: Dataset) -> None:
        with (self._folder / fingerprint).writing() as file:
            for X, y in in_batches(dataset.X, targets(dataset)):
                file.write(example_hashes(X, y).astype("<u8").tobytes())

    def read(self, fingerprint: str, n_rows: int) -> Iterator[np.ndarray] | None:
        """None unless the file is there, and whole."""
        file = self._folder / fingerprint
        size = 8 * n_rows
        if not file.is_file() or len(file.read(size - 1, size + 1)) != 1:
            return None
        parts = (file.read(at, min(at + READ_BYTES, size)) for at in range(0, size, READ_BYTES))
        return (np.frombuffer(part, "<u8") for part in parts)

    def keep_only(self, fingerprints: Collection[str | None]) -> None:
        for name in set(self._folder.names()) - set(fingerprints):
            (self._folder / name).remove_file()

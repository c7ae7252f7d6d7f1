"""Writing a dataset from a stream of batches."""

from __future__ import annotations

import hashlib
import json
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import chain
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from krr_dask.features.encoding import Encoding
from krr_dask.formats.migrations.datasets import earlier_fingerprint, fingerprinted_form
from krr_dask.storage import Location, StorageOptions, Url
from krr_dask.storage.groups import Draft, Json
from krr_dask.storage.zarr_internals import with_length
from krr_dask.tables.parallel import map_ahead
from krr_dask.tables.store.dataset import (
    FORMAT_VERSION,
    KIND,
    WEIGHTS,
    Dataset,
    chunk_digest,
    open_dataset,
)

if TYPE_CHECKING:
    import zarr

CHUNK_BYTES = 2**23
# They mostly wait for the disk or the network, so their number does not depend on the cores.
WRITERS = 4

Rows = tuple[np.ndarray, ...]  # X, y and any weights
DIMENSIONS = {"X": ["sample", "feature"], "y": ["sample", "target"], WEIGHTS: ["sample"]}


def write_dataset(
    store: Url,
    batches: Iterable[Sequence[ArrayLike]],
    *,
    feature_names: Sequence[str] | None = None,
    target_name: str | None = None,
    classes: Sequence[Any] | None = None,
    encoding: Encoding | Callable[[], Encoding] | None = None,
    provenance: Mapping[str, Any] | None = None,
    chunk_rows: int | None = None,
    storage_options: StorageOptions = None,
) -> Dataset:
    """Write (X, y) batches of any lengths as one dataset, holding a few chunks at a time.

    An earlier dataset at `store` stays until this one is complete. Anything else there is an error.

    Parameters
    ----------
    store
        A path or URL.
    batches
        X is (rows, features), and y is (rows,) or (rows, targets). All values are finite numbers.
        The first batch with rows sets the types. For weighted rows, every batch is (X, y, weights),
        and no weight is negative.
    feature_names
        By default x0, x1, ...
    target_name
        By default y.
    classes
        For a classifier, the labels that y's values 0, 1, ... stand for.
    encoding
        How the batches were made from tables. It gives the three arguments above. A function for
        it is called again after the last batch, so the batches may settle its fill values.
    provenance
        Anything that JSON can hold. It is read after the last batch, so it may hold counts that the
        batches update.
    chunk_rows
        By default, as many as make 8 MiB of X.
    storage_options
        For fsspec.
    """
    if chunk_rows is not None and chunk_rows < 1:
        raise ValueError(f"chunk_rows must be at least 1, not {chunk_rows}.")
    current_encoding = encoding if callable(encoding) else lambda: encoding
    if (known := current_encoding()) is not None:
        feature_names = known.feature_names
        classes = known.classes
        target_name = known.target.name if known.target else target_name
    labels = None if classes is None else np.asarray(classes, object).tolist()
    location = Location(store, storage_options)
    with Draft(location, KIND) as draft:
        checked = _checked(batches, labels)
        if (first := next(checked, None)) is None:
            raise ValueError(f"There are no rows to write to {location}.")
        width = first[0].shape[1]
        default_names = (f"x{index}" for index in range(width))
        names = list(map(str, default_names if feature_names is None else feature_names))
        if len(names) != width:
            raise ValueError(f"X has {width} columns, but there are {len(names)} feature names.")
        rows = chunk_rows or max(1, CHUNK_BYTES // max(part[:1].nbytes for part in first))
        content = _write_arrays(draft.group, _rechunked(chain([first], checked), rows))
        final = current_encoding()
        description = {
            "target_name": target_name or "y",
            "classes": labels,
            "encoding": final.to_dict() if final else None,
        }
        essence = description | {"encoding": fingerprinted_form(final) if final else None}
        digest = hashlib.sha256(json.dumps([content, names, essence]).encode()).hexdigest()
        digest = earlier_fingerprint(location, content, final) or digest
        attributes = {**description, "fingerprint": digest, "provenance": dict(provenance or {})}
        # Plain JSON types only: Zarr mangles a mapping such as a Counter.
        draft.group.update_attributes(json.loads(json.dumps(attributes)))
        form: Json = {"shape": (width,), "dtype": str, "dimension_names": ["feature"]}
        draft.group.create_array("feature", **form)[:] = np.array(names, object)
        draft.commit({"version": FORMAT_VERSION})
    return open_dataset(store, storage_options)


def _checked(batches: Iterable[Sequence[ArrayLike]], classes: list[Any] | None) -> Iterator[Rows]:
    forms: dict[str, tuple[np.dtype, tuple[int, ...]]] = {}
    start = 0
    for batch in batches:
        arrays = tuple(map(np.asarray, batch))
        if len(arrays) not in ([len(forms)] if forms else [2, 3]):
            raise ValueError(
                f"The batch at row {start} has {len(arrays)} arrays. Either all batches are "
                "(X, y), or all are (X, y, weights)."
            )
        X, y, *weights = arrays
        if (
            X.ndim != 2
            or y.ndim not in (1, 2)
            or len(X) != len(y)
            or 0 in X.shape[1:] + y.shape[1:]
        ):
            raise ValueError(
                f"The batch at row {start} has X of shape {X.shape} and y of shape {y.shape}; "
                "they must be (rows, features) and (rows,) or (rows, targets)."
            )
        if not len(X):
            continue
        for name, values in zip(DIMENSIONS, arrays, strict=False):
            if values.dtype.kind not in "biuf":
                raise ValueError(
                    f"{name} must hold numbers, not {values.dtype}. "
                    "Give class labels as indices into `classes`."
                )
            dtype, shape = forms.setdefault(name, (values.dtype, values.shape[1:]))
            if values.shape[1:] != shape or not np.can_cast(values.dtype, dtype):
                raise ValueError(
                    f"From row {start}, rows of {name} are {values.dtype}{values.shape[1:]}, "
                    f"which does not fit the {dtype}{shape} of the first batch."
                )
            if not np.isfinite(values).all():
                row, *column = np.argwhere(~np.isfinite(values))[0]
                where = f", column {column[0]}" if column else ""
                raise ValueError(f"{name} is NaN or infinite at row {start + row}{where}.")
        if classes is not None and not np.isin(y, np.arange(len(classes))).all():
            raise ValueError(f"y must hold indices into the {len(classes)} classes.")
        if weights:
            _check_weights(weights[0], len(X), start)
        start += len(X)
        yield arrays


def _check_weights(weights: np.ndarray, n_rows: int, start: int) -> None:
    if weights.shape != (n_rows,):
        raise ValueError(
            f"The batch at row {start} has {n_rows} rows, but weights of shape {weights.shape}."
        )
    if (weights < 0).any():
        raise ValueError(f"{WEIGHTS} is negative at row {start + (weights < 0).argmax()}.")


def _rechunked(batches: Iterable[Rows], rows: int) -> Iterator[Rows]:
    """Copies, so that the caller may reuse its arrays.

    New memory is slow to touch, so a chunk is filled again once `WRITERS` others have followed it.
    """
    chunk: list[np.ndarray] = []
    used: deque[list[np.ndarray]] = deque()
    filled = 0
    for batch in batches:
        chunk = chunk or [np.empty((rows, *part.shape[1:]), part.dtype) for part in batch]
        start = 0
        while count := min(rows - filled, len(batch[0]) - start):
            for buffer, part in zip(chunk, batch, strict=True):
                buffer[filled : filled + count] = part[start : start + count]
            start += count
            filled += count
            if filled == rows:
                yield tuple(chunk)
                used.append(chunk)
                chunk = used.popleft() if len(used) > WRITERS else list(map(np.empty_like, chunk))
                filled = 0
    if filled:
        yield tuple(buffer[:filled] for buffer in chunk)


def _write_arrays(group: zarr.Group, chunks: Iterator[Rows]) -> list[object]:
    """Write X, y and any weights, and return what identifies their content."""
    like = next(chunks)
    rows = len(like[0])  # Zarr pads each chunk to its full size, so an only one has no more rows
    arrays = [
        _create(group, name, values, rows, DIMENSIONS[name][: values.ndim])
        for name, values in zip(DIMENSIONS, like, strict=False)
    ]

    def write(numbered: tuple[int, Rows]) -> tuple[int, *tuple[str, ...]]:
        index, chunk = numbered
        count = len(chunk[0])
        for array, values in zip(arrays, chunk, strict=True):
            array[index * rows : index * rows + count] = values
        return count, *map(chunk_digest, chunk)

    counts, *sums = zip(*map_ahead(write, enumerate(chain([like], chunks)), WRITERS), strict=True)
    arrays = [
        with_length(array, sum(counts)).update_attributes({"checksums": list(checksums)})
        for array, checksums in zip(arrays, sums, strict=True)
    ]
    return [[str(array.dtype), array.shape, array.attrs["checksums"]] for array in arrays]


def _create(
    group: zarr.Group, name: str, like: np.ndarray, rows: int, dimensions: list[str]
) -> zarr.Array:
    from zarr.codecs import BloscCodec, Crc32cCodec

    # Measured values shrink too little to pay for the time, but one-hot columns all but vanish.
    is_sparse = np.count_nonzero(like) < like.size / 2
    codecs = [BloscCodec(cname="lz4", clevel=1, shuffle="noshuffle"), Crc32cCodec()]
    return group.create_array(
        name,
        # The length is known only at the end.
        shape=(2**48, *like.shape[1:]),
        chunks=(rows, *like.shape[1:]),
        dtype=like.dtype,
        # Other readers fill a lost chunk with this, so it should not look like data.
        fill_value={"f": np.nan, "i": -1}.get(like.dtype.kind, 0),
        compressors=codecs if is_sparse else None,
        dimension_names=dimensions,
        config={"write_empty_chunks": True},
    )

"""Saved models: a Zarr group with the arrays X and dual_coef, and all else in its stamp."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import starmap, zip_longest

import numpy as np

from krr_dask.cluster.client import map_tasks
from krr_dask.kernels.kernel import Kernel, from_plain, parts_of, to_plain
from krr_dask.model.expansion import Expansion, Origin
from krr_dask.rows.chunks import Chunk, Piece, Source, overlapping, read_range, to_numpy
from krr_dask.rows.hashing import checksum
from krr_dask.storage import Location
from krr_dask.storage.groups import ROOT, Draft, Json, Kind, check_replaceable, check_version, home
from krr_dask.storage.zarr_internals import open_array

FORMAT_VERSION = 3
KIND = Kind("model", "krr_dask_model", implied={"kind": "model", "members": ("X", "dual_coef")})
CHUNK_BYTES = 2**24
DIMENSIONS = {
    "X": ("sample", "feature"),
    "dual_coef": ("sample", "target"),
    "residual": ("sample", "target"),
    "sample_weight": ("sample", "weight"),
    "held_out": ("held_out_sample", "row_and_targets"),
}
ORIGIN = ("alpha", "n_solved", "n_neighbours")


@dataclass(frozen=True, eq=False)
class StoredChunk(Source):
    """One chunk of an array of a saved model."""

    folder: Location
    index: int
    rows: int  # in a whole chunk

    def load(self) -> np.ndarray:
        array, start = open_array(self.folder), self.index * self.rows
        try:
            return np.asarray(array[start : start + self.rows])
        except (ValueError, RuntimeError) as error:
            raise ValueError(self.describe_change("", 0, 0)) from error

    def describe_change(self, name: str, start: int, stop: int) -> str:
        return (
            f"{self.folder}/c/{self.index}/0 is missing or damaged, or the model has been saved "
            "over since it was loaded."
        )


def _write_chunk(folder: Location, task: tuple[int, int, Sequence[Piece]]) -> int:
    start, stop, pieces = task
    values = to_numpy(read_range(pieces, start, stop))
    open_array(folder, "r+").with_config({"write_empty_chunks": True})[start:stop] = values
    return checksum(values, start)


def _write_array(
    draft: Draft, name: str, pieces: Sequence[Piece], rows: int, attributes: Json
) -> Json:
    """Write an array in chunks of `rows`, and return its entry in the description."""
    n, width, dtype = pieces[-1].stop, pieces[0].width, pieces[0].dtype
    draft.group.create_array(
        name,
        shape=(n, width),
        chunks=(min(rows, n), width),
        dtype=dtype,
        compressors=None,
        dimension_names=DIMENSIONS[name],
        attributes=attributes,
    )
    spans = [(start, min(start + rows, n)) for start in range(0, n, rows)]
    tasks = [(*span, overlapping(pieces, *span)) for span in spans]
    sums = map_tasks(
        partial(_write_chunk, draft.folder / name), tasks, "save", here=pieces[0].is_held
    )
    return {"n_rows": n, "width": width, "dtype": dtype.name, "checksums": [f"{s:x}" for s in sums]}


def _digest(description: Json) -> str:
    return hashlib.sha256(json.dumps(description, sort_keys=True).encode()).hexdigest()


def _read_root(root: Location) -> Json:
    path = root / ROOT
    try:
        attributes = json.loads(path.read())["attributes"]
    except (FileNotFoundError, NotADirectoryError):
        raise FileNotFoundError(f"There is no saved model at {root}: {path} is missing.") from None
    except (ValueError, KeyError, TypeError):
        raise ValueError(f"{path} is damaged, or is not a krr-dask model's.") from None
    if KIND.attribute not in attributes:
        raise ValueError(f"{root} is a Zarr store, but not a krr-dask model.")
    stamp: Json = attributes[KIND.attribute]
    version = stamp.get("format_version", 0)
    check_version(f"The model at {root} has format version", version, FORMAT_VERSION)
    return stamp


def fingerprint(root: Location) -> str:
    """A digest of the saved model's description, which includes its chunks' checksums."""
    return str(_read_root(root)["sha256"])


def check_writable(root: Location) -> None:
    """Refuse a path that holds anything but a model that this release can read."""
    try:
        if "sha256" in check_replaceable(root, KIND):
            _read_root(root)
    except (FileExistsError, ValueError) as error:
        raise FileExistsError(f"Refusing to save over what is not a model. {error}") from None


def _describe_kernel(kernel: Kernel, least_version: int) -> tuple[int, Json]:
    first, *others = parts_of(kernel)
    is_plain = not others and first.weight == 1 and first.scale.ndim == 1 and first.scale.min() > 0
    if is_plain and least_version == 1:
        return 1, {"kernel": first.name, "widths": (1 / first.scale).tolist()}
    return 2, {"terms": to_plain(kernel)}


def save(
    root: Location,
    expansion: Expansion,
    estimator: Json,
    features: Sequence[str] | None,
    least_version: int,
) -> None:
    """Writes the oldest format that holds the model, so that more releases can read it."""
    check_writable(root)
    chunks, origin = expansion.chunks, expansion.origin
    arrays: dict[str, Sequence[Piece]] = {
        "X": [c.X for c in chunks],
        "dual_coef": [c.y for c in chunks],
    }
    known: Json = {}
    if origin is not None:
        weights = [c.weight for c in chunks if c.weight]
        more = {"sample_weight": weights, "residual": origin.residuals, "held_out": origin.held_out}
        arrays |= {name: pieces for name, pieces in more.items() if pieces}
        known["origin"] = {name: getattr(origin, name) for name in ORIGIN}
    attributes = {"X": {"feature_names": list(features)}} if features else {}
    widest = max(pieces[0].width for pieces in arrays.values())
    rows = min(expansion.n_rows, max(1, CHUNK_BYTES // (8 * widest)))
    version, kernel = _describe_kernel(
        expansion.kernel, 2 if origin and origin.n_neighbours else least_version
    )
    if origin is not None and origin.step_kernel is not None:
        version, known["origin"]["step_terms"] = 3, to_plain(origin.step_kernel)
    with Draft(root, KIND) as draft:
        model = {
            "n_rows": expansion.n_rows,
            "chunk_rows": rows,
            "arrays": {
                name: _write_array(draft, name, pieces, rows, attributes.get(name, {}))
                for name, pieces in arrays.items()
            },
            **kernel,
            **known,
            "estimator": estimator,
        }
        draft.commit({"format_version": version, "sha256": _digest(model), "model": model})


def _read_array(folder: Location, model: Json, name: str) -> list[Piece]:
    """The chunks of an array in the description, of which none is read yet."""
    if name not in model["arrays"]:
        return []
    open_array(folder / name)
    array, rows = model["arrays"][name], model["chunk_rows"]
    n = array.get("n_rows", model["n_rows"])
    form, source = (array["width"], np.dtype(array["dtype"])), partial(StoredChunk, folder / name)
    return [
        Piece(name, i * rows, min(n, (i + 1) * rows), *form, source(i, rows), int(s, 16))
        for i, s in enumerate(array["checksums"])
    ]


def load(root: Location) -> tuple[Expansion, Json]:
    """The expansion, of which no chunk is read yet, and the estimator's description."""
    stamp = _read_root(root)
    if stamp.get("sha256") != _digest(model := stamp.get("model", {})):
        raise ValueError(f"{root / ROOT} is damaged: its checksum does not match.")
    read = partial(_read_array, home(root, stamp), model)
    kernel = (
        from_plain(model["terms"]) if "terms" in model else Kernel(model["kernel"], model["widths"])
    )
    chunks = list(starmap(Chunk, zip_longest(read("X"), read("dual_coef"), read("sample_weight"))))
    origin = None
    if "origin" in model:
        known = {name: model["origin"][name] for name in ORIGIN}
        if "step_terms" in model["origin"]:
            known["step_kernel"] = from_plain(model["origin"]["step_terms"])
        origin = Origin(held_out=read("held_out"), residuals=read("residual"), **known)
    return Expansion(kernel, chunks, origin), model["estimator"]

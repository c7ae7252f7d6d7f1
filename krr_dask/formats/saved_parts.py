"""Between a `Model` and the newest version of its saved form, which docs/formats.md describes."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import starmap, zip_longest
from typing import Any, NamedTuple, TypeVar

import numpy as np

from krr_dask.data.chunks import Chunk, Piece
from krr_dask.features.feature_map import FeatureMap
from krr_dask.features.link import Link
from krr_dask.features.schema import Features
from krr_dask.formats.saved_model import SavedModel
from krr_dask.kernels.kernel import from_plain, to_plain
from krr_dask.losses import LOSSES
from krr_dask.model.model import Model
from krr_dask.model.submodel import CalibrationRows, Submodel
from krr_dask.parts.base import Part
from krr_dask.parts.cells import Cells, Layout
from krr_dask.parts.expansion import Expansion, SubsetExpansion
from krr_dask.parts.kernel_leaves import KernelLeaves, LeafSizes
from krr_dask.parts.neighbours.correction import NeighbourCorrection
from krr_dask.parts.trend import Trend
from krr_dask.storage.groups import Json
from krr_dask.storage.parcels import Parcel

T = TypeVar("T")


def to_saved(model: Model) -> SavedModel:
    descriptions = []
    arrays: dict[str, Sequence[Piece]] = {}
    parcels: dict[str, Parcel] = {}
    for submodel, suffix in zip(model.submodels, suffixes(len(model.submodels)), strict=True):
        files = _Files()
        descriptions.append(_describe(submodel, files))
        arrays |= {name + suffix: pieces for name, pieces in files.arrays.items() if pieces}
        parcels |= {name + suffix: parcel for name, parcel in files.parcels.items()}
    description = {"submodels": descriptions, "features": model.features.to_plain()}
    return SavedModel(description, arrays, parcels)


def from_saved(saved: SavedModel, intercept: float | np.ndarray) -> Model:
    """No chunk is read. The estimator keeps the intercept, since a user may assign to it."""
    descriptions = saved.description["submodels"]
    submodels = []
    for description, suffix in zip(descriptions, suffixes(len(descriptions)), strict=True):
        files = _Files(_ending_in(suffix, saved.arrays), _ending_in(suffix, saved.parcels))
        submodels.append(_restore(description, files))
    features = Features.from_plain(saved.description["features"])
    return Model(submodels, features).with_intercept(intercept)


def suffixes(n_submodels: int) -> list[str]:
    """Of the names of each one's arrays."""
    return [""] if n_submodels == 1 else [f"_{number}" for number in range(n_submodels)]


def _ending_in(suffix: str, named: Mapping[str, T]) -> dict[str, T]:
    return {name.removesuffix(suffix): named[name] for name in named if name.endswith(suffix)}


@dataclass
class _Files:
    """One submodel's arrays and parcels, by their names without its suffix."""

    arrays: dict[str, Sequence[Piece]] = field(default_factory=dict)
    parcels: dict[str, Parcel] = field(default_factory=dict)

    def put_chunks(self, chunks: Sequence[Chunk], prefix: str = "") -> None:
        self.arrays[f"{prefix}X"] = [chunk.X for chunk in chunks]
        self.arrays[f"{prefix}dual_coef"] = [chunk.y for chunk in chunks]
        self.arrays[f"{prefix}sample_weight"] = [chunk.weight for chunk in chunks if chunk.weight]

    def chunks(self, prefix: str = "") -> list[Chunk]:
        columns = [self.arrays[prefix + name] for name in ("X", "dual_coef")]
        weights = self.arrays.get(f"{prefix}sample_weight", ())
        return list(starmap(Chunk, zip_longest(*columns, weights)))


def _describe(submodel: Submodel, files: _Files) -> Json:
    parts = []
    for part in submodel.parts:
        name = next(name for name, kind in KINDS.items() if isinstance(part, kind.type))
        parts.append({"kind": name} | KINDS[name].save(part, files))
    return {
        "parts": parts,
        "mapping": submodel.mapping and submodel.mapping.to_plain(),
        "link": submodel.link and submodel.link.to_plain(),
        "loss": submodel.loss.name,
        "calibration": submodel.calibration and _save_calibration(submodel.calibration, files),
    }


def _restore(stored: Json, files: _Files) -> Submodel:
    return Submodel(
        [KINDS[part["kind"]].load(part, files) for part in stored["parts"]],
        mapping=stored["mapping"] and FeatureMap.from_plain(stored["mapping"]),
        link=stored["link"] and Link.from_plain(stored["link"]),
        calibration=stored["calibration"] and _load_calibration(stored["calibration"], files),
        loss=LOSSES[stored.get("loss", "squared_error")],
    )


CALIBRATION_VALUES = "alpha", "n_independent", "has_landmarks", "tapers", "widens"
CALIBRATION_ARRAYS = "held_out", "held_out_X", "held_out_fit", "new_rows"


def _save_calibration(calibration: CalibrationRows, files: _Files) -> Json:
    files.arrays |= {name: getattr(calibration, name) for name in CALIBRATION_ARRAYS}
    return {name: getattr(calibration, name) for name in CALIBRATION_VALUES}


def _load_calibration(stored: Json, files: _Files) -> CalibrationRows:
    arrays: dict[str, Any] = {name: files.arrays.get(name, ()) for name in CALIBRATION_ARRAYS}
    return CalibrationRows(**stored, **arrays)


def _save_expansion(expansion: Expansion, files: _Files) -> Json:
    files.put_chunks(expansion.chunks)
    whole = None
    if isinstance(expansion, SubsetExpansion):
        files.arrays["subset_rows"] = expansion.numbers
        whole = {"n_rows": expansion.n_rows, "means": expansion.means.tolist()}
    return {"terms": to_plain(expansion.kernel), "subset_of": whole}


def _load_expansion(stored: Json, files: _Files) -> Expansion:
    kernel = from_plain(stored["terms"])
    whole = stored["subset_of"]
    if whole is None:
        return Expansion(kernel, files.chunks())
    numbers = files.arrays["subset_rows"]
    means = np.array(whole["means"])
    return SubsetExpansion(kernel, files.chunks(), numbers, whole["n_rows"], means)


def _save_trend(trend: Trend, files: _Files) -> Json:
    return {"trend": trend.to_plain()}


def _load_trend(stored: Json, files: _Files) -> Trend:
    return Trend.from_plain(stored["trend"])


def _save_cells(cells: Cells, files: _Files) -> Json:
    files.parcels |= {str(number): cells.parcels[number] for number in sorted(cells.parcels)}
    return {"layout": cells.layout.to_plain(), "n_rows": cells.n_rows}


def _load_cells(stored: Json, files: _Files) -> Cells:
    parcels = {int(name): parcel for name, parcel in files.parcels.items() if name.isdecimal()}
    return Cells(Layout.from_plain(stored["layout"]), parcels, stored["n_rows"])


def _save_leaves(leaves: KernelLeaves, files: _Files) -> Json:
    files.parcels |= {f"leaves-{k}": leaves.parcels[k] for k in sorted(leaves.parcels)}
    return {
        "layout": leaves.layout.to_plain(),
        "terms": to_plain(leaves.kernel),
        "n_rows": leaves.n_rows,
        "columns": None if leaves.columns is None else leaves.columns.tolist(),
        "sizes": list(leaves.sizes),
        "factors": leaves.factors.tolist(),
    }


def _load_leaves(stored: Json, files: _Files) -> KernelLeaves:
    names = [name for name in files.parcels if name.startswith("leaves-")]
    return KernelLeaves(
        Layout.from_plain(stored["layout"]),
        {int(name.removeprefix("leaves-")): files.parcels[name] for name in names},
        stored["n_rows"],
        kernel=from_plain(stored["terms"]),
        columns=None if stored["columns"] is None else np.array(stored["columns"]),
        sizes=LeafSizes(*stored["sizes"]),
        factors=np.array(stored["factors"]),
    )


def _save_neighbours(part: NeighbourCorrection, files: _Files) -> Json:
    files.put_chunks(part.chunks, "neighbour_")
    files.arrays["neighbour_residual"] = part.residuals
    return {
        "terms": to_plain(part.kernel),
        "alpha": part.alpha,
        "n_neighbours": part.n_neighbours,
        "is_shallow": part.is_shallow,
    }


def _load_neighbours(stored: Json, files: _Files) -> NeighbourCorrection:
    return NeighbourCorrection(
        kernel=from_plain(stored["terms"]),
        alpha=stored["alpha"],
        chunks=files.chunks("neighbour_"),
        n_neighbours=stored["n_neighbours"],
        residuals=files.arrays.get("neighbour_residual", ()),
        is_shallow=stored["is_shallow"],
    )


class _PartKind(NamedTuple):
    """How one kind of part is saved and loaded."""

    type: type[Part]
    save: Callable[[Any, _Files], Json]
    load: Callable[[Json, _Files], Part]


KINDS = {
    "expansion": _PartKind(Expansion, _save_expansion, _load_expansion),
    "trend": _PartKind(Trend, _save_trend, _load_trend),
    "leaves": _PartKind(KernelLeaves, _save_leaves, _load_leaves),
    "cells": _PartKind(Cells, _save_cells, _load_cells),
    "neighbours": _PartKind(NeighbourCorrection, _save_neighbours, _load_neighbours),
}

"""A fitted model as JSON values and named arrays, which is what stores and pickles both keep."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import accumulate, starmap, zip_longest
from typing import Any

import numpy as np

from krr_dask import parts as correction
from krr_dask.arrays import Eager
from krr_dask.data.chunks import Chunk, Piece, to_numpy
from krr_dask.features.schema import Features
from krr_dask.kernels.kernel import Kernel, from_plain, is_stationary, terms_of, to_plain
from krr_dask.model.fitted import FittedModel
from krr_dask.model.separate import Model, SeparateModels
from krr_dask.parts.expansion import Expansion, PaddedExpansion, SubsetExpansion
from krr_dask.sparse_rows import SparseRows
from krr_dask.storage.groups import Json, check_version
from krr_dask.storage.parcels import Parcel
from krr_dask.uncertainty.calibration import Calibration

FORMAT_VERSION = 6
TYPED_LABELS_VERSION = 6  # the first whose classes may be intervals, dates and the like
SEPARATE_VERSION = 5  # the first with a model for each target
NEW_ROWS_VERSION = 5  # the first that is calibrated on new groups or later times
SPARSE_VERSION = 5  # the first with sparse rows, or with a term that is not stationary


@dataclass(frozen=True, eq=False)
class SavedModel:
    """All of a model but its intercept and its features, which the estimator keeps."""

    format_version: int  # the oldest that holds it, so that more releases can read it
    description: Json
    arrays: Mapping[str, Sequence[Piece]]
    parcels: Mapping[str, Parcel] = field(default_factory=dict)

    @classmethod
    def of(cls, model: Model, least_version: int = 1) -> SavedModel:
        if isinstance(model, SeparateModels):
            return cls._of_separate(model)
        chunks = model.expansion.chunks
        least_version = max(least_version, model.features.format_version)
        if model.expansion.is_sparse or not is_stationary(model.expansion.kernel):
            least_version = max(least_version, SPARSE_VERSION)
        arrays: dict[str, Sequence[Piece]] = {
            "X": [chunk.X for chunk in chunks],
            "dual_coef": [chunk.y for chunk in chunks],
        }
        description: Json = {}
        parcels: Mapping[str, Parcel] = {}
        if isinstance(subset := model.expansion, SubsetExpansion):
            description["subset_of"] = {"n_rows": subset.n_rows, "means": subset.means.tolist()}
            arrays["subset_rows"] = subset.numbers
        if model.correction is not None and model.calibration is not None:
            saved = model.correction.save()
            n_solved = model.expansion.n_solved if model.is_subset else None
            description["origin"] = {**saved.description, "n_solved": n_solved}
            description["origin"] |= model.calibration.describe()
            if chunks[0].weight:
                arrays["sample_weight"] = [chunk.weight for chunk in chunks if chunk.weight]
            arrays |= {**saved.arrays, "held_out": model.calibration.pieces}
            least_version, parcels = max(least_version, saved.format_version), saved.parcels
            if new_rows := model.calibration.new_rows:
                least_version, arrays["new_rows"] = max(least_version, NEW_ROWS_VERSION), new_rows
        version, kernel = _describe_kernel(model.expansion.kernel, least_version)
        return cls(version, kernel | description, arrays, parcels)

    @classmethod
    def _of_separate(cls, model: SeparateModels) -> SavedModel:
        """Each target's description in a list, and its arrays with its number after their names."""
        arrays: dict[str, Sequence[Piece]] = {}
        targets = []
        for k, part in enumerate(model.models):
            saved = cls.of(part)
            arrays |= {f"{name}_{k}": pieces for name, pieces in saved.arrays.items()}
            targets.append(saved.description | {"annotations": part.features.to_annotations()})
        return cls(SEPARATE_VERSION, {"targets": targets}, arrays)

    @property
    def n_rows(self) -> int:
        return self.arrays["X_0" if "targets" in self.description else "X"][-1].stop

    @property
    def nbytes(self) -> int:
        pieces = [piece for pieces in self.arrays.values() for piece in pieces]
        return sum(piece.nbytes for piece in pieces) + sum(p.nbytes for p in self.parcels.values())

    def restore(self, intercept: float | np.ndarray, features: Features) -> Model:
        """No chunk is read."""
        if "targets" not in self.description:
            return self._restore_one(intercept, features)
        parts = []
        for k, stored in enumerate(self.description["targets"]):
            names = [name for name in self.arrays if name.endswith(f"_{k}")]
            arrays = {name.removesuffix(f"_{k}"): self.arrays[name] for name in names}
            own = Features.from_annotations(None, stored["annotations"])
            parts.append(replace(self, description=stored, arrays=arrays)._restore_one(0.0, own))
        return SeparateModels(parts, intercept, features)

    def _restore_one(self, intercept: float | np.ndarray, features: Features) -> FittedModel:
        stored, arrays = self.description, self.arrays
        if "terms" in stored:
            kernel = from_plain(stored["terms"])
        else:
            kernel = Kernel(stored["kernel"], stored["widths"])
        columns = arrays["X"], arrays["dual_coef"], arrays.get("sample_weight", ())
        chunks = list(starmap(Chunk, zip_longest(*columns)))
        if (origin := stored.get("origin")) is None:
            return FittedModel(Expansion(kernel, chunks), intercept, features=features)
        expansion = Expansion(kernel, chunks)
        if whole := stored.get("subset_of"):
            known = arrays["subset_rows"], whole["n_rows"], np.array(whole["means"])
            expansion = SubsetExpansion(kernel, chunks, *known)
        elif origin["n_solved"] is not None:
            expansion = PaddedExpansion(kernel, chunks, origin["n_solved"])
        kind = correction.KINDS[origin.get("correction", "neighbours")]
        saved = correction.SavedCorrection(self.format_version, origin, arrays, self.parcels)
        calibration = Calibration.load(origin, arrays)
        return FittedModel(
            expansion, intercept, kind.load(saved, kernel, chunks), calibration, features
        )

    def to_builtin(self) -> dict[str, Any]:
        """For a pickle, which then names none of our classes and needs no store or cluster."""
        arrays = {
            name: [_to_builtin(piece.read()) for piece in pieces]
            for name, pieces in self.arrays.items()
        }
        parcels = {name: dict(parcel.open()) for name, parcel in self.parcels.items()}
        content = {"model": self.description, "arrays": arrays, "parcels": parcels}
        return content | {"format_version": self.format_version}

    @classmethod
    def from_builtin(cls, content: Mapping[str, Any]) -> SavedModel:
        version = content["format_version"]
        check_version("This pickled model has format version", version, FORMAT_VERSION)
        arrays = {name: _from_builtin(name, parts) for name, parts in content["arrays"].items()}
        parcels = {name: Parcel.put(own, None, name) for name, own in content["parcels"].items()}
        return cls(version, content["model"], arrays, parcels)


def _to_builtin(values: Eager) -> np.ndarray | dict[str, np.ndarray]:
    if isinstance(values, SparseRows):
        return values.to_arrays()
    return np.ascontiguousarray(to_numpy(values))


def _from_builtin(name: str, stored: Sequence[Any]) -> list[Piece]:
    parts = [SparseRows.from_arrays(part) if isinstance(part, dict) else part for part in stored]
    starts = accumulate(map(len, parts), initial=0)
    return [Piece.holding(name, *pair) for pair in zip(starts, parts, strict=False)]


def _describe_kernel(kernel: Kernel, least_version: int) -> tuple[int, Json]:
    first, *others = terms_of(kernel)
    is_plain = not others and first.weight == 1 and first.scale.ndim == 1 and first.scale.min() > 0
    if is_plain and least_version == 1:
        return 1, {"kernel": first.name, "widths": (1 / first.scale).tolist()}
    return max(least_version, 2), {"terms": to_plain(kernel)}

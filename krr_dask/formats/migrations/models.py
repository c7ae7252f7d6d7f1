"""Saved models of the versions 1 to 6, as one of today's.

Each of those versions only added keys to the one before, so one migration reads them all.
docs/formats.md says what they held.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from krr_dask.data.chunks import Piece, read_all, to_numpy
from krr_dask.formats.migrations import encodings
from krr_dask.formats.saved_model import FORMAT_VERSION, SavedModel
from krr_dask.formats.saved_parts import suffixes
from krr_dask.kernels.kernel import Kernel, to_plain
from krr_dask.storage.groups import Json

MutableArrays = dict[str, Sequence[Piece]]
# Fitted attributes that earlier releases lacked, with the values that say that they are unknown.
LATER_ATTRIBUTES = {"feature_headers_": None, "target_headers_": None}
IMPLIED_STAMP = {"kind": "model", "members": ("X", "dual_coef")}  # which the first release left out
FORMER_ARRAYS = ("residual",)


def upgrade_stored(saved: SavedModel) -> SavedModel:
    """A model from a store, whose description has the estimator too."""
    if saved.format_version == FORMAT_VERSION:
        return saved
    estimator = dict(saved.description["estimator"])
    names = estimator["attributes"].get("feature_names_in_")
    upgraded = upgrade(saved, estimator.pop("annotations"), names and names["array"])
    estimator["attributes"] = LATER_ATTRIBUTES | estimator["attributes"]
    estimator["choice"] = estimator.get("choice")
    estimator["plan"] = plan_of(upgraded)
    return replace(upgraded, description=upgraded.description | {"estimator": estimator})


def upgrade(saved: SavedModel, annotations: Json, names: Iterable[str] | None) -> SavedModel:
    """`annotations` stood beside the model, and `names` are its estimator's `feature_names_in_`."""
    arrays = dict(saved.arrays)
    descriptions = saved.description.get("targets") or [
        saved.description | {"annotations": annotations}
    ]
    submodels = [_submodel(description, arrays) for description in descriptions]
    description = {"submodels": submodels, "features": _features(annotations, names)}
    return SavedModel(description, arrays, saved.parcels)


def plan_of(upgraded: SavedModel) -> Json:
    """As much of its `Plan` as the model shows."""
    n_solved = _n_solved(upgraded)
    whole = upgraded.description["submodels"][0]["parts"][0]["subset_of"]
    return {
        "n_rows": whole["n_rows"] if whole else n_solved,
        "is_whole": whole is None,
        "reason": "an earlier release fitted it, and recorded no reason",
    }


def _n_solved(upgraded: SavedModel) -> int:
    suffix = suffixes(len(upgraded.description["submodels"]))[0]
    return upgraded.arrays[f"X{suffix}"][-1].stop


def _features(annotations: Json, names: Iterable[str] | None) -> Json:
    names = annotations.get("names", names)
    encoding = annotations.get("encoding")
    return {
        "names": None if names is None else list(names),
        "target": annotations.get("target"),
        "encoding": encoding and encodings.upgrade(encoding),
        "is_by_column": annotations.get("is_by_column", False),
        "means": annotations.get("means"),
        "profile": annotations.get("profile"),
        "bounds": annotations.get("bounds"),
    }


def _submodel(stored: Json, arrays: MutableArrays) -> Json:
    terms = stored.get("terms") or to_plain(Kernel(stored["kernel"], stored["widths"]))
    expansion = {"kind": "expansion", "terms": terms, "subset_of": stored.get("subset_of")}
    origin = stored.get("origin") or {}
    parts = [expansion]
    has_leaves = origin.get("correction") == "leaves"
    if origin.get("trend"):
        parts.append({"kind": "trend", "trend": origin["trend"]})
    if origin.get("layout"):
        parts.append({"kind": "cells", "layout": origin["layout"], "n_rows": 0})
    if origin.get("n_solved") is not None and not has_leaves:
        parts.append(_neighbours(origin, terms, arrays))
        expansion["subset_of"] = _take_out_subset(origin["n_solved"], arrays)
    if "held_out_fit" in arrays:
        _take_out_held_out_rows(arrays)
    calibration = {
        "alpha": origin.get("alpha"),
        "n_independent": origin.get("n_independent"),
        "has_landmarks": False,
        "tapers": origin.get("tapers", has_leaves),
        "widens": origin.get("widens", False),
    }
    return {
        "parts": parts,
        "mapping": stored["annotations"].get("mapping"),
        "link": stored["annotations"].get("link"),
        "calibration": calibration if origin else None,
    }


def _take_out_held_out_rows(arrays: MutableArrays) -> None:
    """Their features stood in the first columns of their fit."""
    X, fit = np.hsplit(to_numpy(read_all(arrays["held_out_fit"])), [arrays["X"][0].width])
    arrays["held_out_X"] = [Piece.holding("held_out_X", 0, X)]
    arrays["held_out_fit"] = [Piece.holding("held_out_fit", 0, fit)]


def _neighbours(origin: Json, terms: list[Json], arrays: MutableArrays) -> Json:
    """Up to version 3, a subset lay among all the rows, whose other coefficients were 0."""
    for name in ("X", "dual_coef", "sample_weight", "residual"):
        if name in arrays:
            arrays[f"neighbour_{name}"] = arrays.pop(name)
    return {
        "kind": "neighbours",
        "terms": origin.get("step_terms", terms),
        "alpha": origin["alpha"],
        "n_neighbours": origin["n_neighbours"],
        "is_shallow": "step_terms" in origin,
    }


def _take_out_subset(n_solved: int, arrays: MutableArrays) -> Json:
    """Adds the arrays of the solved rows alone, in one read. Returns what describes all rows."""
    coefficients = to_numpy(read_all(arrays["neighbour_dual_coef"]))
    numbers = np.sort(np.argsort(~coefficients.any(axis=1), kind="stable")[:n_solved])
    solved = []
    sums = []
    for piece in arrays["neighbour_X"]:
        X = to_numpy(piece.read())
        solved.append(X[numbers[(piece.start <= numbers) & (numbers < piece.stop)] - piece.start])
        sums.append(X.sum(axis=0, dtype=np.float64))
    arrays["X"] = [Piece.holding("X", 0, np.concatenate(solved))]
    arrays["dual_coef"] = [Piece.holding("dual_coef", 0, coefficients[numbers])]
    arrays["subset_rows"] = [Piece.holding("subset_rows", 0, numbers[:, None].astype(float))]
    n_rows = len(coefficients)
    return {"n_rows": n_rows, "means": (np.sum(sums, axis=0) / n_rows).tolist()}

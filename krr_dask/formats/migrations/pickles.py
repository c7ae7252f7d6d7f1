"""Pickled estimators of earlier releases, as today's state.

The first two releases pickled their own objects. The classes here only receive those objects'
fields, under the names that `moved` gives them.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from krr_dask.data import chunks
from krr_dask.formats.migrations import models
from krr_dask.formats.saved_model import FORMAT_VERSION, SavedModel
from krr_dask.kernels.kernel import Kernel, to_plain
from krr_dask.storage.groups import Json

State = dict[str, Any]


def upgrade(state: State) -> State:
    """The state of a fitted estimator gets its "_model" as a `SavedModel` of today's version."""
    state = dict(state)
    if "_expansion" in state:
        saved = _saved_model(state.pop("_expansion"))
        state.pop("_coefficients", None)
    elif "_model" in state:
        saved = SavedModel.from_builtin(state["_model"])
    else:
        return state
    if saved.format_version == FORMAT_VERSION:
        return state | {"_model": saved}
    saved = models.upgrade(saved, state.pop("_annotations"), state.get("feature_names_in_"))
    later = {"_model": saved, "_choice": state.get("_choice"), "_plan": models.plan_of(saved)}
    return models.LATER_ATTRIBUTES | state | later


class Held:
    """The values of a piece."""

    values: np.ndarray


class Piece:
    """A run of an array's rows."""

    name: str
    start: int
    source: Held


class Chunk:
    """The same rows of X, of the coefficients and of the weights."""

    X: Piece
    y: Piece
    weight: Piece | None


class Origin:
    """What a fit knew beyond its coefficients."""

    alpha: float
    held_out: Sequence[Piece]
    n_solved: int | None
    n_neighbours: int
    residuals: Sequence[Piece]
    step_kernel: Kernel | None


class Expansion:
    """A model. The first release had no `origin`, and its kernel was a name with `widths`."""

    kernel: Any
    widths: Any = None
    chunks: Sequence[Chunk]
    origin: Origin | None = None


def _pieces(old: Iterable[Piece | None]) -> list[chunks.Piece]:
    return [chunks.Piece.holding(p.name, p.start, p.source.values) for p in old if p is not None]


def _saved_model(old: Expansion) -> SavedModel:
    """As version 3 would have stored it."""
    kernel = old.kernel if old.widths is None else Kernel(old.kernel, old.widths)
    description: Json = {"terms": to_plain(kernel)}
    arrays = {
        "X": _pieces(chunk.X for chunk in old.chunks),
        "dual_coef": _pieces(chunk.y for chunk in old.chunks),
        "sample_weight": _pieces(chunk.weight for chunk in old.chunks),
    }
    if (origin := old.origin) is not None:
        names = "alpha", "n_solved", "n_neighbours"
        description["origin"] = {name: getattr(origin, name) for name in names}
        if origin.step_kernel is not None:
            description["origin"]["step_terms"] = to_plain(origin.step_kernel)
        arrays |= {"held_out": _pieces(origin.held_out), "residual": _pieces(origin.residuals)}
    return SavedModel(description, arrays, format_version=3)

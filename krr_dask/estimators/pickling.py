"""An estimator's state in a pickle, where its model is plain values and arrays."""

import pickle
from typing import Any

from krr_dask.formats.migrations import pickles
from krr_dask.formats.saved_model import SavedModel
from krr_dask.formats.saved_parts import from_saved, to_saved
from krr_dask.shards.dealing import format_bytes

MAX_PICKLED_BYTES = 2**29
MAX_PICKLED_CELL_BYTES = 2**32  # cells take several times the room of their rows
State = dict[str, Any]


def pack(state: State) -> State:
    model = state.get("_model")
    if model is None:
        return state
    saved = to_saved(model)
    row_bytes = sum(
        chunk.X.nbytes + chunk.y.nbytes
        for submodel in model.submodels
        for chunk in submodel.kept_chunks
    )
    _refuse_beyond(MAX_PICKLED_BYTES, row_bytes)
    _refuse_beyond(MAX_PICKLED_CELL_BYTES, sum(each.nbytes for each in saved.parcels.values()))
    return state | {"_model": saved.to_builtin()}


def _refuse_beyond(limit: int, nbytes: int) -> None:
    if nbytes > limit:
        raise pickle.PicklingError(
            f"This model holds {format_bytes(nbytes)}, and pickles are limited to "
            f"{format_bytes(limit)}. Use model.save(url) and krr_dask.load(url)."
        )


def unpack(state: State) -> State:
    state = pickles.upgrade(state)
    saved: SavedModel | None = state.get("_model")
    if saved is None:
        return state
    return state | {"_model": from_saved(saved, state["intercept_"])}

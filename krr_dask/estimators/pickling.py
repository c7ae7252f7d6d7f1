"""An estimator's state in a pickle, where its model is plain values and arrays."""

import pickle
from typing import Any

from krr_dask.features.schema import Features
from krr_dask.formats.saved_model import SavedModel
from krr_dask.model.separate import parts_of
from krr_dask.shards.dealing import size

MAX_PICKLED_BYTES = 2**29
MAX_PICKLED_CELL_BYTES = 2**32  # cells take several times the room of their rows
State = dict[str, Any]


def pack(state: State) -> State:
    if (model := state.get("_model")) is None:
        return state
    saved = SavedModel.of(model, least_version=2)  # the first would round the bandwidths
    cell_bytes = sum(parcel.nbytes for parcel in saved.parcels.values())
    row_bytes = sum(part.expansion.nbytes for part in parts_of(model))
    limits = (row_bytes, MAX_PICKLED_BYTES), (cell_bytes, MAX_PICKLED_CELL_BYTES)
    for nbytes, limit in limits:
        if nbytes > limit:
            raise pickle.PicklingError(
                f"This model holds {size(nbytes)}, and pickles are limited to {size(limit)}. "
                "Use model.save(url) and krr_dask.load(url)."
            )
    return state | {"_model": saved.to_builtin(), "_annotations": model.features.to_annotations()}


def unpack(state: State) -> State:
    state = dict(state)
    if "_expansion" in state:  # from an earlier release
        saved = state.pop("_expansion").migrate()
        state.pop("_coefficients", None)
    elif "_model" in state:
        saved = SavedModel.from_builtin(state["_model"])
    else:
        return state
    features = Features.from_annotations(state.get("feature_names_in_"), state.pop("_annotations"))
    return state | {"_model": saved.restore(state["intercept_"], features)}

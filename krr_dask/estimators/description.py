"""An estimator's parameters and fitted attributes as plain JSON values, and back."""

from numbers import Integral
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator

from krr_dask.data.headers import entry_headers
from krr_dask.estimators.fitted import model_of
from krr_dask.estimators.label_types import label_types, type_name
from krr_dask.formats import store
from krr_dask.formats.saved_parts import to_saved
from krr_dask.kernels.kernel import Kernel, features_of, from_plain, to_plain
from krr_dask.solver.options import ASkotch
from krr_dask.storage import Location

# They describe one run, and may hold credentials.
UNSAVED = ("checkpoint", "storage_options")


def encode(value: Any) -> Any:
    """Tag what JSON can't tell apart. Every JSON object is a tag, so no key can pose as one."""
    if isinstance(value, ASkotch):
        return {"solver": encode(value.get_params())}
    if isinstance(value, Kernel):
        return {"kernel": to_plain(value), "features": features_of(value)}
    if isinstance(value, dict):
        return {"items": [[encode(key), encode(item)] for key, item in value.items()]}
    if isinstance(value, list | tuple):
        return [encode(item) for item in value]
    if isinstance(value, bytes):
        return {"bytes": value.hex()}
    if isinstance(value, np.generic):
        return encode(value.item())
    if hasattr(value, "__array__"):
        array = np.asarray(value)
        items = array.astype(np.int64) if array.dtype.kind in "mM" else array
        dtype = "T" if array.dtype.kind == "T" else array.dtype.str
        index = {"index": headers} if (headers := entry_headers(value)) else {}
        return {"array": encode(items.tolist()), "dtype": dtype, **index}
    if isinstance(value, float) and not np.isfinite(value):
        return {"float": str(value)}
    if value is None or isinstance(value, str | int | float):
        return value
    if name := type_name(value):
        return {"label": name, "parts": encode(label_types()[name].parts(value))}
    raise TypeError(
        f"A model that holds {type(value).__name__} values, such as {value!r}, can't be saved. "
        "Use numbers or text for labels and parameters."
    )


def decode(value: Any) -> Any:
    match value:
        case list():
            return [decode(item) for item in value]
        case {"solver": parameters}:
            return ASkotch(**decode(parameters))
        case {"kernel": terms}:
            return from_plain(terms, value.get("features"))
        case {"items": items}:
            return dict(decode(items))
        case {"bytes": digits}:
            return bytes.fromhex(digits)
        case {"array": items, "dtype": dtype, "index": index}:
            import pandas as pd

            return pd.Series(np.array(decode(items), dtype), index)
        case {"array": items, "dtype": dtype}:
            return np.array(decode(items), dtype)
        case {"float": text}:
            return float(text)
        case {"label": name, "parts": parts}:
            return label_types()[name].make(*decode(parts))
    return value


def save(estimator: BaseEstimator, root: Location) -> None:
    model = model_of(estimator)
    parameters = {k: v for k, v in estimator.get_params(deep=False).items() if k not in UNSAVED}
    if not isinstance(parameters["random_state"], Integral):
        parameters["random_state"] = None
    fitted = {k: v for k, v in vars(estimator).items() if k.endswith("_") and k[0] != "_"}
    description = {
        "class": estimator._saved_as,
        "parameters": {name: encode(value) for name, value in parameters.items()},
        "attributes": {name: encode(value) for name, value in fitted.items()},
        "choice": estimator._choice,
        "plan": estimator._plan,
    }
    names = model.kernel_names(model.submodels[0])
    store.save(root, to_saved(model), description, names)

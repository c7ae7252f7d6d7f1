"""An estimator's parameters and fitted attributes as plain JSON values, and back."""

from __future__ import annotations

from numbers import Integral
from typing import Any

import numpy as np

from krr_dask.estimators.classifier import KRRClassifier
from krr_dask.estimators.regressor import KRR
from krr_dask.estimators.search import KRRCV
from krr_dask.model import store
from krr_dask.solver.options import ASkotch
from krr_dask.storage import Location, StorageOptions, Url

CLASSES = {kind.__name__: kind for kind in (KRRCV, KRRClassifier, KRR)}
# They describe one run, and may hold credentials.
UNSAVED = ("checkpoint", "storage_options")


def _encode(value: Any) -> Any:
    """Tag what JSON can't tell apart. Every JSON object is a tag, so no key can pose as one."""
    if isinstance(value, ASkotch):
        return {"solver": _encode(value.get_params())}
    if isinstance(value, dict):
        return {"items": [[_encode(key), _encode(item)] for key, item in value.items()]}
    if isinstance(value, list | tuple):
        return [_encode(item) for item in value]
    if isinstance(value, bytes):
        return {"bytes": value.hex()}
    if isinstance(value, np.generic):
        return _encode(value.item())
    if hasattr(value, "__array__"):
        array = np.asarray(value)
        items = array.astype(np.int64) if array.dtype.kind in "mM" else array
        dtype = "T" if array.dtype.kind == "T" else array.dtype.str
        return {"array": _encode(items.tolist()), "dtype": dtype}
    if isinstance(value, float) and not np.isfinite(value):
        return {"float": str(value)}
    if value is None or isinstance(value, str | int | float):
        return value
    raise TypeError(
        f"A model that holds {type(value).__name__} values, such as {value!r}, can't be saved. "
        "Use numbers or text for labels and parameters."
    )


def _decode(value: Any) -> Any:
    match value:
        case list():
            return [_decode(item) for item in value]
        case {"solver": parameters}:
            return ASkotch(**_decode(parameters))
        case {"items": items}:
            return dict(_decode(items))
        case {"bytes": digits}:
            return bytes.fromhex(digits)
        case {"array": items, "dtype": dtype}:
            return np.array(_decode(items), dtype)
        case {"float": text}:
            return float(text)
    return value


def save(estimator: Any, root: Location) -> None:
    parameters = {k: v for k, v in estimator.get_params(deep=False).items() if k not in UNSAVED}
    if not isinstance(parameters["random_state"], Integral):
        parameters["random_state"] = None
    fitted = {k: v for k, v in vars(estimator).items() if k.endswith("_") and k[0] != "_"}
    description = {
        "class": next(name for name, kind in CLASSES.items() if isinstance(estimator, kind)),
        "parameters": {name: _encode(value) for name, value in parameters.items()},
        "attributes": {name: _encode(value) for name, value in fitted.items()},
        "annotations": estimator._annotations,
    }
    names = fitted.get("feature_names_in_")
    store.save(root, estimator._expansion, description, None if names is None else list(names))


def load(url: Url, *, storage_options: StorageOptions = None) -> Any:
    """Open a saved model. Its rows and coefficients stay in the store until they are needed.

    Parameters
    ----------
    url : path or URL
        What was passed to `save`.
    storage_options : dict, optional
        For the URL's fsspec file system.

    Returns
    -------
    KRR, KRRClassifier or KRRCV
        The fitted estimator.
    """
    expansion, saved = store.load(Location(url, storage_options))
    if saved["class"] not in CLASSES:
        raise ValueError(f"This krr-dask has no {saved['class']} model. Upgrade krr-dask.")
    kind = CLASSES[saved["class"]]
    known = kind().get_params(deep=False)
    estimator = kind(**{k: _decode(v) for k, v in saved["parameters"].items() if k in known})
    estimator.__dict__.update({name: _decode(value) for name, value in saved["attributes"].items()})
    estimator._expansion, estimator._annotations = expansion, saved["annotations"]
    return estimator

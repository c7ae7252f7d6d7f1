"""Opening a saved model as the estimator that it was."""

from krr_dask.estimators.base import KernelModel
from krr_dask.estimators.classifier import KRRClassifier
from krr_dask.estimators.description import decode
from krr_dask.estimators.regressor import KRR
from krr_dask.estimators.search import KRRCV
from krr_dask.formats.saved_parts import from_saved
from krr_dask.formats.serving import open_model
from krr_dask.storage import Location, StorageOptions, Url

CLASSES = {kind.__name__: kind for kind in (KRRCV, KRRClassifier, KRR)}


def load(url: Url, *, storage_options: StorageOptions = None) -> KernelModel:
    """Open a saved model.

    One of up to 256 MiB is read whole, and needs its store no more. A larger one reads the store
    as it predicts, and outlives the next save over it.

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
    stored = open_model(Location(url, storage_options))
    saved = stored.description["estimator"]
    if saved["class"] not in CLASSES:
        raise ValueError(f"This krr-dask has no {saved['class']} model. Upgrade krr-dask.")
    kind = CLASSES[saved["class"]]
    known = kind().get_params(deep=False)
    estimator = kind(**{k: decode(v) for k, v in saved["parameters"].items() if k in known})
    for name, value in saved["attributes"].items():
        setattr(estimator, name, decode(value))
    estimator._model = from_saved(stored, estimator.intercept_)
    estimator._choice = saved["choice"]
    estimator._plan = saved["plan"]
    return estimator

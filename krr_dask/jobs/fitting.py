"""An estimator from plain settings, fitted to a dataset."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from krr_dask import KRR, KRRCV, ASkotch, KRRClassifier
from krr_dask.arrays import AnyArray
from krr_dask.data.containers import named
from krr_dask.data.names import suggestion
from krr_dask.estimators.base import KernelModel
from krr_dask.estimators.columns import Encoded
from krr_dask.estimators.fit import check_parameters
from krr_dask.estimators.fitted import model_of, set_features, start_from
from krr_dask.estimators.search import TunedClassifier
from krr_dask.features.encoding import Encoding
from krr_dask.features.profile import SAMPLE_ROWS, profile_of
from krr_dask.jobs.arrays import check_same_codes, in_batches, targets
from krr_dask.jobs.examples import MAX_ENTRIES, Reservoir
from krr_dask.jobs.model_access import AUTO
from krr_dask.jobs.presets import PRESETS
from krr_dask.kernels import ALL_SHAPES
from krr_dask.solver.settings import check_options
from krr_dask.tables import Dataset


def spelling_advice(word: str, choices: Iterable[str]) -> str:
    names = sorted(choices)
    return suggestion(word, names).strip() or f"Choose from: {', '.join(names)}."


def make_estimator(settings: Mapping[str, Any], n_rows: int, has_classes: bool) -> KernelModel:
    """`settings` holds estimator parameters, and preset, classify, tune and alpha_per_row."""
    given = dict(settings)
    if "alpha" in given and "alpha_per_row" in given:
        raise ValueError("Give alpha or alpha_per_row, not both.")
    if (preset := given.pop("preset", None)) is not None:
        if preset not in PRESETS:
            raise ValueError(f"There is no preset {preset!r}. {spelling_advice(preset, PRESETS)}")
        given = PRESETS[preset] | given
    if "alpha_per_row" in given:
        given.setdefault("alpha", given.pop("alpha_per_row") * n_rows)
    options = dict(given.pop("solver", {}))
    solver = ASkotch.paper() if options.pop("paper", False) else ASkotch()
    if options.get("acceleration") == "none":
        options["acceleration"] = None
    check_options(solver.set_params(**options))
    classify, tune = given.pop("classify", has_classes), given.pop("tune", False)
    if has_classes and not classify:
        raise ValueError("The dataset's target holds class labels, so it needs a classifier.")
    if "class_weight" in given and not classify:
        raise ValueError("class_weight needs a classifier; set classify.")
    if tune and np.ndim(given.get("bandwidth", 0)):
        raise ValueError("tune chooses one bandwidth, so it can't take one for each feature.")
    kind: type[KernelModel] = (
        (TunedClassifier if tune else KRRClassifier) if classify else KRRCV if tune else KRR
    )
    if kind is KRRCV:  # a value that is given stays fixed
        for name in ("bandwidth", "alpha"):
            if not isinstance(value := given.pop(name, ""), str):
                given[f"{name}s"] = [value]
    model = kind(solver=solver, **{"random_state": 0, **given})
    check_parameters(model)
    return model


def _can_grow_into(earlier: KernelModel, model: KernelModel, dataset: Dataset) -> bool:
    fitted, names = model_of(earlier), ("kernel", "standardize", "fit_intercept", "class_weight")
    settings = [[getattr(own, name, None) for name in names] for own in (earlier, model)]
    is_alike = type(earlier) is type(model) and settings[0] == settings[1]
    is_alike &= isinstance(getattr(earlier, "alpha", ""), str) == isinstance(
        getattr(model, "alpha", ""), str
    )
    classes = np.asarray(getattr(earlier, "classes_", ())).tolist()
    is_same_data = (list(fitted.features.names or ()), fitted.features.target) == (
        dataset.feature_names,
        dataset.target_name,
    )
    has_same_classes = sorted(classes) == sorted(dataset.classes or ())
    return is_alike and is_same_data and has_same_classes and fitted.n_rows < len(dataset.X)


def _profile(dataset: Dataset, encoding: Encoding) -> dict[str, Any]:
    sample, ends = Reservoir(min(SAMPLE_ROWS, MAX_ENTRIES // dataset.X.shape[1])), []
    for (X,) in in_batches(dataset.X):
        sample.add(X)
        ends += [X.min(axis=0), X.max(axis=0)]
    return profile_of(encoding, sample.arrays[0], np.min(ends, axis=0), np.max(ends, axis=0))


def fit_dataset(
    dataset: Dataset,
    settings: Mapping[str, Any],
    validation: Dataset | None = None,
    keys: Mapping[str, AnyArray] | None = None,
    earlier: KernelModel | None = None,
) -> KernelModel:
    """The fitted estimator, carrying the dataset's encoding. `keys` are its groups or its time.

    It starts from an `earlier` model, if that has the same settings and fewer rows.
    """
    model = make_estimator(settings, len(dataset.X), dataset.classes is not None)
    watched = {}
    if validation is not None:
        check_same_codes(dataset.encoding, validation)
        watched = {
            "X_val": named(validation.X, validation.feature_names),
            "y_val": targets(validation),
        }
    X, encoding = named(dataset.X, dataset.feature_names), dataset.encoding
    if encoding is not None and (model.kernel == AUTO or encoding.has_codes):
        X = Encoded(dataset.X, encoding)
    if earlier is not None and _can_grow_into(earlier, model, dataset):
        start_from(model.set_params(warm_start=True), earlier)
    model.fit(X, targets(dataset), **watched, **(keys or {})).set_params(warm_start=False)
    if isinstance(model, TunedClassifier):
        model.set_params(bandwidth=model.bandwidth_, alpha=model.alpha_)
    features, stored = model_of(model).features, encoding.to_dict() if encoding else None
    if encoding is not None and not features.is_by_column:  # the fit saw only the features
        features = replace(features, profile=_profile(dataset, encoding))
    set_features(model, replace(features, target=dataset.target_name, stored_encoding=stored))
    return model


def summary(model: KernelModel) -> dict[str, Any]:
    return {
        "converged": model.converged_,
        "residual": model.residual_,
        "passes": model.n_passes_,
        "seconds": model.history_[-1]["seconds"],
        "rows_solved": model.n_rows_solved_,
        "kernel": model.kernel if model.kernel in ALL_SHAPES else repr(model.kernel_),
        "bandwidth": np.asarray(model.bandwidth_).tolist(),
        "alpha": np.asarray(model.alpha_).tolist(),
    }

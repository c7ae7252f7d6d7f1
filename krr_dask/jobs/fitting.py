"""An estimator from plain settings, fitted to a dataset."""

import logging
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.base import is_classifier

from krr_dask import KRR, KRRCV, ASkotch, KRRClassifier
from krr_dask.arrays import AnyArray
from krr_dask.data.containers import named
from krr_dask.data.names import suggestion
from krr_dask.estimators.base import KernelModel
from krr_dask.estimators.columns import Encoded
from krr_dask.estimators.endings import parts_in_words
from krr_dask.estimators.fit import check_parameters
from krr_dask.estimators.fitted import kernel_of, model_of, set_features, start_from
from krr_dask.estimators.search import TunedClassifier
from krr_dask.features.encoding import Encoding
from krr_dask.features.profile import SAMPLE_ROWS, profile_of
from krr_dask.fitting.spec import AUTO, resolve_kernel
from krr_dask.jobs.arrays import check_same_codes, class_labels, in_batches, targets
from krr_dask.jobs.examples import MAX_ENTRIES, Reservoir
from krr_dask.jobs.presets import PRESETS
from krr_dask.kernels import ALL_SHAPES
from krr_dask.losses import LOG_LOSS, LOSSES, SQUARED_ERROR
from krr_dask.solver.settings import check_options
from krr_dask.tables import Dataset

logger = logging.getLogger("krr_dask")


def spelling_advice(word: str, choices: Iterable[str]) -> str:
    names = sorted(choices)
    return suggestion(word, names).strip() or f"Choose from: {', '.join(names)}."


def chosen_kernel(settings: Mapping[str, Any]) -> str:
    """The one that the settings or their preset name, or else the default."""
    given = _preset(settings.get("preset")) | dict(settings)
    has_bandwidth = "bandwidth" in given or given.get("tune", False)
    return str(given.get("kernel", resolve_kernel(AUTO, has_bandwidth)))


def make_estimator(settings: Mapping[str, Any], n_rows: int, has_classes: bool) -> KernelModel:
    """`settings` holds estimator parameters, and preset, classify, tune and alpha_per_row."""
    if "alpha" in settings and "alpha_per_row" in settings:
        raise ValueError("Give alpha or alpha_per_row, not both.")
    parameters = {"random_state": 0, **_preset(settings.get("preset")), **settings}
    parameters.pop("preset", None)
    parameters["kernel"] = chosen_kernel(settings)
    if "alpha_per_row" in parameters:
        alpha = parameters.pop("alpha_per_row") * n_rows
        parameters.setdefault("alpha", alpha)  # a given alpha overrules a preset's
    parameters["solver"] = _solver(parameters.get("solver", {}))

    classify = parameters.pop("classify", has_classes or parameters.get("loss") == LOG_LOSS.name)
    tune = parameters.pop("tune", False)
    if not has_classes and isinstance(parameters.get("class_weight"), dict):
        parameters["class_weight"] = _by_number(parameters["class_weight"])
    if has_classes and not classify:
        raise ValueError("The dataset's target holds class labels, so it needs a classifier.")
    if "class_weight" in parameters and not classify:
        raise ValueError("class_weight needs a classifier; set classify.")
    if tune and np.ndim(parameters.get("bandwidth", 0)):
        raise ValueError("tune chooses one bandwidth, so it can't take one for each feature.")
    _check_loss(parameters.get("loss", AUTO), classify, tune)

    model: KernelModel
    if classify and tune:
        model = TunedClassifier(**parameters)
    elif classify:
        model = KRRClassifier(**parameters)
    elif tune:
        model = KRRCV(**_with_grids(parameters))
    else:
        model = KRR(**parameters)
    check_parameters(model)
    if kernel_of(model) != model.kernel:
        raise ValueError("kernel='auto' learns its own scales, so it takes no bandwidth.")
    return model


def _by_number(class_weight: Mapping[str, float]) -> dict[float, float]:
    """For a target of numbers. A job file's keys are text."""
    try:
        return {float(label): weight for label, weight in class_weight.items()}
    except ValueError:
        raise ValueError(
            f"class_weight names {list(class_weight)}, but the target holds numbers."
        ) from None


def _check_loss(loss: str, classify: bool, tune: bool) -> None:
    if loss not in (AUTO, *LOSSES):
        raise ValueError(f"There is no loss {loss!r}. {spelling_advice(loss, [AUTO, *LOSSES])}")
    if loss in (AUTO, SQUARED_ERROR.name):
        return
    if tune:
        raise ValueError(f"tune is for the squared error, and not for the loss {loss!r}.")
    if classify != (loss == LOG_LOSS.name):
        kind = "classifier" if classify else "regressor"
        raise ValueError(f"The loss {loss!r} does not apply to a {kind}.")


def _preset(name: str | None) -> dict[str, Any]:
    if name is None:
        return {}
    if name not in PRESETS:
        raise ValueError(f"There is no preset {name!r}. {spelling_advice(name, PRESETS)}")
    return PRESETS[name]


def _solver(settings: Mapping[str, Any]) -> ASkotch:
    options = dict(settings)
    solver = ASkotch.paper() if options.pop("paper", False) else ASkotch()
    if options.get("acceleration") == "none":
        options["acceleration"] = None
    check_options(solver.set_params(**options))
    return solver


def _with_grids(parameters: Mapping[str, Any]) -> dict[str, Any]:
    """For a search: a number that is given stays fixed, as a grid of one value."""
    searched = dict(parameters)
    searched.pop("loss", None)  # a search has only the squared error
    for name, grid in (("bandwidth", "bandwidths"), ("alpha", "alphas")):
        value = searched.pop(name, "auto")
        if not isinstance(value, str):
            searched[grid] = [value]
    return searched


def fit_dataset(
    dataset: Dataset,
    settings: Mapping[str, Any],
    validation: Dataset | None = None,
    keys: Mapping[str, AnyArray | None] | None = None,
    earlier: KernelModel | None = None,
) -> KernelModel:
    """The fitted estimator, carrying the dataset's encoding. `keys` are its groups or its time.

    It starts from an `earlier` model, if that has the same settings and fewer rows.
    """
    model = make_estimator(settings, len(dataset.X), dataset.classes is not None)
    arguments = dict(keys or {})
    if validation is not None:
        check_same_codes(dataset.encoding, validation)
        arguments["X_val"] = named(validation.X, validation.feature_names)
        arguments["y_val"] = targets(validation)
        if validation.weights is not None:
            logger.warning("The validation rows are scored without their weights.")
    X = named(dataset.X, dataset.feature_names)
    if dataset.encoding is not None and (model.kernel == AUTO or dataset.encoding.has_codes):
        X = Encoded(dataset.X, dataset.encoding)
    if earlier is not None and _are_alike(earlier, model) and _has_grown_into(earlier, dataset):
        model.set_params(warm_start=True)
        start_from(model, earlier)

    y = class_labels(dataset) if is_classifier(model) else targets(dataset)
    model.fit(X, y, dataset.weights, **arguments)

    model.set_params(warm_start=False)
    if isinstance(model, TunedClassifier):
        model.set_params(bandwidth=model.bandwidth_, alpha=model.alpha_)
    _attach_columns(model, dataset)
    return model


def _are_alike(earlier: KernelModel, model: KernelModel) -> bool:
    if type(earlier) is not type(model):
        return False
    for name in ("kernel", "standardize", "fit_intercept", "class_weight", "loss"):
        if getattr(earlier, name, None) != getattr(model, name, None):
            return False
    return _chooses_alpha(earlier) == _chooses_alpha(model)


def _chooses_alpha(model: KernelModel) -> bool:
    return isinstance(getattr(model, "alpha", "auto"), str)


def _has_grown_into(earlier: KernelModel, dataset: Dataset) -> bool:
    """Whether the dataset has the model's columns and classes, and more rows."""
    fitted = model_of(earlier)
    return (
        list(fitted.features.names or ()) == dataset.feature_names
        and fitted.features.target == dataset.target_name
        and fitted.n_rows < len(dataset.X)
        and (not is_classifier(earlier) or set(earlier.classes_.tolist()) == _labels_in(dataset))
    )


def _labels_in(dataset: Dataset) -> set[Any]:
    if dataset.classes is not None:
        return set(dataset.classes)
    return {label for (y,) in in_batches(targets(dataset)) for label in np.unique(y).tolist()}


def _attach_columns(model: KernelModel, dataset: Dataset) -> None:
    """What the model needs to take raw tables, and to notice their drift."""
    encoding = dataset.encoding
    features = model_of(model).features
    if encoding is not None and not features.is_by_column:  # the fit saw only the features
        features = replace(features, profile=_profile(dataset, encoding))
    stored = encoding.to_dict() if encoding else None
    set_features(model, replace(features, target=dataset.target_name, stored_encoding=stored))


def _profile(dataset: Dataset, encoding: Encoding) -> dict[str, Any]:
    sample = Reservoir(min(SAMPLE_ROWS, MAX_ENTRIES // dataset.X.shape[1]))
    ends = []
    for (X,) in in_batches(dataset.X):
        sample.add(X)
        ends += [X.min(axis=0), X.max(axis=0)]
    return profile_of(encoding, sample.arrays[0], np.min(ends, axis=0), np.max(ends, axis=0))


def _about_parts(model: KernelModel) -> dict[str, Any]:
    if (parts := parts_in_words(model)) is None:
        return {}
    stages = [
        {"stage": entry["stage"], "held_out_error": entry["residual"], "kept": entry["kept"]}
        for entry in model.history_
    ]
    return {"in_parts": parts, "stages": stages}


def summary(model: KernelModel) -> dict[str, Any]:
    return {
        **_about_parts(model),
        "loss": model.loss_,
        "converged": model.converged_,
        "residual": model.residual_,
        "passes": model.n_passes_,
        "seconds": model.history_[-1]["seconds"],
        "rows_solved": model.n_rows_solved_,
        "kernel": model.kernel if model.kernel in ALL_SHAPES else repr(model.kernel_),
        "bandwidth": np.asarray(model.bandwidth_).tolist(),
        "alpha": np.asarray(model.alpha_).tolist(),
    }

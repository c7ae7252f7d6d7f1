"""The peers of a learned kernel. Each takes training rows, and returns a function that predicts."""

import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

Predictor = Callable[[np.ndarray], np.ndarray]
LIGHTGBM = {"learning_rate": 0.05, "min_child_samples": 10, "colsample_bytree": 0.8}
LIGHTGBM |= {"random_state": 0, "verbose": -1}
BAGGING = {"subsample": 0.8, "subsample_freq": 1}


def default_boosting(X: np.ndarray, y: np.ndarray) -> Predictor:
    from sklearn.ensemble import HistGradientBoostingRegressor

    return HistGradientBoostingRegressor(random_state=0).fit(X, y).predict


def _stopped_early(X: np.ndarray, y: np.ndarray, parameters: dict[str, Any], most: int) -> Any:
    """Trained on nine tenths of the rows, until the last tenth gains nothing."""
    import lightgbm

    n = int(0.9 * len(X))
    training, watched = lightgbm.Dataset(X[:n], y[:n]), lightgbm.Dataset(X[n:], y[n:])
    stop = lightgbm.early_stopping(100, verbose=False)
    return lightgbm.train(parameters, training, most, [watched], callbacks=[stop])


def stopped_lightgbm(X: np.ndarray, y: np.ndarray) -> Predictor:
    """Trees of 255 leaves, stopped early."""
    return _stopped_early(X, y, LIGHTGBM | BAGGING | {"num_leaves": 255}, 5000).predict


def tuned_lightgbm(X: np.ndarray, y: np.ndarray) -> Predictor:
    """Chooses 31 or 255 leaves and the number of trees, and then refits on all the rows."""
    import lightgbm

    choices = [LIGHTGBM | BAGGING | {"num_leaves": leaves} for leaves in (31, 255)]
    boosters = [_stopped_early(X, y, parameters, 5000) for parameters in choices]
    best = int(np.argmin([booster.best_score["valid_0"]["l2"] for booster in boosters]))
    return lightgbm.train(
        choices[best], lightgbm.Dataset(X, y), boosters[best].best_iteration
    ).predict


def lightgbm_for(budgets: Sequence[float], X: np.ndarray, y: np.ndarray) -> list[Predictor]:
    """For each of some ascending times, as many trees of 255 leaves as it allows."""
    import lightgbm

    began, predictors = time.monotonic(), []
    booster = lightgbm.Booster(LIGHTGBM | {"num_leaves": 255}, lightgbm.Dataset(X, y))
    for seconds in budgets:
        while time.monotonic() - began < seconds:
            booster.update()
        predictors.append(partial(booster.predict, num_iteration=booster.current_iteration()))
    return predictors


def _as_lightgbm_takes_it(frame: pd.DataFrame) -> pd.DataFrame:
    """Text becomes a category, and a timestamp its time, weekday, day of the year and hour."""
    columns = []
    for _, values in frame.items():
        if values.dtype.kind == "M":
            seconds = (values - values.min()).dt.total_seconds()
            hours = values.dt.hour + values.dt.minute / 60
            columns += [seconds, values.dt.day_of_week, values.dt.day_of_year, hours]
        else:
            columns.append(values if values.dtype.kind in "biuf" else values.astype("category"))
    return pd.concat(columns, axis=1, ignore_index=True).add_prefix("x")


def lightgbm_on_frames(
    X: pd.DataFrame, y: np.ndarray, X_test: pd.DataFrame, has_classes: bool
) -> np.ndarray:
    """Predictions or probabilities of 31 or 255 leaves, with up to 2,000 trees, on one thread."""
    import lightgbm

    rows = _as_lightgbm_takes_it(pd.concat([X, X_test], ignore_index=True))
    n_watched = min(len(y) // 10, 20_000)
    watched = [(rows[:n_watched], y[:n_watched])]
    kind = lightgbm.LGBMClassifier if has_classes else lightgbm.LGBMRegressor
    settings = {
        "n_estimators": 2000,
        "reg_lambda": 1,
        "n_jobs": 1,
        "random_state": 0,
        "verbose": -1,
    }
    models = [kind(num_leaves=leaves, **settings) for leaves in (31, 255)]
    for model in models:
        stop = lightgbm.early_stopping(30, verbose=False)
        model.fit(rows[n_watched : len(y)], y[n_watched:], eval_set=watched, callbacks=[stop])
    best = min(models, key=lambda model: min(model.best_score_["valid_0"].values()))
    return (best.predict_proba if has_classes else best.predict)(rows[len(y) :])


def lightgbm_on_claims(
    X: pd.DataFrame, y: np.ndarray, weights: np.ndarray, X_test: pd.DataFrame, power: float
) -> np.ndarray:
    """Predictions of trees of 8 leaves under the Tweedie loss of this power, stopped early."""
    import lightgbm

    rows = _as_lightgbm_takes_it(pd.concat([X, X_test], ignore_index=True))
    n = len(y) // 10
    training = lightgbm.Dataset(rows[n : len(y)], y[n:], weight=weights[n:])
    watched = lightgbm.Dataset(rows[:n], y[:n], weight=weights[:n])
    objective = "poisson" if power == 1 else "tweedie"
    settings = LIGHTGBM | {"objective": objective, "tweedie_variance_power": power, "num_leaves": 8}
    stop = lightgbm.early_stopping(100, verbose=False)
    booster = lightgbm.train(settings, training, 5000, [watched], callbacks=[stop])
    return booster.predict(rows[len(y) :])


def interval_score(bounds: np.ndarray, y: np.ndarray, coverage: float) -> float:
    low, high = bounds.T
    return float(np.mean(high - low + 2 / (1 - coverage) * np.abs(y - y.clip(low, high))))


def conformal_lightgbm(X: np.ndarray, y: np.ndarray, coverage: float) -> Predictor:
    """Quantile regression of both bounds, widened until they cover a tenth that was held out."""
    n, tails = int(0.9 * len(X)), ((1 - coverage) / 2, (1 + coverage) / 2)
    settings = LIGHTGBM | {"objective": "quantile", "num_leaves": 63, "learning_rate": 0.1}
    boosters = [_stopped_early(X[:n], y[:n], settings | {"alpha": tail}, 600) for tail in tails]

    def raw(rows: np.ndarray) -> np.ndarray:
        return np.column_stack([booster.predict(rows) for booster in boosters])

    outside = ((raw(X[n:]) - y[n:, None]) * [1, -1]).max(axis=1)
    margin = np.quantile(outside, coverage * (1 + 1 / len(outside)), method="higher")
    return lambda rows: raw(rows) + np.array([-margin, margin])

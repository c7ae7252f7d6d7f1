"""A table as people have them."""

import numpy as np
import pandas as pd


def orders(n=600, seed=0, n_shops=40):
    """Text, categories, booleans, dates and gaps, and a target with noise 0.3."""
    rng, effects = np.random.default_rng(seed), np.random.default_rng(99).normal(size=n_shops)
    shop, colour = rng.integers(n_shops, size=n), rng.choice(["red", "green", "blue"], n)
    placed = pd.Timestamp("2024-01-01") + pd.to_timedelta(rng.integers(90 * 24, size=n), "h")
    size, is_urgent, has_weight = rng.uniform(-2, 2, n), rng.random(n) < 0.3, rng.random(n) < 0.8
    X = pd.DataFrame(
        {
            "size": size,
            "weight": np.where(has_weight, rng.normal(size=n), np.nan),
            "colour": colour,
            "shop": [f"shop {k}" for k in shop],
            "is_urgent": is_urgent,
            "placed": placed,
        }
    )
    y = np.sin(2 * size) + effects[shop] + (colour == "red") + 0.7 * is_urgent + 0.5 * has_weight
    return X, pd.Series(y + (placed.day_of_week >= 5) + 0.3 * rng.normal(size=n), name="cost")


def rmse(predicted, y):
    return float(np.sqrt(np.mean((np.asarray(predicted) - np.asarray(y)) ** 2)))

"""Made-up maps and weather stations."""

import numpy as np
import pandas as pd


def field(points, length, rng, n_waves=200):
    """A draw of a Matérn-3/2 process of variance 1, roughly."""
    rates = rng.normal(size=(points.shape[1], n_waves)) / np.sqrt(rng.chisquare(3, n_waves) / 3)
    waves = np.cos(points / length @ rates + rng.uniform(0, 2 * np.pi, n_waves))
    return np.sqrt(2 / n_waves) * waves.sum(axis=1)


def clouded_image(side=100, seed=0):
    """Pixels with broad features under fine ones, and whether each lies under a large cloud."""
    rng = np.random.default_rng(seed)
    X = np.indices((side, side)).reshape(2, -1).T / side
    y = 3 * field(X, 0.4, rng) + field(X, 1.5 / side, rng, 1000) + rng.normal(0, 0.05, len(X))
    centres = np.array([[0.25, 0.25], [0.7, 0.35], [0.45, 0.75]])
    return X, y, np.linalg.norm(X[:, None] - centres, axis=2).min(axis=1) < 0.14


def stations(n_stations=24, hours=100, seed=0):
    """Hourly readings: a daily cycle, passing weather, a fixed climate, and each site's bias."""
    rng = np.random.default_rng(seed)
    sites, (site, hour) = (
        rng.random((n_stations, 2)),
        np.indices((n_stations, hours)).reshape(2, -1),
    )
    y = 3 * np.sin(2 * np.pi * hour / 24) + 3 * field(hour[:, None], 40, rng)
    y += 1.5 * field(np.c_[sites[site] / 0.6, hour / 12], 1, rng) + 2 * field(sites, 0.6, rng)[site]
    y += rng.normal(0, 0.4, n_stations)[site] + rng.normal(0, 0.3, len(site))
    at = pd.Timestamp("2024-03-01") + pd.to_timedelta(hour, "h")
    return (
        pd.DataFrame({"lat": 48 + 2 * sites[site, 0], "lon": 3 * sites[site, 1], "at": at}),
        y,
        site,
    )


def coverage(bounds, y):
    return float(np.mean((bounds[:, 0] <= y) & (y <= bounds[:, 1])))

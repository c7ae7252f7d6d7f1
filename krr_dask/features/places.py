"""Columns that are named as a latitude and a longitude, as places on a sphere."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from krr_dask.data.names import named_pairs

__all__ = ["MAX_DEGREES", "Place", "named_pairs"]

MAX_DEGREES = 90.001, 360.001  # with room for rounding
REGION_DEGREES = 35  # a flat map of such a region stretches by 7% at most
REGION_SHARE = 0.99  # of the rows, that must lie in it
STEP = 5e-4  # degrees, at which a difference is good to about eight digits


def _on_sphere(latitudes: np.ndarray, longitudes: np.ndarray) -> np.ndarray:
    north = np.radians(latitudes, dtype=np.float64)
    east = np.radians(longitudes, dtype=np.float64)
    return np.array([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)])


class Place(NamedTuple):
    """Degrees east and north of a region's `centre`. With none, three coordinates in space."""

    columns: list[str]  # the latitude's name, and the longitude's
    features: list[int]
    centre: list[float] | None

    @classmethod
    def around(cls, columns: list[str], features: list[int], X: np.ndarray) -> Place:
        points = _on_sphere(*X.T[features])
        x, y, z = middle = np.median(points, axis=1)
        cosines = middle @ points / (np.linalg.norm(middle) or np.inf)
        if np.quantile(cosines, 1 - REGION_SHARE) < np.cos(np.radians(REGION_DEGREES)):
            return cls(columns, features, None)
        centre = np.degrees([np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x)])
        return cls(columns, features, centre.tolist())

    @property
    def names(self) -> list[str]:
        latitude, longitude = self.columns
        if self.centre is None:
            return [f"{longitude}.x", f"{longitude}.y", f"{latitude}.z"]
        return [f"{longitude}.east", f"{latitude}.north"]

    @property
    def sources(self) -> list[int]:
        return [self.features[1]] * (len(self.names) - 1) + [self.features[0]]

    def slopes(self, X: np.ndarray) -> np.ndarray:
        """(2, coordinates, rows): by the latitude and the longitude, from central differences."""
        plain = self._replace(features=[0, 1])
        degrees = X[:, self.features].astype(np.float64)
        rises = [
            np.subtract(plain(degrees + step), plain(degrees - step)) for step in STEP * np.eye(2)
        ]
        return np.array(rises) / (2 * STEP)

    def __call__(self, X: np.ndarray) -> list[np.ndarray]:
        latitudes, longitudes = X.T[self.features].astype(np.float64)
        if len(beyond := latitudes[np.abs(latitudes) > MAX_DEGREES[0]]):
            raise ValueError(
                f"Column {self.columns[0]!r} holds {beyond[0]:g}, but a latitude lies within ±90°. "
                f"Have it and {self.columns[1]!r} changed places?"
            )
        if self.centre is None:
            return list(np.degrees(_on_sphere(latitudes, longitudes)).round(11))
        x, east, z = _on_sphere(latitudes, longitudes - self.centre[1])
        tilt = np.radians(self.centre[0])
        up = np.cos(tilt) * x + np.sin(tilt) * z
        north = np.cos(tilt) * z - np.sin(tilt) * x
        # Each place keeps its direction and its distance from the centre.
        distances = np.arctan2(np.hypot(east, north), up)
        bearings = np.arctan2(east, north)
        return list(np.degrees(distances * [np.sin(bearings), np.cos(bearings)]).round(11))

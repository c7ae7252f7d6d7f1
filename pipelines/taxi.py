"""The ASkotch paper's taxi task: New York yellow taxi trips, and their durations in seconds.

    python pipelines/taxi.py ingest FILE... STORE [--zones SHAPEFILE]

Reads the Taxi and Limousine Commission's yellow and green files, CSV or Parquet, in all layouts.
"""

from __future__ import annotations

import argparse
import json
import sys
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from krr_dask.tables import ReadOptions, Table, open_tables, write_dataset

MAX_SECONDS = 18_000
LATITUDES = (40.49, 40.92)
LONGITUDES = (-74.27, -73.68)

# Each column under the names that it has had.
TIMES = {
    "pickup": (
        "tpep_pickup_datetime",
        "lpep_pickup_datetime",
        "pickup_datetime",
        "trip_pickup_datetime",
    ),
    "dropoff": (
        "tpep_dropoff_datetime",
        "lpep_dropoff_datetime",
        "dropoff_datetime",
        "trip_dropoff_datetime",
    ),
}
DISTANCE = {"distance": ("trip_distance",)}
COORDINATES = {
    "pickup_latitude": ("pickup_latitude", "start_lat"),
    "pickup_longitude": ("pickup_longitude", "start_lon"),
    "dropoff_latitude": ("dropoff_latitude", "end_lat"),
    "dropoff_longitude": ("dropoff_longitude", "end_lon"),
}
ZONES = {"pickup_zone": ("PULocationID",), "dropoff_zone": ("DOLocationID",)}
FEATURES = ["time_of_day", "day_of_week", "day_of_month", "month", *COORDINATES, "distance"]

Centroids = dict[int, tuple[float, float]]


def zone_centroids(path: str) -> Centroids:
    """The latitude and longitude of each zone's centre of area, by zone number."""
    try:
        import pyproj
        import shapefile
    except ModuleNotFoundError as error:
        raise ImportError(
            "--zones needs pyshp and pyproj. In the clone, run: pip install '.[taxi]'"
        ) from error

    shapes, projection = Path(path).with_suffix(".shp"), Path(path).with_suffix(".prj")
    for part in (shapes, shapes.with_suffix(".dbf"), projection):
        if not part.is_file():
            raise FileNotFoundError(f"--zones needs the unpacked shapefile, and {part} is missing.")
    moments: dict[int, np.ndarray] = {}
    try:
        to_degrees = pyproj.Transformer.from_crs(
            projection.read_text(), "EPSG:4326", always_xy=True
        )
        with shapefile.Reader(shapes) as reader:
            for zone in reader.iterShapeRecords():
                number = int(zone.record["LocationID"])
                if number in moments:
                    # Zones 57, 104 and 105 bear a neighbour's LocationID in the published file.
                    number = int(zone.record["OBJECTID"])
                rings = np.split(np.array(zone.shape.points), zone.shape.parts[1:])
                moments[number] = np.sum([ring_moments(ring) for ring in rings], axis=0)
    except Exception as error:
        raise ValueError(f"--zones {path} is not a shapefile of taxi zones: {error}") from error
    return {
        number: to_degrees.transform(x / area, y / area)[::-1]
        for number, (area, x, y) in moments.items()
    }


def ring_moments(ring: np.ndarray) -> np.ndarray:
    """Area and first moments by the shoelace formula. A hole winds the other way, and subtracts."""
    (x, y), (next_x, next_y) = ring[:-1].T, ring[1:].T
    cross = x * next_y - next_x * y
    return np.array([cross.sum() / 2, (x + next_x) @ cross / 6, (y + next_y) @ cross / 6])


def layout(table: Table, has_zones: bool) -> dict[str, str]:
    """The file's name for each column that the task needs."""
    has_coordinates = all(table.find(*names) for names in COORDINATES.values())
    columns = {}
    for column, names in (TIMES | DISTANCE | (COORDINATES if has_coordinates else ZONES)).items():
        if (name := table.find(*names)) is None:
            raise ValueError(
                f"{table} is not a file of taxi trips: no column {' or '.join(names)}."
            )
        columns[column] = name
    if not has_coordinates and not has_zones:
        raise ValueError(
            f"{table} has zone numbers in place of coordinates. "
            "Give the Commission's zone shapefile with --zones taxi_zones.shp."
        )
    return columns


def locate(zones: np.ndarray, centroids: Centroids) -> np.ndarray:
    """Latitudes and longitudes; NaN for a zone that has no shape, such as 264, "unknown"."""
    numbers, places = np.unique(zones, return_inverse=True)
    return np.array([centroids.get(number, (np.nan, np.nan)) for number in numbers])[places].T


def clean_trips(
    trips: dict[str, np.ndarray], centroids: Centroids, dropped: Counter[str]
) -> tuple[np.ndarray, np.ndarray]:
    """X and y of the trips that the task keeps. The others are counted in `dropped`."""
    if "pickup_zone" in trips:
        places = np.vstack([locate(trips[column], centroids) for column in ZONES])
    else:
        places = np.array([trips[column] for column in COORDINATES])
    pickup = trips["pickup"]
    seconds = (trips["dropoff"] - pickup) / np.timedelta64(1, "s")
    lowest, highest = np.array([LATITUDES, LONGITUDES] * 2).T[:, :, None]
    keep = np.ones(len(seconds), bool)
    for reason, passes in {
        "duration not positive": seconds > 0,
        "duration over 5 hours": seconds <= MAX_SECONDS,
        "unknown zone": ~np.isnan(places).any(axis=0),
        "outside New York City": ((lowest <= places) & (places <= highest)).all(axis=0),
    }.items():
        dropped[reason] += int((keep & ~passes).sum())
        keep &= passes
    day, month = pickup.astype("datetime64[D]"), pickup.astype("datetime64[M]")
    features = [
        (pickup - day) / np.timedelta64(1, "h"),
        (day - np.datetime64("2001-01-01")).astype(int) % 7,  # A Monday.
        (day - month).astype(int) + 1,
        month.astype(int) % 12 + 1,
        *places,
        trips["distance"],
    ]
    return np.column_stack(features)[keep], seconds[keep]


def ingest_trips(
    files: Sequence[str], store: str, zones: str | None, options: ReadOptions
) -> dict[str, Any]:
    known = [name for names in (TIMES | DISTANCE | COORDINATES | ZONES).values() for name in names]
    tables = open_tables(files, options, expected=known)
    layouts = [layout(table, zones is not None) for table in tables]
    centroids = zone_centroids(zones) if zones is not None else {}
    dropped: Counter[str] = Counter()
    total_seconds = 0.0

    def batches() -> Iterator[tuple[np.ndarray, np.ndarray]]:
        nonlocal total_seconds
        for table, columns in zip(tqdm(tables, unit="file", disable=None), layouts, strict=True):
            kinds = {
                name: "timestamp" if key in TIMES else "number" for key, name in columns.items()
            }
            for batch in table.read(kinds, strict=False):
                dropped.update(batch.invalid)
                if batch.valid.any():
                    trips = {key: batch.values[name][batch.valid] for key, name in columns.items()}
                    X, y = clean_trips(trips, centroids, dropped)
                    total_seconds += y.sum()
                    yield X, y

    dataset = write_dataset(
        store,
        batches(),
        feature_names=FEATURES,
        target_name="duration",
        provenance={"dropped": dropped},
        storage_options=options.storage_options,
    )
    return {
        "files": len(tables),
        "rows": dataset.X.shape[0],
        "total_seconds": float(total_seconds),
        "rows_dropped": dropped.total(),
        "dropped": dict((+dropped).most_common()),
    }


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description="Prepare the New York taxi task.")
    command = parser.add_subparsers(required=True, dest="command").add_parser(
        "ingest", help="turn the Commission's trip files into a dataset"
    )
    command.add_argument("files", nargs="+", metavar="FILE", help="file, folder, glob or URL")
    command.add_argument("store", metavar="STORE", help="path or URL of the dataset to write")
    command.add_argument(
        "--zones", metavar="SHAPEFILE", help="taxi_zones.shp, for files without coordinates"
    )
    command.add_argument("--json", action="store_true", help="print the result as JSON")
    args = parser.parse_args(argv)
    try:
        result = ingest_trips(args.files, args.store, args.zones, ReadOptions())
    except (ValueError, OSError, ImportError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    if args.json:
        print(json.dumps(result))
        return 0
    print(f"Kept {result['rows']:,} trips, lasting {result['total_seconds']:,.0f} s in all.")
    for reason, count in result["dropped"].items():
        print(f"Dropped {count:,}: {reason}")
    return 0


if __name__ == "__main__":
    sys.exit(main())

import json
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from table_helpers import save

from krr_dask.tables import open_dataset

ROOT = Path(__file__).parents[2]
TLC = ROOT.parent / "shared/data/tlc"
taxi = runpy.run_path(str(ROOT / "pipelines/taxi.py"))

needs_tlc = pytest.mark.skipif(not TLC.exists(), reason="the Commission's files are not here")

OLD = (
    "Trip_Pickup_DateTime,Trip_Dropoff_DateTime,Trip_Distance,Start_Lon,Start_Lat,End_Lon,End_Lat\n"
    "\r\n"
    "2009-03-08 06:30:00,2009-03-08 06:40:00,2.5,-74.0,40.7,-73.9,40.8\r\n"
    "2009-03-08 06:30:00,2009-03-08 11:30:00,1,-74.27,40.49,-73.68,40.92\r\n"
    "2009-03-08 06:30:00,2009-03-08 11:30:01,1,-74.0,40.7,-73.9,40.8\r\n"
    "2009-03-08 06:30:00,2009-03-08 06:30:00,1,-74.0,40.7,-73.9,40.8\r\n"
    "2009-03-08 06:30:00,2009-03-08 06:40:00,1,-74.0,40.7,0,0\r\n"
    "2009-03-08 06:30:00,2009-03-08 06:40:00,1,-74.0,40.7,,-73.9,40.8\r\n"
)
SPACED = (
    "pickup_datetime, dropoff_datetime, trip_distance, pickup_longitude, pickup_latitude, "
    "dropoff_longitude, dropoff_latitude\n"
    "2014-12-31 23:59:00,2015-01-01 00:01:00,1,-74.0,40.7,-73.9,40.8\n"
)
ZONED = (
    "tpep_pickup_datetime,tpep_dropoff_datetime,trip_distance,PULocationID,DOLocationID\n"
    "2016-07-04 12:00:00,2016-07-04 12:05:00,.5,1,2,,\n"
    "2016-07-04 12:00:00,2016-07-04 12:05:00,.5,1,264,,\n"
)


@pytest.fixture
def ingest(tmp_path, capsys):
    def run(files, *flags):
        code = taxi["main"](["ingest", *map(str, [*files, tmp_path / "s", *flags]), "--json"])
        output = capsys.readouterr()
        return output.err if code else json.loads(output.out)

    return run


@pytest.fixture
def zones(tmp_path):
    """In metres east and north of 40.7 N, 74 W. Zone 1 has a hole; zone 2 bears 1's number."""
    shapefile, pyproj = pytest.importorskip("shapefile"), pytest.importorskip("pyproj")

    def square(x, y, side):
        return [(x, y), (x, y + side), (x + side, y + side), (x + side, y), (x, y)]

    with shapefile.Writer(tmp_path / "zones") as writer:
        writer.field("OBJECTID", "N")
        writer.field("LocationID", "N")
        # The hole, a quarter of the area and 300 m off centre, moves the centroid by 100 m.
        writer.poly([square(-2100, -2100, 4000), square(-1400, -1400, 2000)[::-1]])
        writer.record(1, 1)
        writer.poly([square(-500, 10_605, 1000)])
        writer.record(2, 1)
    projection = pyproj.CRS("+proj=aeqd +lat_0=40.7 +lon_0=-74 +datum=WGS84")
    save(tmp_path / "zones.prj", projection.to_wkt("WKT1_ESRI"))
    return tmp_path / "zones.shp"


def test_features_and_cleaning(tmp_path, ingest):
    result = ingest([save(tmp_path / "a.csv", OLD), save(tmp_path / "b.csv", SPACED)])
    assert result["dropped"] == {
        "malformed row": 1,
        "duration not positive": 1,
        "duration over 5 hours": 1,
        "outside New York City": 1,
    }
    dataset = open_dataset(tmp_path / "s")
    assert dataset.y.compute().tolist() == [600, 18_000, 120]
    assert dataset.X[0].compute().tolist() == [6.5, 6, 8, 3, 40.7, -74, 40.8, -73.9, 2.5]


def test_green_files(tmp_path, ingest, zones):
    early = SPACED.replace("pickup_date", "lpep_pickup_date").replace("dropoff_d", "Lpep_dropoff_d")
    files = save(tmp_path / "a.csv", early), save(tmp_path / "b.csv", ZONED.replace("tpep", "lpep"))
    ingest(files, "--zones", zones)
    assert open_dataset(tmp_path / "s").y.compute().tolist() == [120, 300]


def test_zone_files_use_centroids_and_need_the_flag(tmp_path, ingest, zones):
    text = save(tmp_path / "a.csv", ZONED)
    frame = pd.read_csv(text, usecols=range(5), parse_dates=[0, 1])
    frame.to_parquet(tmp_path / "b.parquet")
    files = [text, tmp_path / "b.parquet"]
    assert "--zones" in ingest(files)
    assert not (tmp_path / "s").exists()
    assert ingest(files, "--zones", zones)["dropped"] == {"unknown zone": 2}
    expected = [[12, 0, 4, 7, 40.7, -74, 40.8, -74, 0.5]] * 2
    np.testing.assert_allclose(open_dataset(tmp_path / "s").X, expected, atol=1e-5, rtol=0)


@needs_tlc
def test_published_files_with_coordinates(tmp_path, ingest):
    result = ingest(sorted(TLC.glob("*.csv"))[:15])
    y = open_dataset(tmp_path / "s").y.compute()
    assert (len(y), y.sum(), result["rows_dropped"]) == (1432, 1_084_326, 1473 - 1432)


@needs_tlc
def test_all_published_files_need_zones(ingest):
    pytest.importorskip("shapefile")
    assert "2016-07.csv has zone numbers" in ingest([TLC / "*.csv"])
    shapes = TLC / "zones/taxi_zones.shp"
    result = ingest([TLC / "*.csv"], "--zones", shapes)
    lines = sum(
        len(file.read_text().strip().replace("\n\n", "\n").splitlines()) - 1
        for file in TLC.glob("*.csv")
    )
    assert (result["files"], result["rows"] + result["rows_dropped"]) == (18, lines)
    assert result["rows"] > 1432 + 250
    centroids = taxi["zone_centroids"](shapes)
    assert sorted(centroids) == list(range(1, 264))
    # Zone 43 is Central Park.
    np.testing.assert_allclose(centroids[43], (40.7825, -73.9655), atol=1e-3, rtol=0)

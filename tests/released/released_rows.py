"""The rows that the stored models were fitted on.

They are read from files, or made by arithmetic that gives the same bits on any machine, because a
checkpoint belongs to these very bits.
"""

import copy
import hashlib
from functools import cache

import numpy as np
import pandas as pd
import scipy.sparse
import xarray as xr
from released_files import FIXTURES

COLUMNS = ["a", "b", "c"]


def arrays():
    with np.load(FIXTURES / "67a805d/arrays.npz") as archive:
        return dict(archive)


def uniform(seed, *shape):
    content = hashlib.shake_128(seed.encode()).digest(2 * int(np.prod(shape)))
    return np.frombuffer(content, "<u2").reshape(shape) / 2**16


def waves(n_rows, n_features, seed="waves"):
    """Rows, and a noisy zigzag of each feature. None of this arithmetic rounds."""
    X = uniform(seed, n_rows, n_features)
    return X, np.abs(4 * X % 1 - 0.5).sum(axis=1) + uniform(f"{seed} noise", n_rows) / 32


def _numbers():
    data = arrays()
    X, y, weights, queries = (data[key] for key in ("X", "y", "weights", "queries"))
    frame = pd.DataFrame(X, columns=COLUMNS)
    asked = pd.DataFrame(queries, columns=COLUMNS)
    targets = np.c_[y, data["y2"]]
    return {
        "plain": ((X, y), queries),
        "binary": ((X, y > 0), queries),
        "named": ((frame, pd.Series(y, name="height"), weights), asked),
        "labelled": ((frame, data["labels"], weights), asked),
        "labelled without weights": ((frame, data["labels"]), asked),
        "two targets": ((X, targets, weights), queries),
        "two targets of float32": ((X.astype(np.float32), targets, weights), queries),
    }


def _waves():
    X, y = waves(700, 4)
    weights = np.arange(700) % 8 / 2
    queries = uniform("queries", 8, 4)
    return {
        "waves": ((X, y), queries),
        "weighted waves": ((X, np.c_[y, 3 - 2 * y], weights), queries),
        "labelled waves": ((X, np.where(y > 1, "high", "low"), weights), queries),
        "many": (waves(6000, 2), uniform("queries", 8, 2)),
    }


def _slopes():
    """Zigzags on a slope, of which a budgeted fit makes a trend, a subset and cells."""
    X, zigzag = waves(4200, 2)
    y = zigzag + 4 * X[:, 0]
    queries = uniform("queries", 16, 2)
    few, weights = X[:400], np.arange(400) % 8 / 2
    labels = np.array(["low", "middle", "high"])[np.digitize(zigzag[:400], [0.4, 0.6])]
    unlike = np.c_[few[:80, 0] ** 2, 1000 * (few[:80, 1] + 2 * uniform("noise", 80))]
    return {
        "many slopes": ((X, y), queries),
        "slopes": ((few, y[:400]), queries),
        "weighted slopes": ((few, np.c_[y, 3 - 2 * y][:400], weights), queries),
        "labelled slopes": ((few, labels), queries),
        "unlike targets": ((few[:80], unlike, weights[:80] + 0.5), queries),
    }


def _fingerprints():
    counts = np.floor(uniform("counts", 48, 40) ** 8 * 4)
    counts[[0, 40]] = 0  # Tanimoto's kernel has a rule of its own for empty rows
    y = counts[:40, :8].sum(axis=1) + uniform("noise", 40) / 4
    X = scipy.sparse.csr_array(counts)
    return {"sparse": ((X[:40], y), X[40:])}


def _globe():
    """A grid with gaps, all around the sphere."""
    places = {"lat": np.arange(-60.0, 61, 20), "lon": np.arange(-180.0, 180, 30)}
    heights = np.add.outer(places["lat"] / 60, np.abs(places["lon"]) / 90)
    heights += uniform("noise", *heights.shape) / 8
    heights[uniform("gaps", *heights.shape) < 0.2] = np.nan
    image = xr.DataArray(heights, places, name="height")
    asked = xr.Dataset(coords={"lat": [-35.0, 5.0, 50.0], "lon": [-179.0, 10.0, 179.0]})
    return {"globe": ((image.coords, image), asked)}


def _typed(text):
    """The frame with pandas' own types, where the file has text."""
    placed = pd.to_datetime(text["placed"], utc=True, format="ISO8601")
    kept = text[["size", "driver", "is_urgent", "lat", "lon"]]
    return kept.assign(
        shop=text["shop"].astype("category"),
        placed=placed.dt.tz_convert("America/New_York"),
        took=pd.to_timedelta(text["took"]),
    )


def _deliveries():
    """Raw frames. The new rows have new levels, new gaps and another offset from UTC."""
    folder = FIXTURES / "a4c9496/tables"
    table = pd.read_csv(folder / "deliveries.csv")
    new = pd.read_csv(folder / "new.csv")
    text = table.drop(columns=["paid", "price"])
    some = ["id", "size", "shop", "is_urgent", "due", "opens", "took", "dose"]
    few = ["size", "driver", "placed"]
    return {
        "typed frame": ((_typed(table), table["price"]), _typed(new)),
        "text frame": ((text, table["price"]), new),
        "labelled text frame": ((table[some], table["paid"]), new),
        "narrow frame": ((table[few], table["price"]), new),
        "labelled narrow frame": ((table[few], table["price"] > 6), new),
    }


def _shops():
    """A frame that is long enough for cells, with a category and gaps."""
    X, zigzag = waves(408, 2)
    shop = np.floor(20 * uniform("shops", 408)).astype(int)
    frame = pd.DataFrame(X, columns=["east", "north"])
    frame["shop"] = [f"shop {number}" for number in shop]
    frame.loc[::50, "east"] = np.nan
    y = zigzag + uniform("effects", 20)[shop]
    return {"long frame": ((frame[:400], y[:400]), frame[400:])}


@cache
def _problems():
    return _numbers() | _waves() | _slopes() | _fingerprints() | _globe() | _shops() | _deliveries()


def problem(rows):
    """The arguments of `fit`, and rows to predict."""
    return copy.deepcopy(_problems()[rows])

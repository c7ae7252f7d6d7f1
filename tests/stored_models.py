"""Predictions of stored models in float64, from nothing but what docs/formats.md says."""

import json

import numpy as np
import xarray as xr

from oracle import kernel_matrix


def stamp_of(folder):
    return json.loads((folder / "zarr.json").read_text())["attributes"]["krr_dask_model"]


def mapped(term, *sets):
    metric = np.array(term["metric"])
    return [each @ (metric if metric.ndim == 2 else np.diag(metric)) for each in sets]


def terms_matrix(terms, *sets):
    return sum(t["weight"] * kernel_matrix(*mapped(t, *sets), t["name"]) for t in terms)


def leaf_of(x, nodes, cuts):
    node = nodes[0][1]
    while node >= 0:
        axis, below, above = nodes[node]
        node = above if x[axis] > cuts[node] else below
    return ~node


def standardized(A, columns, centre, widths):
    return ((A[:, columns] - centre) / widths).clip(-1e4, 1e4).astype("float32")


def _cell_value(cell, terms, z):
    value = 0.0
    for g, number in enumerate(cell["terms"]):
        term, forest = (
            terms[number],
            {k.partition(".")[2]: v for k, v in cell.items() if k.startswith(f"{g}.")},
        )
        query, rows = mapped(term, z[None, term["columns"]], cell["X"][:, term["columns"]])
        rate = {"rbf": 0.5**0.5, "matern32": 3**0.5, "matern52": 5**0.5}.get(term["shape"], 1)
        place = z if np.ndim(term["metric"]) == 1 else rate * query[0]
        for t, share in enumerate(forest["shares"]):
            leaf = leaf_of(place, forest["nodes"][t], forest["cuts"][t])
            own = slice(*forest["bounds"][t, leaf : leaf + 2])
            K = kernel_matrix(query, rows[forest["order"][t, own]], term["shape"])[0]
            value = value + share * forest["units"][t, leaf] * (
                forest["coefficients"][t, :, own] @ K
            )
    return value


def format_4_predictions(folder, A):
    model = stamp_of(folder)["model"]
    origin = model["origin"]
    return _sum_of_parts(folder, A, model["terms"], origin["trend"], origin["layout"])


def stored_predictions(folder, A):
    """Of today's format, for a model with one kernel and no map."""
    (submodel,) = stamp_of(folder)["model"]["submodels"]
    held = {key: value for part in submodel["parts"] for key, value in part.items()}
    return _sum_of_parts(folder, A, held["terms"], held.get("trend"), held.get("layout"))


def _sum_of_parts(folder, A, terms, trend, layout):
    """Without the intercept, with shape (queries, targets)."""
    model, arrays = stamp_of(folder)["model"], xr.open_zarr(folder)
    values = terms_matrix(terms, A, arrays["X"].values) @ arrays["dual_coef"].values
    if trend:
        standardizer, slopes, offset, low, high = trend
        values += standardized(A, *standardizer).clip(low, high) @ slopes + offset
    if layout:
        cells = {k: dict(np.load(folder / f"cells/{k}.npz")) for k in model["cells"]}
        rows = standardized(A, layout["columns"], layout["centre"], layout["widths"])
        for i, z in enumerate(rows):
            if cell := cells.get(str(leaf_of(z, layout["nodes"], [np.inf, *layout["cuts"]]))):
                values[i] += np.multiply(layout["y_unit"], _cell_value(cell, layout["terms"], z))
    return values

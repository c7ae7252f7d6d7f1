"""Predictions of stored models in float64, from nothing but what docs/formats.md says."""

import json

import numpy as np
import zarr
from scipy import sparse

from oracle import kernel_matrix


def stamp_of(folder):
    return json.loads((folder / "zarr.json").read_text())["attributes"]["krr_dask_model"]


def mapped(term, *sets):
    metric = np.array(term["metric"])
    sets = [np.asarray(each, float) - (term.get("origin") or 0) for each in sets]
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
    values = _expansion(folder, model, A)
    return values + _trend(folder, origin, A) + _cells(folder, origin, A)


def parts_of(folder):
    """Of today's format, by their kinds, for a model with one kernel."""
    (submodel,) = stamp_of(folder)["model"]["submodels"]
    return {part["kind"]: part for part in submodel["parts"]}


def stored_predictions(folder, A, kinds=None):
    """Of a model with no map, without the intercept, with shape (queries, targets)."""
    readers = {"expansion": _expansion, "trend": _trend, "leaves": _leaves, "cells": _cells}
    parts = parts_of(folder)
    return sum(readers[kind](folder, parts[kind], A) for kind in kinds or parts)


def stored_array(folder, name):
    """Sparse rows are made dense."""
    if "sparse_chunks" not in stamp_of(folder)["model"]["arrays"][name]:
        return zarr.open_array(folder / name, mode="r")[:]
    files = sorted((folder / name).glob("*.npz"), key=lambda file: int(file.stem))
    return sparse.vstack([sparse.load_npz(file) for file in files]).toarray()


def _expansion(folder, part, A):
    X, coefficients = (stored_array(folder, name) for name in ("X", "dual_coef"))
    return terms_matrix(part["terms"], A, X) @ coefficients


def _trend(folder, part, A):
    standardizer, slopes, offset, low, high = part["trend"]
    return standardized(A, *standardizer).clip(low, high) @ slopes + offset


def cell_files(folder, prefix=""):
    """The arrays of each cell that has a file, by its number."""
    names = stamp_of(folder)["model"].get("cells") or ()
    return {
        int(name.removeprefix(prefix)): dict(np.load(folder / f"cells/{name}.npz"))
        for name in names
        if name.startswith(prefix) and name.removeprefix(prefix).isdecimal()
    }


def _standardized_for(layout, A):
    return standardized(A, layout["columns"], layout["centre"], layout["widths"])


def _homes(layout, A):
    if not layout["terms"]:
        return [leaf_across(x, layout) for x in A]
    cuts = [np.inf, *layout["cuts"]]
    return [leaf_of(z, layout["nodes"], cuts) for z in _standardized_for(layout, A)]


def _cells(folder, part, A):
    layout, cells = part["layout"], cell_files(folder)
    values = np.zeros((len(A), len(layout["y_unit"])))
    rows = _standardized_for(layout, A)
    for i, (z, home) in enumerate(zip(rows, _homes(layout, A), strict=True)):
        if home in cells:
            values[i] = _cell_value(cells[home], layout["terms"], z)
    return values * layout["y_unit"]


def leaf_across(x, cuts):
    """In a tree whose cuts have directions."""
    first, stop = 0, len(cuts["levels"]) + 1
    while stop - first > 1:
        middle = (first + stop) // 2
        height = x[cuts["columns"][middle - 1]] @ np.array(cuts["directions"][middle - 1])
        first, stop = (first, middle) if height <= cuts["levels"][middle - 1] else (middle, stop)
    return first


def trees_of(cell):
    """Of a file of leaves: each tree's cuts, and each of its leaves' rows and coefficients."""
    X = cell.get("X")
    if X is None:
        X = sparse.csr_array((cell["X.data"], cell["X.indices"], cell["X.indptr"]), cell["X.shape"])
        X = X.toarray()
    trees = []
    while f"{len(trees)}.order" in cell:
        prefix = f"{len(trees)}."
        tree = {k.removeprefix(prefix): v for k, v in cell.items() if k.startswith(prefix)}
        n_leaves = len(tree["levels"]) + 1
        bounds = len(X) * np.arange(1, n_leaves) // n_leaves
        rows, coefficients = (np.split(a, bounds) for a in (X[tree["order"]], tree["coefficients"]))
        trees.append((tree, list(zip(rows, coefficients, strict=True))))
    return trees


def _leaves(folder, part, A):
    layout = part["layout"]
    forests = {number: trees_of(cell) for number, cell in cell_files(folder, "leaves-").items()}
    values = np.zeros((len(A), len(layout["y_unit"])))
    narrowed = A if part["columns"] is None else A[:, part["columns"]]
    for i, (x, home) in enumerate(zip(narrowed, _homes(layout, A), strict=True)):
        for cuts, leaves in forests.get(home, ()):
            rows, coefficients = leaves[leaf_across(x, cuts)]
            K = terms_matrix(part["terms"], x[None], rows)[0]
            values[i] += K @ coefficients / len(forests[home])
    return values * layout["y_unit"] * np.array(part["factors"])[:, 0]

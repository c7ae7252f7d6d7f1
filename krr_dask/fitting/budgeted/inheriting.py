"""What a fit of a table that has grown takes over from a corrected model of its earlier rows.

With the same subset, only the new rows need its values. The terms are kept too, while they suit.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from krr_dask.data.chunks import read_all, to_numpy
from krr_dask.data.matching import ABSENT, places_among
from krr_dask.data.sample import Sample, read_run
from krr_dask.fitting.problem import Problem
from krr_dask.model.submodel import Submodel
from krr_dask.parts.cells import Cells, Layout
from krr_dask.parts.trend import Trend
from krr_dask.storage.parcels import Arrays


class InheritedSubset(NamedTuple):
    """The subset's rows have their new numbers, and no targets."""

    rows: Sample
    coefficients: np.ndarray
    trend: Trend | None
    layout: Layout
    subset_values: Arrays
    n_earlier: int  # rows, which come before the new ones


def inherited_subset(earlier: Submodel, problem: Problem) -> InheritedSubset | None:
    """None unless it has those parts, for this kernel, and its subset's rows are still there."""
    cells = earlier.part(Cells)
    calibration = earlier.calibration
    chunks = earlier.expansion.chunks
    if cells is None or cells.subset_values is None or calibration is None:
        return None
    if (earlier.expansion.kernel, calibration.alpha) != (problem.kernel, problem.alpha):
        return None
    places = places_among([c.X for c in chunks], [c.X for c in problem.chunks])
    if (places == ABSENT).any():
        return None
    X, _, weights = read_run(chunks)
    coefficients = to_numpy(read_all([chunk.y for chunk in chunks]))
    rows = Sample(places, to_numpy(X), np.zeros(coefficients.shape), weights)
    values = cells.subset_values.open()
    trend = earlier.part(Trend)
    return InheritedSubset(rows, coefficients, trend, cells.layout, values, earlier.n_rows)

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
from krr_dask.model.fitted import FittedModel
from krr_dask.parts import SolvedLeaves
from krr_dask.parts.cells import Layout
from krr_dask.parts.trend import Trend
from krr_dask.storage.parcels import Arrays


class Heritage(NamedTuple):
    """The subset's rows have their new numbers, and no targets."""

    rows: Sample
    coefficients: np.ndarray
    trend: Trend | None
    layout: Layout
    subset_values: Arrays
    n_earlier: int  # rows, which come before the new ones


def heritage(earlier: FittedModel, n_earlier: int, problem: Problem) -> Heritage | None:
    """None unless it has those parts, for this kernel, and its subset's rows are still there."""
    correction, chunks = earlier.correction, earlier.expansion.chunks
    if not (isinstance(correction, SolvedLeaves) and correction.cells and correction.subset_values):
        return None
    if (earlier.expansion.kernel, correction.subset.alpha) != (problem.kernel, problem.alpha):
        return None
    places = places_among([c.X for c in chunks], [c.X for c in problem.chunks])
    if (places == ABSENT).any():
        return None
    X, _, weights = read_run(chunks)
    coefficients = to_numpy(read_all([chunk.y for chunk in chunks]))
    rows = Sample(places, to_numpy(X), np.zeros(coefficients.shape), weights)
    layout = correction.cells.layout
    subset_values = correction.subset_values.open()
    return Heritage(rows, coefficients, correction.trend, layout, subset_values, n_earlier)

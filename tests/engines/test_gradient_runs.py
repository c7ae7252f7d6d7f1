"""Gradients over more rows of X than are held at once."""

import numpy as np
import pytest

from krr_dask.engines import dense_engine, kink_loops
from krr_dask.engines.gradients import gradient
from krr_dask.kernels import PreparedKernel
from oracle import INNER_KERNELS, KERNELS, make_data


@pytest.mark.parametrize("name", [*KERNELS, *INNER_KERNELS])
def test_a_gradient_in_runs_of_rows_is_the_whole_one(name):
    X, V = make_data(2 * kink_loops.TILE + 7, targets=2)
    A = make_data(20, seed=1)[0]
    problem = dense_engine("numba", 1), PreparedKernel.at(name, np.zeros(3)), A, X, V
    whole = gradient(*problem)
    assert np.abs(whole).max() > 0.1
    np.testing.assert_allclose(gradient(*problem, held_entries=1), whole, rtol=0, atol=1e-10)

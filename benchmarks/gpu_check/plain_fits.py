"""The plain call on a smooth table of 20 features: on one card, and on the host's cores."""

import math
import tempfile

import numpy as np
from distributed import Client

from benchmarks.gpu_check.fits import linear_error, stored
from benchmarks.gpu_check.results import Line, Recorder
from benchmarks.gpu_check.sizes import SIZES
from benchmarks.harness import timed
from benchmarks.problems import Problem
from gpus import products, products_on, start_gpus, watching
from krr_dask import KRR
from krr_dask.engines.threads import available_cores
from krr_dask.estimators.fitted import model_of
from krr_dask.parts.kernel_leaves import KernelLeaves
from planned import planned

N_FEATURES = 20
N_RIDGES = 4
NOISE = 0.1
ALLOWED_LOSS = 1.05  # the card's error over the cores'. Its larger leaves should make it less.


def smooth_table() -> Problem:
    """Waves along a few random directions, so that all the columns act together."""
    n = SIZES.plain_rows
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n + SIZES.test_rows, N_FEATURES), "float32")
    directions = rng.normal(size=(N_FEATURES, N_RIDGES)) * 1.5 / N_FEATURES**0.5
    y = np.sin(X @ directions).sum(axis=1) + rng.normal(0, NOISE, len(X))
    return Problem(X[:n], y[:n], X[n:], y[n:], "auto", math.nan, math.nan)  # all are learned


def _fit(problem: Problem, engine: str, figures: Line) -> None:
    model = planned(KRR(engine=engine, verbose=False, random_state=0), **SIZES.plain_thresholds)
    with tempfile.TemporaryDirectory() as folder:
        figures["seconds"], _ = timed(model.fit, *stored(problem, folder))
        figures["predict_seconds"], predicted = timed(model.predict, problem.X_test)
    leaves = model_of(model).submodels[0].part(KernelLeaves)
    figures["leaf_rows"] = leaves and leaves.sizes.n_rows
    figures["plan"] = repr(model.plan_)
    figures["rmse"] = problem.error(predicted)
    figures["linear_rmse"] = linear_error(problem)
    assert figures["rmse"] < figures["linear_rmse"], "a linear model does better"


def fit_on_both(recorder: Recorder) -> None:
    """Each is timed as it comes, with whatever it has yet to compile."""
    problem = smooth_table()
    with recorder.case(f"{available_cores()} cores", rows=len(problem.X)) as on_cores:
        with watching(on_cpu=["driver"]) as work:
            _fit(problem, "numba", on_cores)
        assert set(work["driver"]) and all("on the CPU" in name for name in work["driver"]), work

    with (
        start_gpus(n_workers=1) as cluster,
        Client(cluster) as client,
        recorder.case("one GPU", rows=len(problem.X)) as on_card,
    ):
        with products_on("triton", client, on_cpu=["driver"]) as work:  # which learns the features
            _fit(problem, "auto", on_card)
        (worker,) = client.nthreads()
        assert products(work[worker], "triton", "leaf sums"), "the card had no leaves"
        assert on_card["rmse"] <= ALLOWED_LOSS * on_cores["rmse"], "the cores do better"

"""Whole fits from Zarr, on one worker of a `LocalCUDACluster`."""

import tempfile

import dask.array as da
import numpy as np
from distributed import Client

from benchmarks import problems
from benchmarks.gpu_check.reference import rbf_product
from benchmarks.gpu_check.results import Line, Recorder
from benchmarks.gpu_check.sizes import SIZES
from benchmarks.harness import timed
from benchmarks.large_stores import smooth
from benchmarks.problems import Problem
from gpus import products_on, start_gpus
from krr_dask import KRR, ASkotch
from oracle import to_zarr

N_CHUNKS = 4
WARM_UP_TOL = 0.5
SAMPLED_SLACK = 1.5  # a residual that is computed on some of the rows is only an estimate
PREDICTION_TOLERANCE = 1e-4  # of the largest prediction


def synthetic() -> Problem:
    """Nine normal features, with the kernel of flights-sharp."""
    n = SIZES.synthetic_rows
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n + SIZES.test_rows, 9), "float32")
    y = smooth(X, rng)
    kernel, bandwidth, alpha = problems.FLIGHTS["flights-sharp"]
    return Problem(X[:n], y[:n], X[n:], y[n:], kernel, bandwidth, alpha * n)


def exact_model(problem: Problem, engine: str) -> KRR:
    return problem.model(engine=engine, solver=ASkotch(SIZES.block_size))


def stored(problem: Problem, folder: str) -> list[da.Array]:
    return to_zarr(folder, problem.X, problem.y, rows=len(problem.X) // N_CHUNKS + 1)


def _float64_residual(problem: Problem, w: np.ndarray) -> float:
    """‖y − (K + λI)w‖ / ‖y‖. It also bounds how far the fitted values are from a direct solve's."""
    rows = slice(SIZES.checked_rows)  # they are in random order
    y = (problem.y - problem.y.mean(dtype=np.float64))[rows]
    fitted = rbf_product(problem.X[rows], problem.X, w, problem.bandwidth)
    return float(np.linalg.norm(y - fitted - problem.alpha * w[rows]) / np.linalg.norm(y))


def _check_exact(model: KRR, problem: Problem, figures: Line) -> None:
    predicted = model.predict(problem.X_test)
    expected = rbf_product(problem.X_test, problem.X, model.dual_coef_, problem.bandwidth)
    expected += problem.y.mean(dtype=np.float64)
    gap = float(np.abs(predicted - expected).max() / np.abs(expected).max())
    residual = _float64_residual(problem, model.dual_coef_)
    figures.update(float64_residual=residual, prediction_gap=gap, rmse=problem.error(predicted))

    is_sampled = len(problem.X) > SIZES.checked_rows
    allowed = SAMPLED_SLACK * model.tol if is_sampled else model.tol
    assert model.converged_, "the fit did not converge"
    assert residual <= allowed, f"the residual is {residual:.3g} in float64"
    assert gap <= PREDICTION_TOLERANCE, f"the predictions are {gap:.3g} from float64"


def fit_exactly(client: Client, problem: Problem, engine: str, figures: Line) -> None:
    model = exact_model(problem, engine)
    with tempfile.TemporaryDirectory() as folder:
        X, y = stored(problem, folder)
        exact_model(problem, engine).set_params(tol=WARM_UP_TOL).fit(X, y)  # compiles
        with products_on(engine, client):
            figures["seconds"], _ = timed(model.fit, X, y)
        figures["passes"] = model.history_[-1]["passes"]
        figures["steps"] = model.n_iter_
        figures["rows_solved"] = model.n_rows_solved_
        _check_exact(model, problem, figures)


def linear_error(problem: Problem) -> float:
    def with_ones(X: np.ndarray) -> np.ndarray:
        return np.column_stack([X, np.ones(len(X))])

    slopes = np.linalg.lstsq(with_ones(problem.X), problem.y)[0]
    return problem.error(with_ones(problem.X_test) @ slopes)


def fit_auto(client: Client, problem: Problem, figures: Line) -> None:
    model = KRR("auto", verbose=False, random_state=0)
    with (
        tempfile.TemporaryDirectory() as folder,
        products_on("triton", client, on_cpu=["driver"]),  # where the features are learned
    ):
        figures["seconds"], _ = timed(model.fit, *stored(problem, folder))
        figures["rows_solved"] = model.n_rows_solved_
        figures["rmse"] = problem.error(model.predict(problem.X_test))
    figures["linear_rmse"] = linear_error(problem)
    assert figures["rmse"] < figures["linear_rmse"], "a linear model does better"


def fit_all(recorder: Recorder) -> None:
    flights = problems.load("flights-sharp", SIZES.flights, SIZES.test_rows)
    exact_fits = [
        ("flights-sharp", flights, "triton"),
        ("flights-sharp", flights, "keops"),
        ("synthetic", synthetic(), "triton"),
    ]
    with start_gpus(n_workers=1) as cluster, Client(cluster) as client:
        for name, problem, engine in exact_fits:
            given = {"data": name, "rows": len(problem.X), "kernel": "rbf", "engine": engine}
            with recorder.case(f"{name} on {engine}", **given) as figures:
                fit_exactly(client, problem, engine, figures)
        given = {"data": "flights", "rows": SIZES.flights, "kernel": "auto", "engine": "auto"}
        with recorder.case("flights with a learned kernel", **given) as figures:
            fit_auto(client, flights, figures)

"""The time of `predict_gradient`: python -m benchmarks.gradients"""

import numpy as np

from benchmarks.harness import run_sections, table, timed
from krr_dask import KRR

SIZES = (20_000, 9), (3_000, 276)
QUERIES, ROUNDS = 4_000, 5


def _ratio(kernel: str, n_rows: int, n_features: int) -> float:
    rng = np.random.default_rng(0)
    X, A = rng.normal(size=(n_rows, n_features)), rng.normal(size=(QUERIES, n_features))
    model = KRR(kernel, alpha=1.0, tol=0.5).fit(X, np.sin(X[:, 0]))
    calls = model.predict_gradient, model.predict
    times = np.array([[timed(call, A)[0] for call in calls] for _ in range(ROUNDS)])
    return float(np.median(times[:, 0] / times[:, 1]))


def gradients() -> str:
    kernels = "rbf", "matern52", "matern32", "tanimoto", "linear", "matern12", "laplacian"
    rows = [[kernel, *(_ratio(kernel, *size) for size in SIZES)] for kernel in kernels]
    return table(["Kernel", *(f"{n:,} rows of {d} features" for n, d in SIZES)], rows)


if __name__ == "__main__":
    run_sections({"gradients": gradients})

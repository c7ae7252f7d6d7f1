"""Exact fits of sparse rows, and their products beside those of the same rows made dense."""

from __future__ import annotations

from functools import partial

import numpy as np
import scipy.sparse

from benchmarks.harness import isolated, peak_memory, run_sections, table, timed
from krr_dask import KRR, kernel_product

ROWS, COLUMNS, PER_ROW, CHECKED = 50_000, 100_000, 50, 500
POPULARITY = {"even": 0.0, "as words are": 1.0}  # the power by which it falls with a column's rank


def words(n: int, d: int, per_row: int, power: float) -> tuple[scipy.sparse.csr_array, np.ndarray]:
    rng, chances = np.random.default_rng(0), (np.arange(d) + 10.0) ** -power
    places = (
        np.arange(n * per_row) // per_row,
        rng.choice(d, n * per_row, p=chances / chances.sum()),
    )
    X = scipy.sparse.csr_array((rng.uniform(0.5, 1.5, n * per_row), places), (n, d))
    return X, np.tanh(X @ rng.normal(size=d) / per_row**0.5) + 0.1 * rng.normal(size=n)


def _fit(kernel: str, power: float) -> list[float]:
    X, y = words(ROWS, COLUMNS, PER_ROW, power)
    model = KRR(
        kernel, alpha=1.0 if kernel == "linear" else 0.05, standardize=False, random_state=0
    )
    seconds = timed(model.fit, X, y)[0]
    fitted = model.predict(X[:CHECKED]) + model.alpha_ * model.dual_coef_[:CHECKED]
    checked = np.sqrt(np.mean((fitted - y[:CHECKED]) ** 2)) / y.std()
    return [seconds, model.n_passes_, model.residual_, float(checked), peak_memory()]


def sparse_fits() -> str:
    rows = []
    for popularity, power in POPULARITY.items():
        for kernel in ("rbf", "laplacian", "tanimoto", "linear"):
            rows.append([popularity, kernel, *isolated(_fit, kernel, power)])
            print(rows[-1], flush=True)
    header = ["Columns' popularity", "Kernel", "Seconds", "Passes", "`residual_`", "Checked"]
    return table([*header, "Peak GB"], rows)


def sparse_products() -> str:
    rows = []
    for d, per_row in ((2_048, 10), (2_048, 50), (2_048, 250), (2_048, 1_000)):
        X, y = words(4_096, d, per_row, 1.0)
        forms, ratios = (X, X.toarray()), []
        for kernel in ("rbf", "tanimoto"):
            products = [partial(kernel_product, own, own, y, kernel=kernel) for own in forms]
            times = [[timed(product)[0] for product in products] for _ in range(4)]
            ratios.append(float(np.median([dense / sparse for sparse, dense in times[1:]])))
        rows.append([round(X.nnz / len(y)), *ratios])
    return table(["Non-zeros in a row", "`rbf`", "`tanimoto`"], rows)


if __name__ == "__main__":
    run_sections({"sparse-fits": sparse_fits, "sparse-products": sparse_products})

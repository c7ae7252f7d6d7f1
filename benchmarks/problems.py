"""The real problems that every benchmark draws on."""

from __future__ import annotations

import gzip
import os
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

TEST_ROWS = 10_000
# Kernel, σ, and λ for each row.
FLIGHTS = {
    "flights-sharp": ("rbf", 1.0, 2e-7),
    "flights-smooth": ("rbf", 4.0, 1e-6),
    "flights-stiff": ("matern52", 3.0, 1e-9),
    "flights-laplacian": ("laplacian", 9.0, 1e-6),
}


@dataclass(frozen=True, eq=False)
class Problem:
    X: np.ndarray
    y: np.ndarray
    X_test: np.ndarray
    y_test: np.ndarray
    kernel: str
    bandwidth: float
    alpha: float

    def model(self, **parameters: Any) -> Any:
        from krr_dask import KRR

        defaults = {"standardize": False, "verbose": False, "random_state": 0}
        return KRR(self.kernel, self.bandwidth, self.alpha, **defaults | parameters)

    def error(self, predicted: np.ndarray) -> float:
        """The test RMSE or, with several targets, the share of rows in the wrong class."""
        if self.y.ndim == 2:
            return float(np.mean(predicted.argmax(axis=1) != self.y_test.argmax(axis=1)))
        return float(np.sqrt(np.mean((predicted - self.y_test) ** 2)))


@cache
def flights() -> tuple[np.ndarray, np.ndarray]:
    from krr_dask.datasets import load_flights

    return load_flights()


def fashion(part: str) -> tuple[np.ndarray, np.ndarray]:
    """Fashion-MNIST (Zalando Research, MIT licence): "train" or "t10k"."""
    folder = Path(os.environ.get("FASHION_MNIST", "/usr/share/datasets/fashion-mnist"))
    if not folder.is_dir():
        raise FileNotFoundError(
            "Install Debian's dataset-fashion-mnist, or set FASHION_MNIST to a folder of its files."
        )

    def read(name: str, header: int) -> np.ndarray:
        content = gzip.decompress((folder / f"{part}-{name}-ubyte.gz").read_bytes())
        return np.frombuffer(content, np.uint8, offset=header)

    return read("images-idx3", 16).reshape(-1, 784) / np.float32(255), read("labels-idx1", 8)


def load(name: str, n: int, n_test: int = TEST_ROWS) -> Problem:
    if name == "fashion":
        (X, y), (X_test, y_test) = fashion("train"), fashion("t10k")
        signs = 2 * np.eye(10) - 1
        test = X_test[:n_test], signs[y_test[:n_test]]
        return Problem(X[:n], signs[y[:n]], *test, "rbf", 11.5, 1e-6 * n)
    (X, y), (kernel, bandwidth, alpha) = flights(), FLIGHTS[name]
    return Problem(X[:n], y[:n], X[-n_test:], y[-n_test:], kernel, bandwidth, alpha * n)

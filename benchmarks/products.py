"""The kernel product beside its peers. `python -m benchmarks.peers products` runs this."""

from __future__ import annotations

import os
import time
from collections.abc import Callable
from contextlib import ExitStack
from functools import cache
from typing import Any

import numpy as np

from benchmarks.harness import new_process, table, timed

ROUNDS = 7
TORCH_TILE = 256  # the fastest of 128 to 4,096 columns
# Kernel, features, targets, precision.
HEADLINE = [
    ("rbf", 9, 1, "float32"),
    ("laplacian", 9, 1, "float32"),
    ("matern52", 9, 1, "float32"),
    ("rbf", 784, 1, "float32"),
]
OTHERS = [
    ("rbf", 2, 1, "float32"),
    ("rbf", 9, 1, "float64"),
    ("rbf", 9, 100, "float32"),
    ("rbf", 100, 1, "float32"),
    ("rbf", 2000, 1, "float32"),
    ("rbf", 784, 10, "float64"),
    ("laplacian", 784, 1, "float32"),
]


def ours(kernel: str, A: Any, X: Any, V: Any) -> Any:
    from krr_dask import kernel_product

    return kernel_product(A, X, V, kernel=kernel, engine="numba")


def _matern52(r: Any) -> Any:
    return (1 + 5**0.5 * r + 5 / 3 * r * r) * (-(5**0.5) * r).exp()


def keops(kernel: str, A: Any, X: Any, V: Any) -> Any:
    os.environ.update(KEOPS_VERBOSE="0", PYKEOPS_VERBOSE="0")
    import torch
    from pykeops.torch import LazyTensor

    gap = LazyTensor(torch.tensor(A), axis=0) - LazyTensor(torch.tensor(X), axis=1)
    if kernel == "laplacian":
        K = (-gap.abs().sum(-1)).exp()
    else:
        K = (-gap.sqnorm2() / 2).exp() if kernel == "rbf" else _matern52(gap.sqnorm2().sqrt())
    return (K @ torch.tensor(V)).numpy()


def tiled_torch(kernel: str, A: Any, X: Any, V: Any) -> Any:
    import torch

    a, out = torch.from_numpy(A), 0
    half_norms = (a * a).sum(1, keepdim=True) / -2
    for x, v in zip(*(torch.from_numpy(M).split(TORCH_TILE) for M in (X, V)), strict=True):
        if kernel == "laplacian":
            K = torch.cdist(a, x, 1).neg_().exp_()
        else:
            K = torch.addmm(half_norms, a, x.T).sub_((x * x).sum(1) / 2)
            K = K.exp_() if kernel == "rbf" else _matern52(K.mul_(-2).clamp_(min=0).sqrt_())
        out = out + K @ v
    return np.asarray(out)


def scikit_learn(kernel: str, A: Any, X: Any, V: Any) -> Any:
    from sklearn.metrics.pairwise import rbf_kernel

    return rbf_kernel(A, X, gamma=0.5) @ V


def gemm(kernel: str, A: Any, X: Any, V: Any) -> None:
    np.matmul(A, X.T, out=_output(len(A), len(X), A.dtype))


@cache
def _output(rows: int, columns: int, dtype: Any) -> np.ndarray:
    return np.zeros((rows, columns), dtype)


@cache
def _inputs(kernel: str, d: int, t: int, precision: str, n: int) -> tuple[np.ndarray, ...]:
    rng = np.random.default_rng(0)
    spread = 3 / d**0.5 if kernel != "laplacian" else 9 / d
    X = (rng.normal(size=(n, d)) * min(1, spread)).astype(precision)
    return X[:2048], X, rng.random((n, t), precision)


def rate(method: Callable[..., Any], case: tuple[Any, ...], n: int) -> float:
    A, X, V = _inputs(*case, n)
    seconds, _ = timed(method, case[0], A, X, V)
    time.sleep(0.15)  # for this process's BLAS threads to stop spinning
    return len(A) * len(X) / seconds / 1e9


def first_row(method: Callable[..., Any], case: tuple[Any, ...]) -> Any:
    return method(case[0], *_inputs(*case, 256))[0]


def _rows_for(method: Callable[..., Any], case: tuple[Any, ...]) -> int:
    """Enough for a few tenths of a second."""
    kernel, d, t, _ = case
    n = max(8192, 4_000_000 // (d + t + 10))
    is_slow = method in (keops, scikit_learn) or (method is tiled_torch and kernel == "laplacian")
    return n // 12 if is_slow else n


def report() -> str:
    """Methods take turns, each in its own process, so that all meet the same noise."""
    methods = [ours, keops, tiled_torch, scikit_learn, gemm]
    rows = []
    with ExitStack() as stack:
        processes = {method: stack.enter_context(new_process()) for method in methods}

        def call(method: Any, function: Any, *arguments: Any) -> Any:
            return processes[method].submit(function, method, *arguments).result()

        for case in HEADLINE + OTHERS:
            kernel, d = case[:2]
            peers = [ours, tiled_torch] + [keops] * (case in HEADLINE and d < 100)
            peers += [scikit_learn] * (kernel == "rbf" and case in HEADLINE)
            for method in peers:  # warms each up, and shows that all compute the same thing
                expected = call(ours, first_row, case)
                np.testing.assert_allclose(call(method, first_row, case), expected, rtol=1e-3)
            peers += [gemm] * (d >= 100 and kernel == "rbf")
            rounds = range(ROUNDS if case in HEADLINE else 3)
            rates = np.array(
                [[call(m, rate, case, _rows_for(m, case)) for m in peers] for _ in rounds]
            )
            ratios = dict(zip(peers, np.median(rates[:, :1] / rates, axis=0).tolist(), strict=True))
            medians = np.median(rates, axis=0)
            limit = f"{ratios[gemm]:.0%} of {2 * d * medians[-1]:.0f}" if gemm in peers else None
            rows.append([*case, medians[0], *(ratios.get(m) for m in methods[1:4]), limit])
    header = ["Kernel", "Features", "Targets", "Precision", "10⁹ entries/s"]
    return table(
        [*header, "× KeOps", "× tiled torch", "× `rbf_kernel`", "GEMM rate, GFLOP/s"], rows
    )

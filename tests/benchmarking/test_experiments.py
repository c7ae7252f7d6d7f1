from itertools import islice

import numpy as np
import pytest

from benchmarks import experiments, rivals
from oracle import kernel_matrix, make_data

X, y = make_data(300, targets=2)
KERNEL, LAMBDA = rivals.Kernel("laplacian", 2.0), 0.05
K = kernel_matrix(X, X, "laplacian", 2.0)


def after(steps, method, size, targets=y):
    return list(islice(method(KERNEL, X, targets, LAMBDA, size, np.random.default_rng(0)), steps))[
        -1
    ]


@pytest.mark.parametrize("method", [rivals.pcg_nystrom, rivals.pcg_pivoted])
def test_pcg_solves_the_full_system_and_its_preconditioner_helps(method):
    expected = np.linalg.solve(K + LAMBDA * np.eye(300), y)
    np.testing.assert_allclose(after(80, method, 60).coefficients, expected, atol=1e-8)
    assert after(15, method, 150).residual < after(15, method, 2).residual / 100


def test_falkon_solves_the_inducing_points_system():
    Z, found, _ = after(60, rivals.falkon, 50)
    K_nm, K_mm = (kernel_matrix(A, Z, "laplacian", 2.0) for A in (X, Z))
    np.testing.assert_allclose(
        found, np.linalg.solve(K_nm.T @ K_nm + LAMBDA * K_mm, K_nm.T @ y), atol=1e-7
    )


@pytest.mark.soak
def test_eigenpro_2_interpolates():
    np.testing.assert_allclose(
        after(800, rivals.eigenpro2, 100).coefficients, np.linalg.solve(K, y), atol=1e-3
    )


@pytest.mark.soak
def test_eigenpro_3_finds_the_least_squares_fit_on_its_centres():
    K_nm = kernel_matrix(X, after(1, rivals.eigenpro3, 30).centres, "laplacian", 2.0)
    expected = np.linalg.lstsq(K_nm, y)[0]
    found = after(600, rivals.eigenpro3, 30, K_nm @ expected).coefficients
    np.testing.assert_allclose(found, expected, atol=1e-3)


@pytest.mark.soak
def test_the_quick_run_makes_every_figure_and_table_and_resumes(tmp_path, monkeypatch):
    arguments = ["--quick", "--results", str(tmp_path)]
    experiments.main(arguments)
    page = (tmp_path / "performance.md").read_text()
    assert page.count("| --- |") >= 3 and "Falkon 80" in page
    assert len(list(tmp_path.glob("figures/*.png"))) == 3
    monkeypatch.setattr(experiments, "run_rival", lambda *_: pytest.fail("ran again"))
    experiments.main(arguments)
    assert (tmp_path / "performance.md").read_text() == page

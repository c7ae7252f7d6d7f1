import re
import time

import dask
import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning

from krr_dask import KRR, ASkotch
from krr_dask.data.hashing import row_uniforms
from krr_dask.engines import make_engine
from krr_dask.engines.numba_engine import NumbaEngine
from krr_dask.kernels import SHAPES
from krr_dask.solver import block_work, iterate, leverage, nystrom, sampling, tree
from krr_dask.solver.acceleration import Nesterov
from krr_dask.solver.block_steps import BlockSteps
from oracle import RAW, check_model, check_residual, kernel_matrix, make_data, tight, true_residual
from solver_steps import taking

OPTIONS = [
    {"sampling": sampling, "acceleration": acceleration, "rank": rank}
    for sampling in ("uniform", "leverage", "local")
    for acceleration in ("nesterov", "subspace", None)
    for rank in ("full", 30)
] + [
    {"rank": 30, "damping": damping, "sketch": sketch}
    for damping in ("damped", "ridge", 2.0)
    for sketch in ("gaussian", "sparse_sign")
]


def engine_class():
    """Of the engine that `tight` fits on."""
    return type(make_engine(tight()["engine"], SHAPES["rbf"], 3, 1))


@pytest.mark.parametrize(
    "options",
    [
        pytest.param(options, marks=[pytest.mark.soak] if "leverage" in options.values() else [])
        for options in [*OPTIONS, {"rank": 0}, {"rank": 30, "mu": 0.05, "nu": 5}]
    ],
    ids=str,
)
def test_every_option_converges(options):
    X, y = make_data(400)
    solver = ASkotch(100, **options)
    alpha = 5.0 if solver.rank == 0 else 1.0  # the identity's rate is that of gradient descent
    model = KRR(**tight(solver=solver, alpha=alpha, tol=1e-8, max_passes=400)).fit(X, y)
    assert model.n_iter_ > 4
    check_model(model, X, y)


@pytest.mark.parametrize("options", [{"sampling": "leverage"}, {"rank": 20}], ids=str)
@pytest.mark.soak
def test_options_with_weights_on_a_cluster(client, options):
    X, y = make_data(400, targets=2)
    weights = np.random.default_rng(0).integers(0, 4, 400)
    model = KRR(**tight(solver=ASkotch(100, **options), alpha=2.0, tol=1e-8, max_passes=400))
    check_model(model.fit(X, y, weights), X, y, weights)


def algorithm_1(K, y, lam, draws, b, rank):
    """The paper's Algorithm 1 and Appendix A, dense, with its misprints corrected."""
    n = len(y)
    nu = n / b
    mu = min(lam, 1 / nu)
    beta, gamma = 1 - np.sqrt(mu / nu), 1 / np.sqrt(mu * nu)
    alpha = 1 / (1 + gamma * nu)
    w = v = z = np.zeros(n)
    for B, rng in draws:
        K_BB, identity = K[np.ix_(B, B)], np.eye(b)
        omega = np.linalg.qr(rng.standard_normal((b, rank)))[0]
        shift = np.finfo(float).eps * np.trace(K_BB)
        Y = (K_BB + shift * identity) @ omega
        C = np.linalg.cholesky(omega.T @ Y).T
        U, sigma, _ = np.linalg.svd(Y @ np.linalg.inv(C), full_matrices=False)
        eigenvalues = np.maximum(0, sigma**2 - shift)
        P = U * eigenvalues @ U.T + (lam + eigenvalues[-1]) * identity
        values, vectors = np.linalg.eigh(P)
        root = vectors / np.sqrt(values) @ vectors.T
        power = rng.standard_normal(b)
        for _ in range(10):
            power /= np.linalg.norm(power)
            image = root @ (K_BB + lam * identity) @ root @ power
            L, power = power @ image, image
        d = np.zeros(n)
        d[B] = np.linalg.solve(P, K[B] @ z + lam * z[B] - y[B])
        w = z - d / L
        v = beta * v + (1 - beta) * z - gamma * d / L
        z = alpha * v + (1 - alpha) * w
        yield w


def test_the_paper_configuration_follows_algorithm_1_step_for_step(monkeypatch):
    X, y = make_data(12_000, 4)
    jobs, iterates, take_step = {}, [], block_work.take_step

    def recording_step(*arguments):
        shard, reply = arguments[0], take_step(*arguments)
        iterates.append(shard.state[iterate.Iterate].u[:, 0].copy())
        return reply

    def recording_prepare(shard, job, prepare=block_work.prepare):
        prepare(shard, jobs.setdefault(job.number, job))

    monkeypatch.setattr(block_work, "take_step", recording_step)
    monkeypatch.setattr(block_work, "prepare", recording_prepare)
    y /= np.abs(y).max()  # so that the solver's own units are those of y
    model = KRR(
        "rbf", 1.0, 0.004, solver=ASkotch.paper(), precision="float64", max_passes=0.4, **RAW
    )
    with pytest.warns(ConvergenceWarning):
        model.fit(X, y)

    class Rows:
        def __getitem__(self, index):
            if isinstance(index, tuple):
                return kernel_matrix(X[index[0][:, 0]], X[index[1][0]])
            return kernel_matrix(X[index], X)

    draws = [
        (jobs[k].drawn.block.rows, np.random.default_rng(jobs[k].seed))
        for k in range(model.n_iter_)
    ]
    assert len(iterates) >= 39
    for found, expected in zip(
        iterates, algorithm_1(Rows(), y, 0.004, draws, 120, 100), strict=True
    ):
        np.testing.assert_allclose(found, expected, rtol=0, atol=1e-7 * np.abs(expected).max())
    np.testing.assert_array_equal(model.dual_coef_, iterates[-1])


def test_a_large_nystrom_block_is_never_formed(monkeypatch):
    X, y = make_data(500)
    weights = np.random.default_rng(0).uniform(0.5, 2, 500)

    def fit(max_held):
        steps = BlockSteps(200, nystrom.Nystrom(40, max_held=max_held), "uniform")
        solver = taking(steps, Nesterov(mu=0.4, nu=2.5))
        model = KRR(**tight(solver=solver, alpha=1.0, tol=1e-7, precision="float64"))
        return model.fit(X, y, weights).dual_coef_

    held = fit(max_held=200)
    monkeypatch.setattr(engine_class(), "matrix", None)
    np.testing.assert_allclose(fit(max_held=100), held, atol=1e-9)


def test_woodbury_in_float32_with_zero_eigenvalues_and_a_skewed_basis():
    rng = np.random.default_rng(0)
    U = np.linalg.qr(rng.normal(size=(200, 20)))[0] + 1e-4 * rng.normal(size=(200, 20))
    U, eigenvalues = U.astype("float32"), np.float32([*np.geomspace(50, 1e-3, 15), 0, 0, 0, 0, 0])
    g = rng.normal(size=(200, 1)).astype("float32")
    found = nystrom.woodbury(NumbaEngine(1), U, eigenvalues, 0.01)(g)
    expected = np.linalg.solve(U.astype(float) * eigenvalues @ U.T + 0.01 * np.eye(200), g)
    assert found.dtype == np.float32
    assert np.linalg.norm(found - expected) < 1e-5 * np.linalg.norm(expected)


def test_bless_approximates_the_exact_leverage_scores(monkeypatch):
    rng = np.random.default_rng(0)
    X = np.vstack([rng.normal(size=(1470, 2)) / 3, rng.uniform(-20, 20, (30, 2))])
    scores = []

    def recording_bless(shards, *arguments):
        total = leverage.bless(shards, *arguments)
        scores.extend(shards.on(0, lambda shard: shard.state[leverage.Scores].values))
        return total

    monkeypatch.setattr(sampling, "bless", recording_bless)
    KRR(
        "rbf", 1, 1.0, solver=ASkotch(300, sampling="leverage"), tol=0.5, random_state=0, **RAW
    ).fit(X, X[:, 0])
    K = kernel_matrix(X, X)
    ratios = np.array(scores) / np.diag(np.linalg.solve(K + np.eye(1500), K))
    assert 0.5 < np.median(ratios) < 2
    assert ratios.min() > 0.25 and np.percentile(ratios, 95) < 4


@pytest.mark.parametrize("spread", [0, 1])
def test_leaves_are_equal_even_for_identical_rows(spread):
    rng = np.random.default_rng(0)
    points, uniforms = 3 + spread * rng.normal(size=(7000, 4)), row_uniforms(np.arange(7000), 1)
    cuts = tree.grow(points[:3500], uniforms[:3500], 7, rng)
    leaves = cuts.route(NumbaEngine(1), points, uniforms)
    assert np.bincount(leaves[:3500]).tolist() == [500] * 7
    assert np.abs(np.bincount(leaves) - 1000).max() < 120


def test_many_features_converge_on_principal_components():
    X, y = make_data(900, 40, targets=3)
    check_model(KRR(**tight(bandwidth=6.0)).fit(X, y), X, y)


@pytest.mark.parametrize(("budget", "keeps_all"), [("7MB", False), ("1GB", True)])
@pytest.mark.parametrize(
    "anywhere", ["in process", pytest.param("cluster", marks=pytest.mark.soak)], indirect=True
)
def test_kernel_rows_kept_in_spare_memory_change_nothing(
    anywhere, caplog, configure, budget, keeps_all
):
    configure(chunk_size=2**18)
    configure(batch_size=1)
    X, y = make_data(900, 390, targets=2)
    weights, settings = np.arange(900) % 3, {"krr-dask.memory-budget": budget}
    with caplog.at_level("INFO", "krr_dask"), dask.config.set(settings):
        check_model(KRR(**tight(bandwidth=16.0, engine="numba")).fit(X, y, weights), X, y, weights)
    assert (re.search(r"keeps up to (\d+) kernel rows", caplog.text)[1] == "900") == keeps_all


@pytest.mark.parametrize(("kernel", "n_features"), [("rbf", 256), ("laplacian", 100)])
def test_kernel_rows_that_are_quick_to_compute_are_not_kept(caplog, kernel, n_features):
    with caplog.at_level("INFO", "krr_dask"):
        KRR(kernel, alpha=1.0, solver=ASkotch(100), engine="numba").fit(*make_data(400, n_features))
    assert "Deployment for 400 rows" in caplog.text
    assert "kernel rows" not in caplog.text


def test_a_solve_that_ends_worse_than_it_began_is_an_error():
    X, y = make_data(700)
    X, y = np.vstack([X, X]), np.concatenate([y, -y])
    with pytest.raises(ValueError, match=r"worse than a constant\. Raise alpha"):
        KRR("rbf", alpha=0).fit(X, y)


def test_no_projection_outlives_its_fit(monkeypatch):
    futures, submit = [], NumbaEngine.submit

    def submit_slowly(engine, job):
        futures.append(submit(engine, lambda: (job(), time.sleep(0.1))[0]))
        return futures[-1]

    monkeypatch.setattr(NumbaEngine, "submit", submit_slowly)
    with pytest.warns(ConvergenceWarning):
        KRR("rbf", solver=ASkotch(100, rank="full"), max_passes=0.25, engine="numba").fit(
            *make_data(400)
        )
    assert len(futures) > 1
    assert all(future.done() for future in futures)


def test_a_failed_factorization_is_retried_with_a_shift_or_is_an_error(monkeypatch):
    X, y = make_data(300)
    engine = engine_class()
    cholesky = engine.cholesky
    monkeypatch.setattr(
        engine, "cholesky", lambda e, M, shift: cholesky(e, M, shift) if shift > 0.06 else None
    )
    check_model(KRR(**tight(max_passes=400)).fit(X, y), X, y)
    monkeypatch.setattr(engine, "cholesky", lambda e, M, shift: cholesky(e, M * np.nan, shift))
    with pytest.raises(np.linalg.LinAlgError, match="no Cholesky factor"):
        KRR(**tight()).fit(X, y)


def test_a_short_budget_takes_the_papers_configuration(caplog):
    X, y = make_data(3000)
    with caplog.at_level("INFO", "krr_dask"), pytest.warns(ConvergenceWarning, match="max_passes"):
        model = KRR("rbf", max_passes=2, random_state=0).fit(X, y)
    assert "rank 100, uniform sampling, nesterov" in caplog.text
    assert not model.converged_ and model.score(X, y) > 0.8
    assert 1.9 < model.n_passes_ < 2.1
    check_residual(model, X, y)


def test_passes_count_every_kernel_entry_of_the_products(monkeypatch):
    X, y = make_data(1000)
    entries, product = [], engine_class().product

    def counting(engine, space, A, B, *arguments):
        entries.append(len(A) * len(B) * (1000 in (len(A), len(B))))
        return product(engine, space, A, B, *arguments)

    monkeypatch.setattr(engine_class(), "product", counting)
    model = KRR(**tight()).fit(X, y)
    assert model.n_passes_ == pytest.approx(sum(entries) / 1000**2)


@pytest.mark.parametrize(
    ("kernel", "bandwidth", "alpha", "tol", "passes", "sampling"),
    [
        ("rbf", 4, 1e-6, 1e-11, 20, "auto"),
        ("rbf", 4, 1e-6, 1e-11, 50, "local"),
        ("matern52", 3, 1e-9, 1e-6, 60, "auto"),
    ],
    ids=["smooth", "smooth by blocks", "stiff"],
)
@pytest.mark.soak
def test_auto_precision_reaches_what_float32_cannot(
    flights, kernel, bandwidth, alpha, tol, passes, sampling
):
    n = 12_800
    X, y = flights[0][:n], flights[1][:n]
    model = KRR(kernel, bandwidth, alpha * n, standardize=False, tol=tol, max_passes=passes)
    w = model.set_params(solver__sampling=sampling, random_state=0).fit(X, y).dual_coef_
    Kw = np.zeros(n)
    for i in range(0, n, 16):  # the upper triangle, in strips that stay in cache
        K = kernel_matrix(X[i : i + 16], X[i:], kernel, bandwidth)
        Kw[i : i + 16] += K @ w[i:]
        Kw[i + 16 :] += w[i : i + 16] @ K[:, 16:]
    truth = np.linalg.norm(Kw + model.alpha_ * w - (y - y.mean())) / np.linalg.norm(y - y.mean())
    assert (model.n_iter_ > 10 * len(model.history_)) == (passes > 20)
    assert truth <= tol and truth / 2 <= model.residual_ <= 2 * truth


def test_float32_that_cannot_reach_tol_warns_and_auto_moves_to_float64(flights):
    X, y = flights[0][:1500], flights[1][:1500]
    parameters = tight(500, kernel="rbf", bandwidth=6, alpha=6e-6, tol=1e-7)
    with pytest.warns(ConvergenceWarning):
        forced = KRR(**parameters, precision="float32", max_passes=8).fit(X, y)
    check_residual(forced, X, y)
    auto = KRR(**parameters).fit(X, y)
    assert [auto.history_[k]["precision"] for k in (0, -1)] == ["float32", "float64"]
    check_residual(auto, X, y)


@pytest.mark.parametrize(("kernel", "bandwidth"), [("matern52", 10), ("rbf", 1)])
def test_a_ridge_just_above_float32s_noise_does_not_run_away(kernel, bandwidth):
    rng = np.random.default_rng(0)
    X = rng.exponential(size=(2000, 2))
    y = np.log1p(X.sum(axis=1)) + 0.001 * rng.normal(size=2000)
    solver = ASkotch(500, sampling="local")
    model = KRR(kernel, bandwidth, 1.1e-5, solver=solver, tol=1e-4, random_state=0).fit(X, y)
    assert [model.history_[k]["precision"] for k in (0, -1)] == ["float32", "float64"]
    assert model.converged_ and model.n_passes_ < 14
    check_residual(model, X, y)


def test_a_tolerance_below_rounding_stalls_with_a_reason():
    X, y = make_data(400)
    with pytest.warns(ConvergenceWarning, match="rounding errors in float64"):
        model = KRR(**tight(tol=0, max_passes=1000)).fit(X, y)
    assert model.n_passes_ < 200 and true_residual(model, X, y) < 1e-13


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("seed", range(40))
def test_the_reported_residual_is_true_converged_or_not(seed):
    rng = np.random.default_rng(seed)
    X, y = make_data(rng.integers(400, 1200), rng.integers(1, 6), rng.integers(1, 4), seed)
    X[: rng.integers(0, 12)] = X[-1] + 40 * (seed % 2)
    model = KRR(
        rng.choice(["rbf", "matern52", "laplacian"]),
        alpha=10 ** rng.uniform(-7, 0),
        solver=ASkotch(200, "full" if seed % 4 else 50),
        tol=10 ** rng.uniform(-9, -2),
        max_passes=rng.uniform(0.5, 25),
        precision=rng.choice(["auto", "float32", "float64"]),
        random_state=seed,
    )
    check_residual(model.fit(X, y), X, y)

import numpy as np
import pytest
from sklearn.metrics import r2_score

from krr_dask import KRR, KRRCV, load
from krr_dask.data.alignment import make_chunks
from krr_dask.data.chunks import read_all
from krr_dask.fitting.choosing import halving
from krr_dask.fitting.choosing.subsample import subsample
from oracle import RAW, check_model, kernel_matrix, make_data, to_zarr
from planned import planned


def wiggly(n, seed):
    rng = np.random.default_rng(seed)
    X = rng.uniform(-1, 1, (n, 2))
    return X, np.sin(12 * X[:, 0]) * np.cos(9 * X[:, 1]) + 0.1 * rng.normal(size=n)


def in_small_rounds(model, **thresholds):
    """Of 100, 300 and 900 rows."""
    return planned(model, first_round_rows=100, **thresholds)


@pytest.mark.soak
def test_it_needs_no_grid_and_beats_the_median(anywhere, tmp_path):
    X, y = wiggly(2700, 0)
    model = in_small_rounds(KRRCV(random_state=0)).fit(*to_zarr(tmp_path, X, y, rows=700))
    assert model.score(*wiggly(500, 1)) > 0.94 > 0.5 > KRR("rbf").fit(X, y).score(*wiggly(500, 1))
    results = model.cv_results_
    assert np.unique(results["n_resources"]).tolist() == [100, 300, 900]
    assert (np.diff(np.bincount(results["iter"])) < 0).all()
    best = np.where(results["iter"] == 2, results["mean_test_score"], -np.inf).argmax()
    assert model.alpha_ == results["param_alpha"][best]
    assert 0.5 <= model.bandwidth_ / results["param_bandwidth"][best] <= 1
    check_model(model, X, y, atol=0.02)


def test_trials_that_share_a_solve_score_as_separate_direct_solves(configure):
    configure(memory_budget="5 MB")  # so that the later rounds are solved in many blocks
    X, y = make_data(1800, targets=2)
    weights = 1.0 + np.arange(1800) % 3
    model = KRRCV(bandwidths=[1, 2], alphas=[0.1, 1, 10], tol=1e-9, random_state=0, **RAW)
    in_small_rounds(model, trial_tol=1e-9, trial_passes=100)
    results = model.fit(X, y, weights).cv_results_
    chunks, seed = make_chunks(X, np.arange(1800)), np.random.RandomState(0).randint(2**31)

    def rows(first, last):
        return read_all([c.y for c in subsample(chunks, first, last, seed)])[:, 0].astype(int)

    held = rows(0, 360)
    for _, size, bandwidth, alpha, score in zip(*results.values(), strict=True):
        used = rows(360, 360 + size)
        assert not set(used) & set(held)
        K = kernel_matrix(X[used], X[used], "rbf", bandwidth)
        w = np.linalg.solve(K + np.diag(alpha / weights[used]), y[used])
        predicted = kernel_matrix(X[held], X[used], "rbf", bandwidth) @ w
        assert score == pytest.approx(
            r2_score(y[held], predicted, sample_weight=weights[held]), abs=1e-7
        )


@pytest.mark.parametrize(
    ("peaks", "n_rows", "factor"),
    [
        ([5, 4, 3], 2700, 0.75),
        ([5, 4, 3], 8100, 0.75**2),
        ([5, 4, 3], 10**8, 0.5),
        ([3, 4, 3], 2700, 1),
        ([4, 3], 2700, 1),
    ],
)
def test_only_a_steady_fall_of_the_best_bandwidth_is_continued(peaks, n_rows, factor):
    trials = [
        (number, 100 * 3**number, bandwidth, -(np.log(bandwidth / peak) ** 2))
        for number, peak in enumerate(peaks)
        for bandwidth in (1, 2, 4, 8)
    ]
    names = "iter", "n_resources", "param_bandwidth", "mean_test_score"
    results = dict(zip(names, zip(*trials, strict=True), strict=True))
    assert halving.narrowing(results, n_rows) == pytest.approx(factor)


def test_a_rerun_takes_the_search_from_its_checkpoint_and_the_model_saves(tmp_path, monkeypatch):
    X, y = wiggly(300, 0)
    first = KRRCV(checkpoint=tmp_path / "run").fit(X, y)
    monkeypatch.delattr(halving.Halving, "run")
    KRRCV(checkpoint=tmp_path / "run").fit(X, y).save(tmp_path / "model")
    again = load(tmp_path / "model")
    np.testing.assert_equal(again.cv_results_, first.cv_results_)
    check_model(again, X, y)
    with pytest.raises(ValueError, match="its alpha is"):
        KRRCV(alphas=[1], checkpoint=tmp_path / "run").fit(X, y)


@pytest.mark.parametrize("grid", [[], [0], [[1.0]], ["a"], [np.nan]], ids=str)
def test_a_bad_grid(grid):
    with pytest.raises(ValueError, match="alphas must be"):
        KRRCV(alphas=grid).fit(*make_data(20))

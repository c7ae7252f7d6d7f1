"""The parts of learning a map of the features."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.distance import pdist

from krr_dask import kernel_product
from krr_dask.features.level_points import LevelPoints
from krr_dask.features.variables import Levels, Variables
from krr_dask.learning.bins import Bins
from krr_dask.learning.mapped import export as exporting
from krr_dask.learning.mapped import gradient
from krr_dask.learning.mapped.blocks import draw_blocks
from krr_dask.learning.mapped.losses import LogLoss, SquaredError
from krr_dask.learning.mapped.parameters import MapParameters
from krr_dask.learning.mapped.plan import MapPlan
from krr_dask.learning.mapped.rows import Rows

N, NEAR = 70, 50
rng = np.random.default_rng(0)
X = np.c_[rng.lognormal(size=(N, 2)), rng.integers(3, size=N), rng.integers(25, size=N)]
VARIABLES = Variables(
    ["a", "b"], [0, 1], [], [Levels("few", 2, 3, True), Levels("many", 3, 200, True)]
)
BLURRED_BINS = Bins.of(VARIABLES.measures(X), MapPlan())
BINS = BLURRED_BINS._replace(blurred_knots=BLURRED_BINS.knots)
ROWS = Rows.of(VARIABLES, BINS, X, rng.normal(size=(N, 2)), rng.uniform(0.5, 2, N))


def moved(parameters, changes):
    return replace(
        parameters, values={k: v + changes.get(k, 0) for k, v in parameters.values.items()}
    )


def random_parameters(shape):
    first = MapParameters.first(MapPlan(), BINS.widths, [LevelPoints(3), LevelPoints(200)], 1e-3)
    changes = {
        k: 0.3 * np.random.default_rng(1).normal(size=v.shape) for k, v in first.values.items()
    }
    return moved(first, changes).in_shape(shape)


@pytest.fixture(autouse=True)
def in_float64(monkeypatch):
    monkeypatch.setattr(gradient, "SINGLE_RIDGE", np.inf)


def exported_matrix(parameters):
    mapping, kernel = exporting.export(VARIABLES, BINS, parameters, ROWS, prunes=False)
    features = mapping(X).astype(float)
    K = kernel_product(features, features, np.eye(N), kernel=kernel) * parameters.amplitudes.sum()
    return K + np.diag(parameters.noise / ROWS.weights)


@pytest.mark.parametrize("shape", ["matern32", "matern52"])
def test_the_exported_kernel_is_the_one_that_was_trained(shape):
    parameters = random_parameters(shape)
    inverse = np.linalg.inv(exported_matrix(parameters))
    errors = (inverse @ ROWS.y / inverse.diagonal()[:, None])[:NEAR]
    np.testing.assert_allclose(gradient.BlockFit(parameters, ROWS, NEAR).errors, errors, atol=1e-5)


def test_a_map_lists_no_rows_value_and_is_next_to_the_one_that_was_trained():
    parameters = random_parameters("matern32")
    true, blurred = (
        exporting.export(VARIABLES, bins, parameters, ROWS, prunes=False)[0]
        for bins in (BINS, BLURRED_BINS)
    )
    for k, (ours, theirs) in enumerate(zip(blurred.warps, true.warps, strict=True)):
        assert np.isin(theirs.knots, X).any() and not np.isin(ours.knots, X).any()
        most = np.diff(theirs.heights).max() / 128
        np.testing.assert_allclose(blurred(X)[:, k], true(X)[:, k], rtol=0, atol=most)


@pytest.mark.parametrize("shape", ["matern32", "matern52"])
def test_the_slopes_are_those_of_the_objective(shape, monkeypatch):
    monkeypatch.setattr(exporting.FeatureMap, "dtype", np.float64)
    parameters, pulls = random_parameters(shape), rng.normal(size=(NEAR, 2))

    def objectives(at):
        inverse = np.linalg.inv(exported_matrix(at))
        a = inverse @ ROWS.y
        likelihood = (ROWS.y * a).sum() / 2 - np.linalg.slogdet(inverse)[1]
        return np.array([likelihood, -(pulls * (a / inverse.diagonal()[:, None])[:NEAR]).sum()])

    fit = gradient.BlockFit(parameters, ROWS, NEAR)
    found = fit.likelihood_slopes(), fit.left_out_slopes(lambda *_: pulls)
    for name, value in parameters.values.items():
        step = 1e-5 * rng.normal(size=value.shape)
        up, down = (objectives(moved(parameters, {name: sign * step})) for sign in (1, -1))
        rises = [2 * (slopes[name] * step).sum() for slopes in found]
        np.testing.assert_allclose(rises, up - down, rtol=1e-3, err_msg=name)


def test_the_log_loss_finds_its_link_and_the_squared_error_tames_a_wild_row():
    scores, ones = rng.normal(size=(4000, 1)), np.ones(4000)
    labels = np.where(rng.logistic(size=(4000, 1)) < 3 * scores - 2, 1.0, -1.0)
    loss = LogLoss(np.c_[labels < 0, labels > 0], ones)
    for _ in range(60):
        loss.observe(labels, scores, ones)
    slopes = loss(np.ones((1, 1)), np.array([[2 / 3]]), np.ones(1))
    assert slopes[0, 0] == pytest.approx(-3, rel=0.15)  # 2·3·(p − 1), at p = 1/2
    squared = SquaredError()
    squared.observe(np.ones((4, 1)), np.zeros((4, 1)), np.ones(4))
    assert squared(np.array([[1.0], [100.0]]), np.zeros((2, 1)), np.ones(2)).ravel().tolist() == [
        -2,
        -6,
    ]


@pytest.mark.parametrize("n_levels", [2, 16, 17, 128, 2**20])
def test_levels_lie_about_1_apart_and_digits_tell_all_apart(n_levels):
    points, codes = LevelPoints(n_levels), np.arange(-1, n_levels, dtype=np.int32)
    features = points(codes).T
    for norm in (1, 2):
        apart = pdist(features[:200] * points.rates(norm), "minkowski", p=norm) ** norm
        n_seen = min(n_levels, 199)
        np.testing.assert_allclose(apart[:n_seen], 1)  # from the unseen level
        assert apart[n_seen:].mean() == pytest.approx(1, abs=0.05)
    if not points.is_simplex:
        numbers = features[:, points.digits].astype(int) @ 128 ** np.arange(points.n_digits)
        assert len(np.unique(numbers)) == len(codes) and points.width <= 20


def test_a_subset_s_blocks_are_as_sparse_as_it_is_and_take_new_rows():
    line, variables = np.arange(8000.0)[:, None], Variables.of_numbers(1, None)
    plan, random = MapPlan(block_size=50, subset_size=500), np.random.default_rng(0)
    bins = Bins.of(line.T, plan)
    pool = Rows.of(variables, bins, line, line, np.ones(len(line)))
    first = MapParameters.first(plan, bins.widths, [], 1e-3)
    blocks = [draw_blocks(pool, first, plan, 1, random)[0] for _ in range(60)]
    spacings = [np.ptp(rows[:n_near]) / n_near for rows, n_near, *_ in blocks]
    assert np.median(spacings) == pytest.approx(8000 / 500, rel=0.15)
    assert len(np.unique([block.rows for block in blocks])) > 4 * 500


def test_whole_folds_are_left_out_and_the_slopes_follow(monkeypatch):
    monkeypatch.setattr(exporting.FeatureMap, "dtype", np.float64)
    parameters, pulls = random_parameters("matern32"), rng.normal(size=(NEAR, 2))
    folds = rng.integers(6, size=N)

    def errors(at):
        A, found = exported_matrix(at), ROWS.y.copy()
        for out in (folds == k for k in range(6)):
            found[out] -= A[out][:, ~out] @ np.linalg.solve(A[~out][:, ~out], ROWS.y[~out])
        return found[:NEAR]

    fit = gradient.FoldFit(parameters, ROWS, NEAR, folds)
    np.testing.assert_allclose(fit.errors, errors(parameters), atol=1e-5)
    for name, slope in fit.left_out_slopes(lambda *_: pulls).items():
        step = 1e-5 * rng.normal(size=slope.shape)
        up, down = (errors(moved(parameters, {name: sign * step})) for sign in (1, -1))
        assert 2 * (slope * step).sum() == pytest.approx((pulls * (down - up)).sum(), rel=1e-3), (
            name
        )

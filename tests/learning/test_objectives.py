"""The learner's objectives, their gradients, and the blocks that they are taken on."""

import numpy as np
import pytest
from scipy.spatial.distance import pdist

from krr_dask.features.feature_map import FeatureMap
from krr_dask.features.level_points import LevelPoints
from krr_dask.features.standardizer import Standardizer
from krr_dask.features.variables import Levels, Variables
from krr_dask.kernels import SHAPES
from krr_dask.learning.bins import Bins, NoBins
from krr_dask.learning.export import export
from krr_dask.learning.losses import LogLoss, SquaredError
from krr_dask.learning.objectives import BlockFit, FoldFit
from krr_dask.learning.parameters import Parameters
from krr_dask.learning.pool import Pool
from krr_dask.learning.presets import Preset, TermStart
from oracle import sum_matrix

N, NEAR = 80, 25
STACK = np.arange(N).reshape(2, 40)
rng = np.random.default_rng(0)
X = np.c_[rng.lognormal(size=(N, 2)), rng.integers(3, size=N), rng.integers(25, size=N)]
Y = rng.normal(size=(N, 2))
WEIGHTS = np.r_[1e4, rng.uniform(0.5, 2, N - 1)]  # the first row's small ridge asks for float64
FOLDS = rng.integers(6, size=STACK.shape)
BY_PREDICTIONS = rng.normal(size=(2 * NEAR, 2))  # the gradient of a linear loss


class Float64Map(FeatureMap):
    dtype = np.float64


class Case:
    """Random parameters, and what their exported kernel gives on the blocks of `STACK`."""

    def __init__(self, variables, bins, preset, shape):
        self.variables = variables
        self.bins = bins
        self.pool = Pool.of(variables, bins, X, Y, WEIGHTS)
        levels = [LevelPoints(category.n_levels) for category in variables.categories]
        first = Parameters.first(preset, bins.widths, levels, 1e-3)
        normal = np.random.default_rng(1).normal
        moved = {name: v + 0.3 * normal(size=v.shape) for name, v in first.values.items()}
        self.parameters = first.with_values(**moved).in_shape(shape)

    def matrices(self, parameters):
        mapping, kernel = export(self.variables, self.bins, parameters, self.pool)
        features = X if mapping is None else Float64Map(mapping.variables, mapping.warps)(X)
        K = sum_matrix(features, features, kernel) * parameters.amplitudes.sum()
        A = K + np.diag(parameters.noise / WEIGHTS)
        return [A[np.ix_(rows, rows)] for rows in STACK]

    def likelihood(self, parameters):
        return sum(
            (y * np.linalg.solve(A, y)).sum() / 2 + np.linalg.slogdet(A)[1]
            for A, y in zip(self.matrices(parameters), Y[STACK], strict=True)
        )

    def errors(self, parameters, all_folds):
        errors = Y[STACK]
        blocks = zip(self.matrices(parameters), Y[STACK], all_folds, errors, strict=True)
        for A, y, folds, left in blocks:
            for out in (folds == k for k in np.unique(folds)):
                left[out] -= A[out][:, ~out] @ np.linalg.solve(A[~out][:, ~out], y[~out])
        return errors[:, :NEAR]

    def check_gradient(self, gradient, objective):
        normal = np.random.default_rng(2).normal
        for name, value in self.parameters.values.items():
            step = 1e-5 * normal(size=value.shape)
            up = objective(self.parameters.with_values(**{name: value + step}))
            down = objective(self.parameters.with_values(**{name: value - step}))
            assert 2 * (gradient[name] * step).sum() == pytest.approx(up - down, rel=1e-3), name


def warped(shape, is_blurred=False):
    categories = [Levels("few", 2, 3, True), Levels("many", 3, 200, True)]
    variables = Variables(["a", "b"], [0, 1], [], categories)
    bins = Bins.of(variables.measures(X))
    if not is_blurred:
        bins = bins._replace(blurred_knots=bins.knots)
    return Case(variables, bins, Preset(), shape)


def straight(shape):
    terms = TermStart("matern32", 0, 1.0, 1.0), TermStart("matern12", 0, 2.0, 0.3)
    # Powers of two, so that the standardized float32 features are all but exact.
    standardizer = Standardizer(np.array([0, 2, 3]), np.zeros(3), np.array([1.0, 0.5, 8.0]))
    preset = Preset(terms, n_mixed_terms=2)
    return Case(Variables.of_numbers(4, None), NoBins(standardizer), preset, shape)


every_case = pytest.mark.parametrize(
    ("make", "shape"), [(make, shape) for make in (warped, straight) for shape in SHAPES]
)


@every_case
def test_the_gradient_of_the_likelihood(make, shape):
    case = make(shape)
    fit = BlockFit(case.parameters, case.pool.take(STACK), NEAR)
    case.check_gradient(fit.chain(fit.likelihood_by_A()), case.likelihood)


@every_case
@pytest.mark.parametrize("has_folds", [False, True])
def test_left_out_errors_are_the_exported_kernel_s_and_so_is_their_gradient(make, shape, has_folds):
    case = make(shape)
    stack = case.pool.take(STACK)
    if has_folds:
        folds, fit = FOLDS, FoldFit(case.parameters, stack, NEAR, FOLDS)
    else:
        folds, fit = STACK, BlockFit(case.parameters, stack, NEAR)
    np.testing.assert_allclose(fit.errors, case.errors(case.parameters, folds), atol=1e-5)

    def loss(parameters):
        return -(BY_PREDICTIONS * np.concatenate(case.errors(parameters, folds))).sum()

    case.check_gradient(fit.chain(fit.left_out_by_A(lambda *_: BY_PREDICTIONS)), loss)


def test_a_map_lists_no_rows_value_and_is_next_to_the_one_that_was_trained():
    true, blurred = (
        export(case.variables, case.bins, case.parameters, case.pool)[0]
        for case in (warped("matern32"), warped("matern32", is_blurred=True))
    )
    for k, (ours, theirs) in enumerate(zip(blurred.warps, true.warps, strict=True)):
        assert np.isin(theirs.knots, X).any() and not np.isin(ours.knots, X).any()
        most = np.diff(theirs.heights).max() / 128
        np.testing.assert_allclose(blurred(X)[:, k], true(X)[:, k], rtol=0, atol=most)


def test_the_log_loss_finds_its_link_and_the_squared_error_tames_a_wild_row():
    scores, ones = rng.normal(size=(4000, 1)), np.ones(4000)
    labels = np.where(rng.logistic(size=(4000, 1)) < 3 * scores - 2, 1.0, -1.0)
    loss = LogLoss(np.c_[labels < 0, labels > 0], ones)
    for _ in range(60):
        loss.observe(labels, scores, ones)
    gradient = loss.gradient(np.ones((1, 1)), np.array([[2 / 3]]), np.ones(1))
    assert gradient[0, 0] == pytest.approx(-3, rel=0.15)  # 2·3·(p − 1), at p = 1/2
    squared = SquaredError()
    squared.observe(np.ones((4, 1)), np.zeros((4, 1)), np.ones(4))
    gradient = squared.gradient(np.array([[1.0], [100.0]]), np.zeros((2, 1)), np.ones(2))
    assert gradient.ravel().tolist() == [-2, -6]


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

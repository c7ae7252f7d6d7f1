"""A new kernel shape is one class, and learning can find it."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from krr_dask import KRR
from krr_dask.kernels import ALL_SHAPES, SHAPES, Shape
from krr_dask.learning.objectives import BlockFit
from krr_dask.learning.parameters import Parameters
from krr_dask.learning.pool import Pool
from krr_dask.learning.presets import Preset, TermStart
from oracle import kernel_matrix


@pytest.fixture(autouse=True)
def new_shapes():
    class Bell(Shape):
        """exp(−r²), which is smoother than any shape that learning tries."""

        name = "bell"
        power = 2
        is_rival = True

    class Blend(Shape):
        """Between two Matérn shapes."""

        name = "blend"
        polynomial = (0.6, 0.1)

    yield
    for name in ("bell", "blend"):
        del SHAPES[name], ALL_SHAPES[name]


def term_matrix(A, B, name):
    r = cdist(A, B)
    if name == "bell":
        return np.exp(-(r**2))
    if name == "blend":
        return (1 + 0.6 * r + 0.1 * r**2) * np.exp(-r)
    return kernel_matrix(A, B, name)


@pytest.mark.parametrize("name", ["bell", "blend"])
def test_the_learner_has_its_gradient(name):
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(40, 3)), rng.normal(size=(40, 1))
    preset = Preset((TermStart(name, 0, 4.0, 1.0),), n_mixed_terms=0, first_noise=1e-4)
    parameters = Parameters.first(preset, np.zeros((3, 0)), [], 0.0)

    def likelihood(log_scales):
        points = X * np.exp(log_scales)
        A = term_matrix(points, points, name) + 1e-4 * np.eye(40)
        return (y * np.linalg.solve(A, y)).sum() + np.linalg.slogdet(A)[1]

    fit = BlockFit(parameters, Pool.of_numbers(X, y, np.ones(40)).take(np.arange(40)[None]), 40)
    (start,) = parameters.values["scales"]
    rises = [likelihood(start + step) - likelihood(start - step) for step in 1e-5 * np.eye(3)]
    np.testing.assert_allclose(2e-5 * fit.chain(fit.likelihood_by_A())["scales"][0], rises, 1e-4)


@pytest.mark.parametrize("kernel", ["auto", "learned"])
def test_learning_finds_it_and_predicts_as_a_direct_solve_does(kernel):
    rng = np.random.default_rng(0)
    X = rng.uniform(-1, 1, (500, 4))
    y = np.sin(3 * X[:, 0] + X[:, 1]) * np.cos(2 * X[:, 2]) + rng.normal(0, 0.01, 500)
    model = KRR(kernel, tol=1e-10, random_state=0).fit(X[:300], y[:300])
    assert model.kernel_.terms[0].name == "bell"

    features = model.features_.transform(X).astype(float) if kernel == "auto" else X
    K = sum(
        term.weight * term_matrix(features @ term.metric, features[:300] @ term.metric, term.name)
        for term in model.kernel_.terms
    )
    mean = y[:300].mean()
    coefficients = np.linalg.solve(K[:300] + model.alpha_ * np.eye(300), y[:300] - mean)
    np.testing.assert_allclose(model.predict(X[300:]), K[300:] @ coefficients + mean, atol=1e-6)
    assert model.score(X[300:], y[300:]) > 0.98


def test_a_shape_that_the_engines_cannot_fuse_is_refused():
    with pytest.raises(TypeError, match="can't fuse"):

        class Bump(Shape):
            name = "bump"
            power = 2
            polynomial = (1.0, 0.0)

    assert "bump" not in ALL_SHAPES

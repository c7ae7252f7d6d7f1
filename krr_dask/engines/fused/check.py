"""A quick trial of an engine against float64 on the host, in each of its forms."""

import numpy as np
from scipy.spatial.distance import cdist

from krr_dask.engines.base import Engine
from krr_dask.kernels import Shape, Term

TOLERANCES = {"float32": 2e-5, "float64": 1e-10}
# Of the clusters' centres: well within the expansion, then each kind of differences.
RADII = 0.0, 3.0, 40.0, 400.0
CLUSTER_ROWS = 75  # so that the rows near the centre fill more than a tile, and no whole number
MAX_DIMENSIONS = 1024  # more would only be further turns of the same loop


def _clusters(shape: Shape, n_dimensions: int, rng: np.random.Generator) -> np.ndarray:
    centres = np.repeat(RADII, CLUSTER_ROWS)[:, None] / np.sqrt(n_dimensions)
    offsets = rng.normal(size=(len(centres), n_dimensions))
    return np.asarray(centres + offsets / n_dimensions ** (1 / shape.norm) / 2)


def check(engine: Engine, shape: Shape, n_dimensions: int) -> None:
    """Raises `ArithmeticError` if a product or a matrix is off."""
    rng = np.random.default_rng(0)
    points = _clusters(shape, min(n_dimensions, MAX_DIMENSIONS), rng)
    V = rng.normal(size=(len(points), 3))
    K = 1 - shape.fall(cdist(points, points, "minkowski", p=shape.norm) / shape.rate)

    term = Term.identity(shape, points.shape[1])
    rows, many = engine.asarray(points), engine.asarray(V)
    one = many[:, :1]
    for precision, tolerance in TOLERANCES.items():
        results = {
            "matrix": (engine.term_matrix(term, rows, rows, precision), K),
            "product": (engine.term_product(term, rows, rows, one, precision), K @ V[:, :1]),
            "product of 3 targets": (engine.term_product(term, rows, rows, many, precision), K @ V),
        }
        for name, (found, expected) in results.items():
            error = np.linalg.norm(engine.to_host(found) - expected) / np.linalg.norm(expected)
            if not error <= tolerance:
                raise ArithmeticError(
                    f"Its {precision} {name} for {shape.name} with {points.shape[1]} features "
                    f"is off by {error:.1e}."
                )

"""Subspace acceleration: minimize ½uᵀAu − yᵀu over the last few sweeps' displacements.

Their images are differences of residuals, so this needs no kernel work.
"""

import numpy as np

from krr_dask.engines import Array
from krr_dask.shards.group import ShardGroup
from krr_dask.shards.shard import Shard
from krr_dask.solver.iterate import Iterate, residual_squares

NEGLIGIBLE = 1e-10  # eigenvalue, relative to the largest, of directions that rounding decides


def open_sweep(shard: Shard) -> None:
    iterate = shard.state[Iterate]
    del iterate.displacements[: 1 - iterate.settings.history or None]
    iterate.displacements.append((-iterate.u, iterate.r + 0))


def allocate(shard: Shard, count: int) -> None:
    """Make room for the displacements of a snapshot."""
    zeros, shape = shard.engine.zeros, shard.y.shape
    shard.state[Iterate].displacements = [(zeros(shape), zeros(shape)) for _ in range(count)]


def _close_sweep(shard: Shard) -> np.ndarray:
    """Our part of Dᵀ[AD, r], with shape (targets, k, k + 1)."""
    iterate, engine = shard.state[Iterate], shard.engine
    latest, image = iterate.displacements[-1]
    latest += iterate.u
    image -= iterate.r
    columns = [image for _, image in iterate.displacements] + [iterate.r]
    products = engine.zeros((latest.shape[1], len(columns) - 1, len(columns)))
    for span in shard.spans():
        for i, (D, _) in enumerate(iterate.displacements):
            for j in range(i, len(columns)):
                products[:, i, j] += (D[span] * columns[j][span]).sum(0)
    return engine.to_host(products)


def _move(shard: Shard, coefficients: np.ndarray) -> np.ndarray:
    iterate = shard.state[Iterate]
    weights = shard.engine.asarray(coefficients)
    latest, latest_image = iterate.displacements[-1]
    for span in shard.spans():
        step = sum(D[span] * weights[:, k] for k, (D, _) in enumerate(iterate.displacements))
        image = sum(AD[span] * weights[:, k] for k, (_, AD) in enumerate(iterate.displacements))
        iterate.u[span] += step
        iterate.r[span] -= image
        latest[span] += step
        latest_image[span] += image
    open_sweep(shard)
    return residual_squares(shard)


def minimizer(gram: np.ndarray, slope: np.ndarray) -> np.ndarray:
    """Solve each target's small system from its upper triangle, skipping null directions."""
    curvature = np.einsum("tii->ti", gram)
    scale = np.where(curvature > 0, curvature, np.inf) ** -0.5
    values, vectors = np.linalg.eigh(gram * scale[:, :, None] * scale[:, None, :], UPLO="U")
    inverse = 1 / np.where(values > NEGLIGIBLE * values[:, -1:], values, np.inf)
    along = np.einsum("tij,ti->tj", vectors, scale * slope)
    return np.asarray(scale * np.einsum("tij,tj->ti", vectors, inverse * along))


def accelerate(shards: ShardGroup) -> np.ndarray:
    """End a sweep with the subspace step. Returns ‖r‖² after it."""
    products = shards.total(_close_sweep)
    coefficients = minimizer(products[:, :, :-1], products[:, :, -1])
    return shards.total(_move, coefficients)


def _so_far(iterate: Iterate, span: slice) -> list[tuple[Array, Array]]:
    """These rows of the displacements, with that of the open sweep up to now."""
    *closed, (latest, image) = [(D[span], AD[span]) for D, AD in iterate.displacements]
    return [*closed, (latest + iterate.u[span], image - iterate.r[span])]


def _image_products(shard: Shard) -> np.ndarray:
    """Our part of [AD, r]ᵀ[AD, r], with shape (targets, k + 1, k + 1)."""
    iterate, engine = shard.state[Iterate], shard.engine
    size = len(iterate.displacements) + 1
    products = engine.zeros((iterate.r.shape[1], size, size))
    for span in shard.spans():
        images = [AD for _, AD in _so_far(iterate, span)] + [iterate.r[span]]
        columns = engine.concatenate([image.T[None] for image in images]).swapaxes(0, 1)
        products += columns @ columns.mT
    return engine.to_host(products)


def _jump(shard: Shard, coefficients: np.ndarray) -> np.ndarray:
    iterate, weights = shard.state[Iterate], shard.engine.asarray(coefficients)
    for span in shard.spans():
        for k, (D, AD) in enumerate(_so_far(iterate, span)):
            iterate.u[span] += D * weights[:, k]
            iterate.r[span] -= AD * weights[:, k]
    return residual_squares(shard)


def finish(shards: ShardGroup, goal: np.ndarray) -> np.ndarray | None:
    """Go to the subspace's least ‖r‖², if that is within `goal` for every target, and return it.

    The steps lower the objective, under which the residual falls only unevenly.
    """
    products = shards.total(_image_products)
    slope = products[:, :-1, -1]
    coefficients = minimizer(products[:, :-1, :-1], slope)
    least = products[:, -1, -1] - (coefficients * slope).sum(axis=1)
    return shards.total(_jump, coefficients) if (least <= goal).all() else None

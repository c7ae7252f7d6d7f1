"""What a query's nearest rows say: the last step, the variance, and the size of errors there."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from krr_dask.model.expansion import Expansion, Origin
from krr_dask.model.local import Factors, solve_near
from krr_dask.model.lookup import NEIGHBOURS, Lookup
from krr_dask.model.neighbours import NONE

WITNESSES = (12, 48)  # the nearest so many rows tell how large errors are at the query
LOOKED_UP_ENTRIES = 2**26  # of neighbours' rows at once


class Surroundings(NamedTuple):
    """For each query, with the kernel scaled to 1 on the diagonal."""

    steps: np.ndarray  # (queries, targets): the last step
    variances: np.ndarray  # (queries,): of the function's value, without noise
    errors: np.ndarray  # (queries, targets, 2): the mean standardized error of each `WITNESSES`


@dataclass(frozen=True, eq=False)
class ScaleRule:
    """The size of errors: the root of a positive mix of the variance and the neighbours' errors."""

    noise: float
    units: np.ndarray  # of each target
    mix: np.ndarray

    def parts(self, around: Surroundings) -> np.ndarray:
        """(queries, targets, 4). Every part grows with the variance, and so away from the data."""
        latent = around.variances[:, None, None]
        seen = (around.errors / self.units[:, None]) ** 2
        own = np.broadcast_to(np.concatenate([latent + self.noise, latent], axis=2), seen.shape)
        return np.concatenate([own, (latent + self.noise) * seen], axis=2)

    def __call__(self, around: Surroundings) -> np.ndarray:
        return np.asarray(np.sqrt(self.parts(around) @ self.mix) * self.units)


def origin_of(expansion: Expansion) -> Origin:
    if expansion.origin is None:
        raise ValueError(
            "This model was stored by krr-dask 0.1.0, which kept nothing to calibrate uncertainty "
            "on. Fit it again on the same rows; with warm_start=True that takes about one pass."
        )
    return expansion.origin


def lookup_of(expansion: Expansion) -> Lookup:
    """Its values are the coefficients and then, if the model has them, the residuals."""

    def make() -> Lookup:
        chunks, origin = expansion.chunks, origin_of(expansion)
        values = [[c.y for c in chunks], *([origin.residuals] if origin.residuals else [])]
        weights = [c.weight for c in chunks if c.weight]
        kernel, is_own = origin.step_kernel or expansion.kernel, origin.step_kernel is not None
        return Lookup(kernel, [c.X for c in chunks], values, weights, is_own)

    return expansion.keep("lookup", make)


def _runs(A: np.ndarray, count: int, n_targets: int) -> Iterator[slice]:
    step = max(64, LOOKED_UP_ENTRIES // (count * (A.shape[1] + 2 * n_targets + 2)))
    return (slice(i, i + step) for i in range(0, len(A), step))


def last_step(expansion: Expansion, engine: str, A: np.ndarray) -> np.ndarray:
    """K(x, X_N)(K_NN + λI)⁻¹r_N for each query x, with N its nearest rows."""
    origin, lookup, t = origin_of(expansion), lookup_of(expansion), expansion.n_targets
    steps = []
    for run in _runs(A, origin.n_neighbours, t):
        near, table = lookup.find(A[run], origin.n_neighbours)
        problem = lookup.space, origin.alpha, A[run], near, replace(table, y=table.y[:, t:])
        steps += solve_near(expansion.dense(engine), *problem, Factors.steps, 0, lookup.heaviest)
    return np.concatenate(steps)


def surroundings(
    expansion: Expansion,
    engine: str,
    A: np.ndarray,
    rows: np.ndarray | None = None,
    count: int = NEIGHBOURS,
) -> Surroundings:
    """If the queries are the training `rows`, each is treated as if it had been left out."""
    found = [
        part
        for run in _runs(A, count, expansion.n_targets)
        for part in _survey_run(
            expansion, engine, A[run], None if rows is None else rows[run], count
        )
    ]
    return Surroundings(*map(np.concatenate, zip(*found, strict=True)))


def _survey_run(
    expansion: Expansion, engine: str, A: np.ndarray, rows: np.ndarray | None, count: int
) -> list[Surroundings]:
    origin, lookup, t = origin_of(expansion), lookup_of(expansion), expansion.n_targets
    near, table = lookup.find(A, count, rows)
    total, n_probes = lookup.space.total, min(WITNESSES[-1], near.shape[1])
    own = np.zeros((len(A), t)) if rows is None else total * lookup.take(rows).y[:, :t]
    residuals = table.y[:, t:] if origin.residuals else np.broadcast_to(0.0, (len(table), t))

    def use(factors: Factors) -> Surroundings:
        solved, probes = factors.values[:, :t], factors.values[:, t:]
        solved = solved + own[factors.queries, :, None] * factors.links[:, None]
        witnesses = factors.neighbours[:, :n_probes]
        # A row's coefficient, over the root of its entry of A⁻¹, is its standardized error
        # when it is left out.
        coefficients = total * table.y[witnesses, :t] + probes @ solved.transpose(0, 2, 1)
        is_present = (witnesses != NONE)[:, :, None]
        sizes = is_present * np.abs(coefficients) / np.linalg.norm(probes, axis=2, keepdims=True)
        means = [sizes[:, :k].sum(1) / is_present[:, :k].sum(1).clip(1) for k in WITNESSES]
        steps = factors.steps(origin.n_neighbours)[:, :t]
        return Surroundings(steps, factors.variances, np.stack(means, axis=2))

    problem = lookup.space, origin.alpha, A, near, replace(table, y=residuals)
    return solve_near(expansion.dense(engine), *problem, use, n_probes, lookup.heaviest)

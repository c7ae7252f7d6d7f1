"""Giving each target its own kernel and alpha, where shared ones would serve some of them badly."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from krr_dask.data.chunks import Chunk
from krr_dask.data.mapped import mapped
from krr_dask.fitting import findings
from krr_dask.fitting.controls import Controls
from krr_dask.fitting.fit import prepare
from krr_dask.fitting.prepared import PreparedFit
from krr_dask.fitting.spec import Spec

logger = logging.getLogger("krr_dask")


def fits_to_solve(shared: PreparedFit, spec: Spec, controls: Controls) -> list[PreparedFit]:
    """The `shared` one, or else one for each target. `controls` are the user's."""
    if not _may_separate(shared, spec):
        return [shared]
    spec = replace(spec, may_choose_loss=False)
    fits = []
    for target in range(shared.problem.system.n_targets):
        chunks = [_with_target(chunk, target) for chunk in shared.given.chunks]
        folder = None if controls.checkpoint is None else controls.checkpoint / f"target-{target}"
        warm = shared.warm.of_target(target)
        fits.append(prepare(chunks, spec, replace(controls, checkpoint=folder), warm))
    if not (all(fit.plan.is_whole for fit in fits) and _sharing_harms(shared, fits)):
        return [shared]
    logger.info("One kernel serves these targets badly, so each gets its own kernel and alpha.")
    return fits


def _may_separate(shared: PreparedFit, spec: Spec) -> bool:
    """Early stopping would leave the later targets unsolved, and a warm start goes on as it was."""
    is_free = isinstance(spec.alpha, str) and not spec.has_classes
    is_cold = shared.warm.submodel is None
    return shared.plan.may_separate and is_free and is_cold and not shared.controls.stops_early


def _with_target(chunk: Chunk, target: int) -> Chunk:
    take = partial(np.take, indices=[target], axis=1)
    return replace(chunk, y=mapped(chunk.y, take, 1, chunk.y.dtype))


def _sharing_harms(shared: PreparedFit, fits: Sequence[PreparedFit]) -> bool:
    """The noises alone don't tell: a noisy target can spoil the kernel until all look noisy."""
    shared_is_log, *is_log = (
        fit.problem.link.is_log for fit in (shared, *fits) if fit.problem.link
    )
    if (shared_is_log != np.concatenate(is_log)).any():  # then their losses can't be compared
        return True
    together = findings.left_out_losses(shared)
    alone = np.concatenate([findings.left_out_losses(fit) for fit in fits])
    is_worse = together > shared.controls.thresholds.sharing_loss * alone
    return bool(is_worse.any()) or findings.are_unlike(together)

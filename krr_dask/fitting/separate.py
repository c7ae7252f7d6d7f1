"""Fitting each target on its own, where one kernel and alpha would serve some of them badly."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from krr_dask.data.chunks import Chunk
from krr_dask.data.mapped import mapped
from krr_dask.fitting import findings
from krr_dask.fitting.budgeted.solving import may_bind
from krr_dask.fitting.controls import Controls
from krr_dask.fitting.fit import WarmStart, prepare, solve
from krr_dask.fitting.outcome import Interim, Outcome, Watcher
from krr_dask.fitting.spec import AUTO, Spec
from krr_dask.fitting.task import Task
from krr_dask.model.fitted import FittedModel
from krr_dask.model.separate import SeparateModels
from krr_dask.solver.state import Progress

logger = logging.getLogger("krr_dask")

# A target's left-out loss with the shared kernel, over that with its own, from which it gets its
# own. That is 7% of its error: little, since the estimate is rough and a needless fit is harmless.
SHARING_LOSS = 1.15
MAX_SEPARATE = 8  # targets. Each adds the time of learning a kernel.


def _may_separate(task: Task, spec: Spec) -> bool:
    """A budget, or early stopping, would leave the later targets unsolved.

    A warm start from a shared solution goes on with it.
    """
    controls = task.controls
    is_free = spec.kernel == AUTO and isinstance(spec.alpha, str) and not spec.has_classes
    is_cut = controls.max_time is not None or controls.stops_early
    is_whole = not (is_cut or may_bind(controls, task.data.n_rows)) and task.start is None
    is_learned = task.chosen.units is not None
    return is_free and is_learned and is_whole and 1 < task.problem.system.n_targets <= MAX_SEPARATE


def _with_target(chunk: Chunk, k: int) -> Chunk:
    return replace(
        chunk, y=mapped(chunk.y, partial(np.take, indices=[k], axis=1), 1, chunk.y.dtype)
    )


def _sharing_harms(shared: Task, tasks: Sequence[Task]) -> bool:
    """The noises alone don't tell: a noisy target can spoil the kernel until all look noisy."""
    together, *alone = (findings.small_model(task) for task in (shared, *tasks))
    assert together is not None
    is_log, *own = (task.chosen.link.is_log for task in (shared, *tasks) if task.chosen.link)
    if (is_log != np.concatenate(own)).any():  # then their losses can't be compared
        return True
    losses = np.concatenate([model.left_out_losses for model in alone if model])
    is_worse = together.left_out_losses > SHARING_LOSS * losses
    return bool(is_worse.any()) or findings.is_unlike(together)


def separate_tasks(
    shared: Task, spec: Spec, controls: Controls, warm: WarmStart | None
) -> list[Task]:
    """One for each target, or none if the `shared` one will do. `controls` are the user's."""
    if not _may_separate(shared, spec):
        return []
    tasks, folder = [], controls.checkpoint
    for k in range(shared.problem.system.n_targets):
        chunks = [_with_target(chunk, k) for chunk in shared.given.chunks]
        own = replace(controls, checkpoint=None if folder is None else folder / f"target-{k}")
        start = warm.targets[k] if warm and warm.targets else None
        tasks.append(prepare(chunks, spec, own, shared.seed, start))
    if not _sharing_harms(shared, tasks):
        return []
    logger.info("One kernel serves these targets badly, so each gets its own kernel and alpha.")
    return tasks


def _total(each: Sequence[Progress]) -> Progress:
    """As if they were one solve. Each began its clock with the call, so seconds don't add up."""
    total = Progress(each[0].seed, residual=0.0)
    for k, own in enumerate(each):
        total.history += [
            entry
            | {"step": total.steps + entry["step"], "passes": total.passes + entry["passes"]}
            | {"target": k}
            for entry in own.history
        ]
        total.steps, total.passes = total.steps + own.steps, total.passes + own.passes
        total.seconds = max(total.seconds, own.seconds)
        if own.residual >= total.residual:
            total.residual, total.precision = own.residual, own.precision
    return total


def solve_separately(tasks: Sequence[Task], watcher: Watcher) -> Outcome:
    """In turn. The watcher sees all the targets, and those to come as their intercepts."""
    models = [task.problem.model(np.zeros((task.data.n_rows, 1))) for task in tasks]
    progresses, endings = [Progress(task.seed) for task in tasks], []

    def watch(k: int, interim: Interim) -> bool:
        def among_all(own: object) -> SeparateModels:
            assert isinstance(own, FittedModel)
            return SeparateModels.of([*models[:k], own, *models[k + 1 :]])

        own = interim.progress
        shown = _total([*progresses[:k], own, *progresses[k + 1 :]])
        passes = shown.passes
        stops = watcher(
            Interim(shown, among_all(interim.model), lambda: among_all(interim.fetch()))
        )
        # What the watcher has added belongs to this target's solve.
        own.passes += shown.passes - passes
        own.history[-1] = shown.history[-1] | own.history[-1]
        return stops

    for k, task in enumerate(tasks):
        model, progresses[k], ending = solve(task, partial(watch, k))
        assert isinstance(model, FittedModel)
        models[k] = model
        endings.append(ending)
    ending = next((each for each in endings if each != "converged"), "converged")
    return Outcome(SeparateModels.of(models), _total(progresses), ending)

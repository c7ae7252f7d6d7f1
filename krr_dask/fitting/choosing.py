"""Choosing the kernel and alpha: as given, by a search, or by learning them."""

from dataclasses import replace
from functools import partial

from krr_dask.fitting import halving
from krr_dask.fitting.choice import Choice, Notes, choose_once
from krr_dask.fitting.controls import Controls
from krr_dask.fitting.problem import LEARNED, Problem, Spec, pose
from krr_dask.kernels.kernel import from_plain, to_plain
from krr_dask.rows.survey import Survey
from krr_dask.storage import Location

LEARNING_SHARE = 0.35  # of what is left of max_time


def _learn(data: Survey, spec: Spec, controls: Controls, seed: int) -> tuple[Notes, bool]:
    from krr_dask.learning.race import learn

    given = None if isinstance(spec.alpha, str) else float(spec.alpha)
    seconds = max(LEARNING_SHARE * controls.time_left, 1e-3)
    engine = controls.dense_engine()
    learned = learn(engine, data, given, spec.fit_intercept, seed, seconds, controls.verbose)
    return {"kernel": to_plain(learned.kernel), "alpha": learned.alpha}, learned.is_hurried


def choose_problem(
    data: Survey,
    spec: Spec,
    controls: Controls,
    folder: Location | None,
    seed: int,
    earlier: Choice | None,
) -> tuple[Problem, Choice | None]:
    if spec.search:
        identity, choose = halving.identity(data, spec), partial(halving.search, data, spec)
    elif spec.kernel == LEARNED:
        identity = pose(data, replace(spec, kernel="rbf", bandwidth=1.0, standardize=True)).identity
        identity["parameters"] |= {"kernel": LEARNED, "bandwidth": spec.bandwidth}
        choose = partial(_learn, data, spec)
    else:
        return pose(data, spec), None
    choice = choose_once(
        partial(choose, controls, seed), identity, controls.max_time, folder, earlier
    )
    notes = choice.notes
    if spec.search:
        chosen = halving.winning_spec(data, spec, notes)
    else:
        chosen = replace(spec, kernel=from_plain(notes["kernel"]), alpha=notes["alpha"])
    return replace(pose(data, chosen), identity=identity, notes=notes), choice

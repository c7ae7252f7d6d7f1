"""Choosing the kernel and alpha: as given, by a search, or by learning them."""

from dataclasses import replace

from krr_dask.fitting.controls import Controls
from krr_dask.fitting.halving import tuned_problem
from krr_dask.fitting.notes import Notes, chosen_once
from krr_dask.fitting.problem import LEARNED, Problem, Spec, pose
from krr_dask.kernels.kernel import from_plain, to_plain
from krr_dask.rows.survey import Survey
from krr_dask.storage import Location

LEARNING_SHARE = 0.35  # of what is left of max_time


def choose_problem(
    data: Survey, spec: Spec, controls: Controls, folder: Location | None, seed: int
) -> Problem:
    if spec.search:
        return tuned_problem(data, spec, controls, folder, seed)
    if spec.kernel != LEARNED:
        return pose(data, spec)
    from krr_dask.learning.race import learn

    identity = pose(data, replace(spec, kernel="rbf", bandwidth=1.0, standardize=True)).identity
    identity["parameters"] |= {"kernel": LEARNED, "bandwidth": spec.bandwidth}

    def choose() -> Notes:
        given = None if isinstance(spec.alpha, str) else float(spec.alpha)
        seconds = max(LEARNING_SHARE * controls.time_left, 1e-3)
        kernel, alpha = learn(
            controls.dense_engine(),
            data,
            given,
            spec.fit_intercept,
            seed,
            seconds,
            controls.verbose,
        )
        return {"kernel": to_plain(kernel), "alpha": alpha}

    notes = chosen_once(folder, identity, choose)
    problem = pose(data, replace(spec, kernel=from_plain(notes["kernel"]), alpha=notes["alpha"]))
    return replace(problem, identity=identity, notes=notes)

"""Choosing the kernel, and alpha unless it is given, by learning them."""

from dataclasses import replace

from krr_dask.data.survey import Survey
from krr_dask.fitting.choosing.base import Chosen, KernelChooser, Occasion
from krr_dask.fitting.choosing.carrying import carried
from krr_dask.fitting.choosing.choice import Choice, Notes
from krr_dask.fitting.controls import Controls
from krr_dask.fitting.exact.forecast import WHOLE_PASSES
from krr_dask.fitting.problem import Problem, build_problem
from krr_dask.fitting.spec import Spec
from krr_dask.kernels.kernel import from_plain, to_plain
from krr_dask.learning.learner import Effort, Request, as_sparse_as, learn
from krr_dask.learning.units import Units

LEARNING_SHARE = 0.35  # of what is left of max_time
SUBSET_LEARNING_SHARE = 0.07  # the same for a subset's kernel, since the correction learns its own
MIN_CALIBRATED = 50  # rows


def effort_for(occasion: Occasion) -> Effort:
    controls = occasion.controls
    share = LEARNING_SHARE if occasion.subset_size is None else SUBSET_LEARNING_SHARE
    seconds = max(share * controls.time_left, 1e-3)
    return Effort(controls.dense_engine(), occasion.seed, seconds, controls.verbose)


def request_for(spec: Spec, occasion: Occasion) -> Request:
    controls = occasion.controls
    alpha = None if isinstance(spec.alpha, str) else float(spec.alpha)
    is_free = controls.max_time is None and controls.budget_passes >= WHOLE_PASSES
    fit = spec.has_classes, spec.fit_intercept, alpha, occasion.subset_size
    return Request(str(spec.kernel), *fit, may_try_plain=is_free)


def learning_identity(data: Survey, spec: Spec) -> Notes:
    """What a checkpoint must match, whatever is learned."""
    identity = build_problem(
        data, replace(spec, kernel="rbf", bandwidth=1.0, standardize=True)
    ).identity
    identity["parameters"] |= {"kernel": spec.kernel, "bandwidth": spec.bandwidth}
    return identity


def build_learned_problem(data: Survey, spec: Spec, choice: Choice, identity: Notes) -> Problem:
    kernel, alpha = from_plain(choice.notes["kernel"]), choice.notes["alpha"]
    problem = replace(
        build_problem(data, replace(spec, kernel=kernel, alpha=alpha)), identity=identity
    )
    # Learning has seen all but the held-out rows, so those calibrate, unless they are too few.
    if data.n_held_out < MIN_CALIBRATED:
        return problem
    return replace(problem, calibration_rows=problem.calibration_rows[: data.n_held_out])


class LearnedKernel(KernelChooser):
    """`kernel="learned"`."""

    stand_in = "rbf"

    def needs_pool(self, controls: Controls) -> bool:
        return True

    def choose(self, data: Survey, occasion: Occasion) -> Chosen:
        spec, size = self.spec, occasion.subset_size
        seen = data if size is None else as_sparse_as(data, size)
        units = Units.of(seen, spec.fit_intercept)

        def learn_anew() -> tuple[Notes, bool]:
            if kept := carried(data, spec, occasion):
                return kept, seen is not data
            learned = learn(data, None, request_for(spec, occasion), effort_for(occasion))
            notes = {"kernel": to_plain(learned.kernel), "alpha": learned.alpha}
            return notes | {"rows": data.n_rows}, learned.timed_out or seen is not data

        identity = learning_identity(data, spec)
        choice = occasion.choose_once(learn_anew, identity)
        return Chosen(
            build_learned_problem(data, spec, choice, identity), data, choice, units=units
        )

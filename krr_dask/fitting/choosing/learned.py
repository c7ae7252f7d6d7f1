"""Choosing the kernel, and alpha unless it is given, by learning them."""

from dataclasses import replace

from krr_dask.fitting.choosing.base import Chosen, KernelChooser, Occasion
from krr_dask.fitting.choosing.carrying import carried
from krr_dask.fitting.choosing.choice import Choice, Notes
from krr_dask.fitting.controls import Controls
from krr_dask.fitting.exact.forecast import WHOLE_PASSES
from krr_dask.fitting.problem import Problem, pose
from krr_dask.fitting.spec import Spec
from krr_dask.kernels.kernel import from_plain, to_plain
from krr_dask.learning.plan import LearningPlan
from krr_dask.learning.selection import Effort, Learned, learn
from krr_dask.learning.units import Units
from krr_dask.learning.wide import Plain, Race
from krr_dask.rows.sample import Sample
from krr_dask.rows.survey import Survey

LEARNING_SHARE = 0.35  # of what is left of max_time
SUBSET_LEARNING_SHARE = 0.07  # the same for a subset's kernel, since the correction learns its own
LEAST_POOL = 2_000
LEAST_CALIBRATED = 50  # rows


def as_sparse_as(data: Survey, subset_size: int) -> Survey:
    """As if it had only about the subset's rows, whose kernel is smoother than that of all."""
    pool = data.drawn[data.n_held_out : data.n_held_out + max(subset_size, LEAST_POOL)]
    drawn = Sample.join([data.drawn[: min(data.n_held_out, len(pool) // 4)], pool])
    return replace(data, drawn=drawn, n_used=len(drawn))


def learning_seconds(occasion: Occasion) -> float:
    share = LEARNING_SHARE if occasion.subset_size is None else SUBSET_LEARNING_SHARE
    return max(share * occasion.controls.time_left, 1e-3)


def wide_race(data: Survey, spec: Spec, controls: Controls) -> Race | None:
    """A budget leaves no room for it."""
    is_free = controls.max_time is None and controls.budget_passes >= WHOLE_PASSES
    return Race.of(controls.dense_engine(), data, spec.fit_intercept) if is_free else None


def learning_identity(data: Survey, spec: Spec) -> Notes:
    """What a checkpoint must match, whatever is learned."""
    identity = pose(data, replace(spec, kernel="rbf", bandwidth=1.0, standardize=True)).identity
    identity["parameters"] |= {"kernel": spec.kernel, "bandwidth": spec.bandwidth}
    return identity


def pose_learned(data: Survey, spec: Spec, choice: Choice, identity: Notes) -> Problem:
    kernel, alpha = from_plain(choice.notes["kernel"]), choice.notes["alpha"]
    problem = replace(pose(data, replace(spec, kernel=kernel, alpha=alpha)), identity=identity)
    # Learning has seen all but the held-out rows, so those calibrate, unless they are too few.
    if data.n_held_out < LEAST_CALIBRATED:
        return problem
    return replace(problem, calibration_rows=problem.calibration_rows[: data.n_held_out])


class LearnedKernel(KernelChooser):
    """`kernel="learned"`."""

    stand_in = "rbf"
    plan = LearningPlan()

    def needs_pool(self, controls: Controls) -> bool:
        return True

    def choose(self, data: Survey, occasion: Occasion) -> Chosen:
        spec, controls, size = self.spec, occasion.controls, occasion.subset_size
        seen = data if size is None else as_sparse_as(data, size)
        units = Units.of(seen, spec.fit_intercept)

        def learn_anew() -> tuple[Notes, bool]:
            if kept := carried(data, spec, occasion):
                return kept, seen is not data
            alpha = None if isinstance(spec.alpha, str) else float(spec.alpha)
            seconds = learning_seconds(occasion)
            effort = Effort(controls.dense_engine(), occasion.seed, seconds, controls.verbose)
            learned = learn(seen, units, alpha, effort, self.plan)
            is_hurried = learned.is_hurried or seen is not data
            best: Learned | Plain = learned
            if race := wide_race(data, spec, controls):
                K = race.matrix(learned.kernel)
                loss = race.loss(race.predictions(K, learned.alpha, race.known.y))
                best = race.best_plain(alpha, loss) or learned
            return {
                "kernel": to_plain(best.kernel),
                "alpha": best.alpha,
                "rows": data.n_rows,
            }, is_hurried

        identity = learning_identity(data, spec)
        choice = occasion.choose_once(learn_anew, identity)
        return Chosen(pose_learned(data, spec, choice, identity), data, choice, units=units)

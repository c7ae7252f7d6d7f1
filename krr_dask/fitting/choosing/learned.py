"""Choosing the kernel, and alpha unless it is given, by learning them."""

from dataclasses import replace

from krr_dask.fitting.choosing.base import Chosen, KernelChooser, Occasion
from krr_dask.fitting.choosing.choice import Notes
from krr_dask.fitting.controls import Controls
from krr_dask.fitting.problem import pose
from krr_dask.fitting.spec import LEARNED
from krr_dask.kernels.kernel import from_plain, to_plain
from krr_dask.learning.plan import LearningPlan
from krr_dask.learning.selection import Effort, learn
from krr_dask.learning.units import Units
from krr_dask.rows.sample import Sample
from krr_dask.rows.survey import Survey

LEARNING_SHARE = 0.35  # of what is left of max_time
SUBSET_LEARNING_SHARE = 0.07  # the same for a subset's kernel, since the correction learns its own
LEAST_POOL = 2_000
LEAST_CALIBRATED = 50  # rows


def _as_sparse_as(data: Survey, subset_size: int) -> Survey:
    """As if it had only about the subset's rows, whose kernel is smoother than that of all."""
    pool = data.drawn[data.n_held_out : data.n_held_out + max(subset_size, LEAST_POOL)]
    drawn = Sample.join([data.drawn[: min(data.n_held_out, len(pool) // 4)], pool])
    return replace(data, drawn=drawn, n_used=len(drawn))


class LearnedKernel(KernelChooser):
    """`kernel="learned"`."""

    stand_in = "rbf"
    plan = LearningPlan()

    def needs_pool(self, controls: Controls) -> bool:
        return True

    def choose(self, data: Survey, occasion: Occasion) -> Chosen:
        spec, controls = self.spec, occasion.controls
        seen, share = data, LEARNING_SHARE
        if occasion.subset_size is not None:
            seen, share = _as_sparse_as(data, occasion.subset_size), SUBSET_LEARNING_SHARE
        units = Units.of(seen, spec.fit_intercept)

        def learn_anew() -> tuple[Notes, bool]:
            alpha = None if isinstance(spec.alpha, str) else float(spec.alpha)
            seconds = max(share * controls.time_left, 1e-3)
            effort = Effort(controls.dense_engine(), occasion.seed, seconds, controls.verbose)
            learned = learn(seen, units, alpha, effort, self.plan)
            is_hurried = learned.is_hurried or seen is not data
            return {"kernel": to_plain(learned.kernel), "alpha": learned.alpha}, is_hurried

        identity = pose(data, replace(spec, kernel="rbf", bandwidth=1.0, standardize=True)).identity
        identity["parameters"] |= {"kernel": LEARNED, "bandwidth": spec.bandwidth}
        choice = occasion.choose_once(learn_anew, identity)
        kernel, alpha = from_plain(choice.notes["kernel"]), choice.notes["alpha"]
        problem = replace(pose(data, replace(spec, kernel=kernel, alpha=alpha)), identity=identity)
        # Learning has seen all but the held-out rows, so those calibrate, unless they are too few.
        if data.n_held_out >= LEAST_CALIBRATED:
            problem = replace(problem, calibration_rows=problem.calibration_rows[: data.n_held_out])
        return Chosen(problem, choice, units=units)

"""Asking the learner for a kernel, and for alpha unless it is given."""

import numpy as np

from krr_dask.data.copies import MIN_DISTINCT
from krr_dask.data.hashing import row_hashes
from krr_dask.data.survey import Survey
from krr_dask.features.variables import Variables
from krr_dask.fitting.choosing.carrying import carried
from krr_dask.fitting.choosing.learned_kernel import LearnedKernel
from krr_dask.fitting.choosing.objective import choose_objective
from krr_dask.fitting.controls import Controls
from krr_dask.fitting.plan import Plan
from krr_dask.fitting.spec import AUTO, Spec
from krr_dask.fitting.warm_start import WarmStart
from krr_dask.learning.learner import Effort, Request, learn
from krr_dask.losses import SQUARED_ERROR

ERROR_SHARE = 0.05  # of the left-out error: the residual that does not add to it
MIN_TOL = 2e-5


def is_learnable(data: Survey) -> bool:
    """Sparse rows choose among plain kernels, which takes some distinct rows to judge by."""
    if not data.chunks[0].X.is_sparse:
        return True
    return data.n_held_out > 0 and len(set(row_hashes(data.drawn.X))) >= MIN_DISTINCT


def variables_of(data: Survey, spec: Spec) -> Variables | None:
    """What the columns are, if their map is to be learned. That of sparse rows would be dense."""
    X = data.chunks[0].X
    if spec.kernel != AUTO or X.is_sparse:
        return None
    variables = spec.variables or Variables.of_numbers(X.width, X.columns)
    return variables.suited_to(data.drawn.X, np.maximum(data.X.high, -data.X.low))


def learn_or_carry(
    data: Survey, spec: Spec, controls: Controls, plan: Plan, warm: WarmStart
) -> tuple[LearnedKernel, bool]:
    """Also gives whether the time limit cut the learning short."""
    variables = variables_of(data, spec)
    if kept := carried(data, spec, controls, warm, variables):
        return kept, False
    loss = spec.given_loss or SQUARED_ERROR
    information = loss.usual_information(data.y.mean)
    request = Request(
        preset=str(spec.kernel),
        has_classes=spec.has_classes,
        fit_intercept=spec.fit_intercept,
        alpha=None if isinstance(spec.alpha, str) else spec.alpha / information,
        loss=loss,
        needs_even_warps=not plan.is_whole,
        needs_fast_products=plan.needs_fast_products,
        may_try_plain=plan.may_try_plain,
    )
    seconds = max(plan.learning_share * controls.time_left, 1e-3)
    effort = Effort(controls.dense_engine(), controls.seed, seconds, controls.verbose)
    found = learn(data, variables, request, effort)
    learned = LearnedKernel(found.kernel, found.alpha, data.n_rows, found.mapping, found.link)
    if found.mapping is not None and found.error is not None:
        learned = learned._replace(tol=max(ERROR_SHARE * found.error, MIN_TOL))
    learned, timed_out = choose_objective(learned, data, spec, controls, plan)
    return learned, found.timed_out or timed_out

"""The one way into learning: from a survey of the rows to a kernel and its alpha."""

from __future__ import annotations

import logging
import time
from dataclasses import replace

from krr_dask.data.copies import without_crowds
from krr_dask.data.survey import Survey
from krr_dask.engines.threads import blas_threads
from krr_dask.features.feature_map import FeatureMap
from krr_dask.features.link import Link
from krr_dask.features.variables import Variables
from krr_dask.learning.contest import Contest
from krr_dask.learning.forms import Forms
from krr_dask.learning.request import Effort, Learned, Request
from krr_dask.learning.wide import Plain, PlainKernels, is_wide
from krr_dask.progress import counting_stages

__all__ = ["Effort", "Learned", "Request", "learn"]

logger = logging.getLogger("krr_dask")

PLAIN_SHARE = 0.5  # of the time, at most, if a kernel is also trained
PLAIN_GAIN = 0.95  # of the trained kernel's held-out loss, that a plain one must reach


def learn(data: Survey, variables: Variables | None, request: Request, effort: Effort) -> Learned:
    """`variables` say what the columns are. Sparse rows and the preset "learned" have none."""
    if data.chunks[0].X.is_sparse:  # a metric or a map would make them dense
        plain_kernels = PlainKernels.of(data, request, effort)
        kernel, alpha, loss = plain_kernels.best()
        return Learned(kernel, alpha, error=loss**0.5, timed_out=plain_kernels.timed_out)
    variables = variables or Variables.of_numbers(len(data.X.mean), None)
    are_numbers = len(variables.numbers) == len(data.X.mean)
    if request.may_try_plain and are_numbers and is_wide(data):
        return _plain_or_trained(data, variables, request, effort)
    return _trained(data, variables, request, effort)


def _trained(data: Survey, variables: Variables, request: Request, effort: Effort) -> Learned:
    forms = Forms(replace(data, drawn=without_crowds(data.drawn)), variables, request)
    if not forms.is_learnable:
        return forms.unlearned()
    rivals = forms.rivals()
    label = "Learning the features" if forms.preset.learns_map else "Learning the kernel"
    with counting_stages(label, forms.preset.steps, effort.verbose) as advance, blas_threads(1):
        contest = Contest(forms.preset, forms.row_split, effort, advance)
        winner = contest.finish(contest.best_form(rivals), len(rivals))
        learned = forms.learned(winner, contest.dense_stacks(winner.candidate))
    logger.info("Learned %r, with alpha %.3g.", learned.kernel, learned.alpha)
    return learned._replace(timed_out=contest.trainer.timed_out)


def _plain_or_trained(
    data: Survey, variables: Variables, request: Request, effort: Effort
) -> Learned:
    began = time.monotonic()
    plain_effort = effort._replace(seconds=PLAIN_SHARE * effort.seconds)
    plain_kernels = PlainKernels.of(data, request, plain_effort)
    plain = plain_kernels.best()
    seconds_left = max(effort.seconds - (time.monotonic() - began), 1e-3)
    trained = _trained(data, variables, request, effort._replace(seconds=seconds_left))
    trained = trained._replace(timed_out=trained.timed_out or plain_kernels.timed_out)
    trained_loss = plain_kernels.loss_of(trained)
    logger.info("One scale leaves %.3g of the variance, training %.3g.", plain.loss, trained_loss)
    if plain.loss < PLAIN_GAIN * trained_loss:
        return _in_place_of(trained, plain)
    return trained


def _in_place_of(trained: Learned, plain: Plain) -> Learned:
    """With a map and a link that change nothing, if the preset has them."""
    mapping = trained.mapping and FeatureMap(trained.mapping.variables)
    link = trained.link and Link.plain(trained.link.is_floored)
    return Learned(plain.kernel, plain.alpha, mapping, link, plain.loss**0.5, trained.timed_out)

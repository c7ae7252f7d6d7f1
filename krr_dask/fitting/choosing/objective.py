"""Choosing on held-out rows what a kernel is solved for: the loss, its alpha, and any trend."""

from __future__ import annotations

import logging
import math
import time
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from krr_dask.data.hashing import row_hashes
from krr_dask.data.sample import Sample
from krr_dask.data.survey import Survey
from krr_dask.features.link import Link
from krr_dask.fitting.choosing.learned_kernel import LearnedKernel
from krr_dask.fitting.choosing.loss_trial import LossTrial, Offsets, fold_of
from krr_dask.fitting.controls import Controls
from krr_dask.fitting.plan import Plan
from krr_dask.fitting.spec import AUTO, Spec
from krr_dask.fitting.targets import has_many_zeros, natural_loss
from krr_dask.fitting.trend.steps import Steps
from krr_dask.losses import LOG_LOSS, SQUARED_ERROR, Loss
from krr_dask.model.prediction import Prediction
from krr_dask.uncertainty import probabilities

logger = logging.getLogger("krr_dask")

MIN_TELLING = 20  # asked rows whose target is not the commonest one
TIME_SHARE = 0.1  # of what is left
ALPHA_STEP = 3.0
MAX_ALPHA_STEPS = 8
MAX_STEPS_IN_PARTS = 2  # or a few thousand rows would silence what all of them can show
NO_KERNEL = 1e6  # times alpha, which leaves the trend alone
CLEAR_LEAD = 0.9  # of the trend's loss. A kernel that leaves less has no need of it.
CALIBRATION_COST = 8  # in deviance: twice the slopes that a few thousand rows determine
# Standard errors, by which a change must lower the asked rows' loss:
FOR_ALPHA = 0.5
FOR_A_FORM = 1.0  # a trend beneath the kernel, or the log loss
FOR_A_LINK = 2.0
WORTH_A_LINK = 0.02  # of the squared errors, beyond which those count


class _Tried(NamedTuple):
    """One objective, and what it made of the asked rows."""

    offsets: Offsets
    alpha: float
    has_trend: bool
    fitted: np.ndarray
    deviances: np.ndarray  # weighted, and comparable only under one loss

    @property
    def deviance(self) -> float:
        return float(self.deviances.sum())


def _saves(new: np.ndarray, old: np.ndarray, standard_errors: float) -> bool:
    """Whether the rows' losses have fallen by more than so many of their sum's."""
    savings = old - new
    return bool(savings.sum() > standard_errors * np.linalg.norm(savings - savings.mean()))


@dataclass
class _Choosing:
    """`learned` has the kernel, and the alpha and the link that suit the squared error."""

    trial: LossTrial
    learned: LearnedKernel
    spec: Spec
    deadline: float
    is_whole: bool
    timed_out: bool = False

    def has_time(self) -> bool:
        self.timed_out |= time.monotonic() > self.deadline
        return not self.timed_out

    @cached_property
    def _steps(self) -> Steps | None:
        return self.trial.steps() if self.spec.may_have_trend else None

    def _targets(self, loss: Loss, y: np.ndarray) -> np.ndarray:
        link = self.learned.link
        return link.fitted(y) if link and loss is SQUARED_ERROR else y.astype(np.float64)

    def _constant(self, loss: Loss) -> Offsets:
        y = self._targets(loss, self.trial.known.y)
        return self.trial.constant(loss, y, self.spec.fit_intercept)

    def _with_trend(self, loss: Loss) -> Offsets:
        if self._steps is None:
            return self._constant(loss)
        asked_y = self._targets(loss, self.trial.asked.y)
        return self.trial.with_trend(self._constant(loss), self._steps, asked_y)

    def _judged(self, offsets: Offsets, alpha: float, has_trend: bool, f: np.ndarray) -> _Tried:
        asked = self.trial.asked
        y = self._targets(offsets.loss, asked.y)
        if offsets.loss is SQUARED_ERROR:
            spread = np.abs(offsets.y - offsets.y.mean(axis=0)).mean(axis=0)
            unit = np.where(spread > 0, spread.max() if self.spec.has_classes else spread, 1)
            deviances = SQUARED_ERROR.deviances(y / unit, f / unit)
        else:
            deviances = offsets.loss.deviances(y, f)
        return _Tried(offsets, alpha, has_trend, f, asked.weights * deviances)

    def _tried(self, offsets: Offsets, alpha: float, has_trend: bool) -> _Tried:
        return self._judged(offsets, alpha, has_trend, self.trial.fitted(offsets, alpha))

    def _with_best_alpha(self, start: _Tried) -> _Tried:
        """A walk from there, up or else down. Unless the kernel then gains, it gets no say."""
        if self.spec.alpha != AUTO:
            return start
        best = start
        for factor in (ALPHA_STEP, 1 / ALPHA_STEP):
            for _ in range(MAX_ALPHA_STEPS if self.is_whole else MAX_STEPS_IN_PARTS):
                if not self.has_time():
                    return best
                tried = self._tried(best.offsets, best.alpha * factor, best.has_trend)
                if not _saves(tried.deviances, best.deviances, FOR_ALPHA):
                    break
                best = tried
            if best is not start:
                break
        if not self.is_whole:  # then the trend weighs the kernel, by far more rows
            return best
        offsets = start.offsets
        without = self._judged(offsets, NO_KERNEL * start.alpha, start.has_trend, offsets.at_asked)
        return best if _saves(best.deviances, without.deviances, FOR_ALPHA) else without

    def least_squares(self) -> _Tried:
        """The learned kernel alone or, unless it is clearly better than a trend, on top of one."""
        alpha = self.learned.alpha
        alone = self._tried(self._constant(SQUARED_ERROR), alpha, has_trend=False)
        if not self.has_time():
            return alone
        offsets = self._with_trend(SQUARED_ERROR)
        has_trend = self._steps is not None
        trend = self._judged(offsets, alpha, has_trend, offsets.at_asked)
        if alone.deviance < CLEAR_LEAD * trend.deviance:
            return alone
        both = self._with_best_alpha(self._tried(offsets, alpha, has_trend))
        level = self._judged(alone.offsets, alpha, False, alone.offsets.at_asked)
        has_signal = _saves(alone.deviances, level.deviances, FOR_A_FORM)
        is_enough = has_signal and alone.deviance <= trend.deviance
        is_beaten = _saves(both.deviances, alone.deviances, FOR_A_FORM)
        return alone if is_enough and not is_beaten else both

    def under(self, loss: Loss, alpha: float) -> _Tried:
        """With the search starting at this alpha."""
        first = self._tried(self._with_trend(loss), alpha, has_trend=self._steps is not None)
        return self._with_best_alpha(first)

    def row_losses(self, tried: _Tried) -> np.ndarray:
        """By which two losses are compared: a class's deviance, or a number's squared error."""
        asked = self.trial.asked
        weights = asked.weights / asked.weights.mean()
        loss = tried.offsets.loss
        if loss is LOG_LOSS:
            return np.asarray(weights * loss.deviances(asked.y, tried.fitted))
        if self.spec.has_classes:
            slopes = probabilities.fit_slopes(asked.y, tried.fitted, weights)
            found = probabilities.probabilities(slopes, Prediction(tried.fitted))
            of_truth = found[probabilities.by_class(asked.y) > 0].clip(1e-15)
            return np.asarray(-2 * weights * np.log(of_truth) + CALIBRATION_COST / len(weights))
        link = Link.logarithmic() if loss.has_log_link else self.learned.link
        predicted = tried.fitted
        if link is not None:
            mean = np.average(asked.y, 0, weights)
            predicted = link.adding_up(mean, asked.y, predicted, weights).mean(predicted)
        unit = np.abs(asked.y).max() or 1
        return np.asarray(weights * (((asked.y - predicted) / unit) ** 2).sum(axis=1))

    def best(self, rival: Loss, alpha: float, is_favoured: bool) -> _Tried:
        """The squared error, or its rival."""
        plain = self.least_squares()
        if not self.has_time():
            return plain
        losses = self.row_losses(plain)
        other = self.under(rival, alpha)
        others = self.row_losses(other)
        logger.debug("%s saves %.3g of the loss.", rival.name, 1 - others.sum() / losses.sum())
        if rival is LOG_LOSS:  # which gains more from many rows than a trial can show
            wins = _saves(others, losses, FOR_A_FORM if self.is_whole else -FOR_A_FORM)
        elif is_favoured:  # squared errors say little of rare events, so they only have a veto
            wins = not _saves(losses, (1 - WORTH_A_LINK) * others, FOR_A_LINK)
        else:
            wins = _saves(others, (1 - WORTH_A_LINK) * losses, FOR_A_LINK)
        return other if wins else plain


def choose_objective(
    learned: LearnedKernel, data: Survey, spec: Spec, controls: Controls, plan: Plan
) -> tuple[LearnedKernel, bool]:
    """From a kernel with the squared error's alpha. Also gives whether time cut it short."""
    given = spec.given_loss
    loss = given or natural_loss(data, spec.has_classes)
    alpha = learned.alpha * loss.usual_information(data.y.mean)
    if spec.alpha != AUTO:
        alpha = float(spec.alpha)
    untried = learned if given is None else _for_loss(learned, given, alpha, has_trend=False)
    # A model in parts has a trend in any case.
    has_choice = spec.may_have_trend and plan.is_whole
    if loss is not SQUARED_ERROR:
        has_choice = spec.alpha == AUTO
    fold = fold_of(data) if has_choice else None
    if fold is None or min(map(_n_telling, fold)) < MIN_TELLING:
        return untried, False

    deadline = time.monotonic() + TIME_SHARE * controls.time_left
    engine = controls.dense_engine()
    trial = LossTrial.of(fold, learned.kernel, learned.mapping, engine, controls.seed)
    choosing = _Choosing(trial, learned, spec, deadline, plan.is_whole)
    if loss is SQUARED_ERROR:
        best = choosing.least_squares()
    elif given is None:
        best = choosing.best(loss, alpha, has_many_zeros(data))
    else:
        best = choosing.under(loss, alpha)
    logger.info("Held-out rows chose %s, with alpha %.3g.", best.offsets.loss.name, best.alpha)
    return _for_loss(learned, best.offsets.loss, best.alpha, best.has_trend), choosing.timed_out


def _n_telling(rows: Sample) -> int:
    _, counts = np.unique(row_hashes(rows.y), return_counts=True)
    return len(rows) - int(counts.max())


def _for_loss(learned: LearnedKernel, loss: Loss, alpha: float, has_trend: bool) -> LearnedKernel:
    learned = learned._replace(loss=loss, alpha=alpha, has_trend=has_trend)
    if loss is SQUARED_ERROR:
        return learned
    return learned._replace(link=None, tol=math.inf)

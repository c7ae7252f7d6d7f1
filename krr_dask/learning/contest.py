"""Rivals are trained side by side, and the one with the lower left-out loss goes on."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from krr_dask.data.row_split import RowSplit
from krr_dask.kernels import SHAPES
from krr_dask.learning.bins import Bins, NoBins
from krr_dask.learning.blocks import BlockSampler, Stack, loss_at_all_levels
from krr_dask.learning.candidate import Candidate
from krr_dask.learning.presets import Preset
from krr_dask.learning.request import Effort
from krr_dask.learning.targets import Target
from krr_dask.learning.trainer import Trainer

JUDGING_BLOCKS = 16
# As shares of the steps:
FORM_END = 0.45  # when the form is settled on
SHAPE_END = 0.5  # the same for the first term's shape
SHAPE_SPAN = 0.2  # that the shapes get after the forms
PRUNING_START = 0.65  # when a copy goes on without a faint term

SMOOTH_NOISE = 0.02  # of the variance. Under more noise, no other shape could show.
FAINT_TERM = 0.01  # of the summed amplitudes
TERM_GAIN = 0.95  # of the loss, that such a term must reach
WARP_GAIN = 0.9  # of the loss. A warp's kinks harm a smooth function more than a block can show.


class Rival(NamedTuple):
    """A candidate, with the bins and the form of the targets that it is trained on."""

    candidate: Candidate
    bins: Bins | NoBins
    target: Target

    def in_shape(self, name: str, learns_warps: bool = True) -> Rival:
        candidate = self.candidate.fork(self.candidate.parameters.in_shape(name))
        candidate.learns_warps = learns_warps
        return self._replace(candidate=candidate)

    def left_out(self, stacks: Sequence[Stack]) -> tuple[np.ndarray, np.ndarray]:
        """The rows that the stacks predict, and the errors there."""
        rows = np.concatenate([stack.predicted_rows for stack in stacks])
        return rows, self.candidate.left_out_errors(stacks)

    def row_losses(self, stacks: Sequence[Stack]) -> np.ndarray:
        return self.target.losses(*self.left_out(stacks))


class RivalForm(NamedTuple):
    """One form of kernel, with a rival for each form of the targets."""

    rivals: list[Rival]
    handicap: float = 1.0  # a factor on its loss


class Contest:
    """It settles on the form of the targets, then on that of the kernel, and then on its shape."""

    def __init__(
        self,
        preset: Preset,
        row_split: RowSplit | None,
        effort: Effort,
        advance: Callable[[int], object],
    ) -> None:
        self._row_split = row_split
        self._rng = np.random.default_rng(effort.seed)
        self.trainer = Trainer(preset, self._draw, effort.seconds, advance)

    def best_form(self, forms: Sequence[RivalForm]) -> Rival:
        opening = self.trainer.preset.opening_share
        self._train([rival for form in forms for rival in form.rivals], opening)
        leaders = [self._best(form.rivals, opening) for form in forms]
        if len(leaders) == 1:
            return leaders[0]
        self._train(leaders, FORM_END)
        losses = np.multiply([form.handicap for form in forms], self._losses(leaders))
        return leaders[int(losses.argmin())]

    def finish(self, leader: Rival, n_forms: int) -> Rival:
        """Train it to the end. Under little noise, other shapes are tried in its place."""
        if leader.candidate.parameters.noise >= SMOOTH_NOISE:
            return self._trained_to_the_end(leader)
        shape_end = SHAPE_END if n_forms == 1 else FORM_END + SHAPE_SPAN
        shapes = [name for name, shape in SHAPES.items() if shape.is_rival]
        rivals = [leader, *map(leader.in_shape, shapes)]
        if leader.bins.are_straight:
            return self._trained_to_the_end(self._best(rivals, shape_end))

        unwarped_rivals = [leader.in_shape(name, learns_warps=False) for name in shapes]
        self._train(rivals + unwarped_rivals, shape_end)
        warped = self._best(rivals, shape_end)
        unwarped = self._best(unwarped_rivals, shape_end)
        for until in (shape_end, 1.0):  # warps may only settle as the steps shrink
            self._train([warped, unwarped], until)
            warped_loss, unwarped_loss = self._losses([warped, unwarped])
            if warped_loss < WARP_GAIN * unwarped_loss:
                return self._trained_to_the_end(warped)
        return unwarped

    def dense_stacks(self, candidate: Candidate) -> list[Stack]:
        """To judge it on, at the data's own density."""
        return self._draw(candidate, JUDGING_BLOCKS, candidate.preset._replace(coordinates=()))

    def _trained_to_the_end(self, rival: Rival) -> Rival:
        """A faint term often only stands in for noise, so the preset may try a copy without it."""
        if not self.trainer.preset.prunes_faint_term:
            return self._best([rival], 1.0)
        self._train([rival], PRUNING_START)
        amplitudes = rival.candidate.parameters.amplitudes
        if amplitudes.min() >= FAINT_TERM * amplitudes.sum():
            return self._best([rival], 1.0)
        pruned = rival._replace(candidate=rival.candidate.without_term(int(amplitudes.argmin())))
        self._train([rival, pruned], 1.0)
        full_loss, pruned_loss = self._losses([rival, pruned])
        return rival if full_loss < TERM_GAIN * pruned_loss else pruned

    def _draw(self, candidate: Candidate, count: int, preset: Preset | None = None) -> list[Stack]:
        preset = preset or candidate.preset
        if candidate.pool.n_rows <= preset.block_size:
            count = 1
        sampler = BlockSampler(candidate.pool, preset, self._row_split, self._rng)
        return sampler.draw(candidate.parameters, count)

    def _train(self, rivals: Sequence[Rival], until: float) -> None:
        self.trainer.train([rival.candidate for rival in rivals], until)

    def _losses(self, rivals: Sequence[Rival]) -> list[float]:
        """On blocks of the first rival's. A field needs more, for its several densities."""
        first = rivals[0].candidate
        stacks = self._draw(first, 3 * JUDGING_BLOCKS if first.preset.is_field else JUDGING_BLOCKS)
        by_level: dict[int, list[Stack]] = {}
        for stack in stacks:
            by_level.setdefault(stack.level, []).append(stack)

        def loss(rival: Rival) -> float:
            losses = {level: rival.row_losses(some).sum() for level, some in by_level.items()}
            return loss_at_all_levels(losses)

        return [loss(rival) for rival in rivals]

    def _best(self, rivals: Sequence[Rival], until: float) -> Rival:
        self._train(rivals, until)
        if len(rivals) == 1:
            return rivals[0]
        return rivals[int(np.argmin(self._losses(rivals)))]

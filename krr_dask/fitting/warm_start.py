"""What a fit takes over from an earlier one, of the same rows or of fewer."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from krr_dask.data.matching import ABSENT, places_among
from krr_dask.fitting.choosing.choice import Choice
from krr_dask.fitting.problem import Problem
from krr_dask.model.model import Model
from krr_dask.model.submodel import Submodel

MIN_FOUND = 0.99  # of an earlier fit's rows


class WarmStart(NamedTuple):
    """With its defaults, it is a cold one."""

    submodel: Submodel | None = None  # None too if each target had its own
    choice: Choice | None = None
    n_fewer_rows: int = 0  # the earlier fit's rows, if there are now more
    targets: tuple[WarmStart, ...] = ()  # if each had its own kernel

    @classmethod
    def of(cls, model: Model, choice: Choice | None, n_rows: int, n_targets: int) -> WarmStart:
        if model.n_rows > n_rows or model.n_targets != n_targets:
            raise ValueError(
                f"warm_start needs the rows and targets of the last fit, "
                f"{model.n_rows, model.n_targets}, or more rows; got {n_rows, n_targets}. Set "
                "warm_start=False to start afresh."
            )
        n_fewer_rows = model.n_rows if model.n_rows < n_rows else 0
        if len(model.submodels) == 1:
            return cls(model.submodels[0], choice, n_fewer_rows)
        assert choice is not None
        pairs = zip(model.submodels, choice.notes["targets"], strict=True)
        targets = (cls(submodel, Choice(**stored), n_fewer_rows) for submodel, stored in pairs)
        return cls(None, choice, n_fewer_rows, tuple(targets))

    def of_target(self, number: int) -> WarmStart:
        return self.targets[number] if self.targets else WarmStart()

    @property
    def is_whole_solution(self) -> bool:
        """Of these very rows, which makes it worth continuing under any budget."""
        return not (self.submodel is None or self.submodel.is_subset or self.n_fewer_rows)

    def for_problem(self, problem: Problem, *, is_chosen: bool) -> WarmStart:
        """Where another kernel or loss has been chosen, the earlier coefficients are no start."""
        if self.submodel is None:
            return self
        has_other_kernel = is_chosen and self.submodel.expansion.kernel != problem.kernel
        if has_other_kernel or self.submodel.loss is not problem.loss:
            return self._replace(submodel=None)
        return self

    def coefficients(self, problem: Problem) -> np.ndarray | None:
        """For a solve of all the rows to start from, if they are a start."""
        if self.submodel is None:
            return None
        expansion = self.submodel.expansion
        if not self.n_fewer_rows:
            return expansion.coefficients()
        if self.submodel.is_subset:
            return None
        places = places_among([c.X for c in expansion.chunks], [c.X for c in problem.chunks])
        is_found = places != ABSENT
        if is_found.mean() < MIN_FOUND:  # those of a few rows would not cancel
            return None
        start = np.zeros((problem.system.n_rows, expansion.n_targets))
        start[places[is_found]] = expansion.coefficients()[is_found]
        return start

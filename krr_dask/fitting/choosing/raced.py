"""For sparse rows, choosing among the kernels that have one scale for all columns."""

from dataclasses import replace

from krr_dask.data.copies import MIN_DISTINCT
from krr_dask.data.hashing import row_hashes
from krr_dask.data.survey import Survey
from krr_dask.fitting.choosing.base import Chosen, KernelChooser, Occasion
from krr_dask.fitting.choosing.carrying import carried
from krr_dask.fitting.choosing.choice import Notes
from krr_dask.fitting.choosing.learned import (
    build_learned_problem,
    effort_for,
    learning_identity,
    request_for,
)
from krr_dask.fitting.problem import build_problem
from krr_dask.kernels.kernel import to_plain
from krr_dask.learning.learner import learn


class RacedKernel(KernelChooser):
    """`kernel="auto"` or "learned". A map of the columns would be dense."""

    def choose(self, data: Survey, occasion: Occasion) -> Chosen:
        spec = self.spec
        if not data.n_held_out or len(set(row_hashes(data.drawn.X))) < MIN_DISTINCT:
            return Chosen(build_problem(data, replace(spec, kernel="rbf")), data)

        def race() -> tuple[Notes, bool]:
            if kept := carried(data, spec, occasion):
                return kept, False
            kernel, alpha, *_ = learn(data, None, request_for(spec, occasion), effort_for(occasion))
            return {"kernel": to_plain(kernel), "alpha": alpha, "rows": data.n_rows}, False

        identity = learning_identity(data, spec)
        choice = occasion.choose_once(race, identity)
        return Chosen(build_learned_problem(data, spec, choice, identity), data, choice)

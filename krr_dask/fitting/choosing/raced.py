"""For sparse rows, choosing among the kernels that have one scale for all columns."""

from dataclasses import replace

from krr_dask.fitting.choosing.base import Chosen, KernelChooser, Occasion
from krr_dask.fitting.choosing.carrying import carried
from krr_dask.fitting.choosing.choice import Notes
from krr_dask.fitting.choosing.learned import learning_identity, pose_learned
from krr_dask.fitting.problem import pose
from krr_dask.kernels.kernel import to_plain
from krr_dask.learning.wide import KNOWN_ROWS, MOST_ROWS, Race
from krr_dask.rows.copies import MIN_DISTINCT
from krr_dask.rows.hashing import row_hashes
from krr_dask.rows.sample import LEAST_HELD_OUT
from krr_dask.rows.survey import Survey

FOLDS = 5
LEAST_RIDGE = 1e-8  # for each of more than `MOST_ROWS` rows, or the solve would be slow


class RacedKernel(KernelChooser):
    """`kernel="auto"` or "learned". A map of the columns would be dense."""

    def choose(self, data: Survey, occasion: Occasion) -> Chosen:
        spec, count = self.spec, min(data.n_held_out, LEAST_HELD_OUT)
        known, asked = data.drawn[data.n_held_out :], data.drawn[:count]
        if data.novelty and (folds := data.novelty.folds(data.drawn, FOLDS, LEAST_HELD_OUT)):
            known, asked = folds[0]
        if not len(asked) or len(set(row_hashes(data.drawn.X))) < MIN_DISTINCT:
            return Chosen(pose(data, replace(spec, kernel="rbf")), data)

        def race() -> tuple[Notes, bool]:
            if kept := carried(data, spec, occasion):
                return kept, False
            engine, given = occasion.controls.dense_engine(), spec.alpha
            kernel, alpha, _ = Race(
                engine, known[:KNOWN_ROWS], asked, data, spec.fit_intercept
            ).winner(None if isinstance(given, str) else float(given))
            if isinstance(given, str) and data.n_rows > MOST_ROWS:
                prepared = pose(data, replace(spec, kernel=kernel)).system.kernel
                diagonal = prepared.total * prepared.diagonal_at(known.X).mean()
                alpha = max(alpha, float(LEAST_RIDGE * data.X.weight * diagonal))
            return {"kernel": to_plain(kernel), "alpha": alpha, "rows": data.n_rows}, False

        identity = learning_identity(data, spec)
        choice = occasion.choose_once(race, identity)
        return Chosen(pose_learned(data, spec, choice, identity), data, choice)

"""Choosing a named kernel's bandwidth and alpha by a search."""

from dataclasses import replace

from krr_dask.data.survey import Survey
from krr_dask.fitting.choosing.base import Chosen, KernelChooser, Occasion
from krr_dask.fitting.choosing.choice import Notes
from krr_dask.fitting.choosing.halving import Halving, narrowing, winner
from krr_dask.fitting.controls import Controls
from krr_dask.fitting.problem import build_problem


class SearchedKernel(KernelChooser):
    """What `KRRCV` and `tune` do."""

    def needs_pool(self, controls: Controls) -> bool:
        """Under a limit, there is no time to read the data for each trial."""
        return controls.max_time is not None

    def choose(self, data: Survey, occasion: Occasion) -> Chosen:
        spec, search = self.spec, self.spec.search
        assert search is not None

        def search_anew() -> tuple[Notes, bool]:
            halving = Halving(spec, search, data, occasion.controls, occasion.seed)
            return halving.run(), halving.timed_out

        identity = build_problem(data, replace(spec, bandwidth=1.0, alpha=1.0)).identity
        for name, grid in (("bandwidth", search.bandwidths), ("alpha", search.alphas)):
            identity["parameters"][name] = {"tuned over": grid or "auto"}
        choice = occasion.choose_once(search_anew, identity)
        bandwidth, alpha = winner(choice.notes)
        if search.bandwidths is None:
            bandwidth *= narrowing(choice.notes, data.n_rows)
        problem = build_problem(data, replace(spec, bandwidth=bandwidth, alpha=alpha))
        return Chosen(replace(problem, identity=identity), data, choice, trials=choice.notes)

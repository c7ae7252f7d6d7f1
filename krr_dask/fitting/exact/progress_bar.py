"""The progress of a solve: a bar, or lines in the log where no bar is shown."""

import math

from tqdm import tqdm

from krr_dask.progress import ProgressLog, is_shown, make_bar
from krr_dask.solver.state import Progress

LAYOUT = "{percentage:3.0f}%|{bar}| {desc} [{elapsed}, {remaining} left]"


class ProgressBar:
    """Fills towards whichever comes first: `tol` at a linear rate, or the end of a budget."""

    def __init__(
        self, verbose: bool | int | str, tol: float, max_passes: float, max_time: float | None
    ) -> None:
        self._tol = max(tol, 1e-16)
        self._max_passes = max_passes
        self._max_time = max_time
        self._is_shown = is_shown(verbose)
        self._bar: tqdm | None = None  # made late, so that it stands below what the set-up says
        self._log = ProgressLog("Fitting") if verbose and not self._is_shown else None

    def update(self, progress: Progress, elapsed: float) -> None:
        text = f"{progress.passes:.3g} passes, residual {progress.residual:.1e}"
        if self._log is not None:
            self._log.update(text)
        if not self._is_shown:
            return
        if self._bar is None:
            self._bar = make_bar(total=1.0, bar_format=LAYOUT, smoothing=0)
        shares = [progress.passes / self._max_passes, elapsed / (self._max_time or math.inf)]
        if self._tol < 1:
            shares.append(math.log(max(progress.residual, 1e-300)) / math.log(self._tol))
        self._bar.set_description_str(text, refresh=False)
        self._bar.miniters = 0
        self._bar.update(max(0.0, min(max(shares), 1.0) - self._bar.n))

    def close(self) -> None:
        if self._log is not None:
            self._log.write()
        if self._bar is not None:
            self._bar.close()

"""Choosing bandwidth and alpha by successive halving on growing subsamples."""

import logging
import math
import time
from dataclasses import dataclass, replace

import numpy as np

from krr_dask.cluster.client import map_tasks
from krr_dask.data.chunks import Chunk, Piece, to_numpy
from krr_dask.data.survey import Survey
from krr_dask.fitting.choosing.subsample import subsample
from krr_dask.fitting.controls import Controls
from krr_dask.fitting.exact.training import train
from krr_dask.fitting.problem import build_problem, median_bandwidth
from krr_dask.fitting.spec import SearchGrids, Spec
from krr_dask.kernels.kernel import is_stationary
from krr_dask.model.predicting import predict
from krr_dask.model.scoring import r_squared
from krr_dask.model.submodel import Submodel
from krr_dask.parts.base import Query
from krr_dask.progress import is_shown, make_bar
from krr_dask.solver.options import ASkotch

logger = logging.getLogger("krr_dask")

GROWTH = 3
MAX_ROUND_ROWS = 2**18
MAX_HELD_OUT = 10_000
TIME_SHARE = 1 / 3  # of max_time
MAX_NARROWING = 0.5  # a trend is trusted no further than this
NARROWER = math.sqrt(0.5)
ALPHA_STEP = 4.0

Trials = dict[str, list[float]]  # columns, as in scikit-learn's `cv_results_`
Candidates = dict[float, list[float]]  # the alphas to try with each bandwidth


def _round_sizes(n_rows: int, n_training: int, first: int) -> list[int]:
    """From the `first` up to a third of the rows."""
    sizes = []
    size = min(n_rows // GROWTH, n_training, MAX_ROUND_ROWS)
    while size >= 2 * first:
        sizes.append(size)
        size //= GROWTH
    return [min(first, n_training), *reversed(sizes)]


def _read(pieces: list[Piece]) -> np.ndarray:
    parts = map_tasks(Piece.read, pieces, "held-out", here=pieces[0].is_held)
    return np.concatenate([to_numpy(part) for part in parts])


@dataclass
class Halving:
    """A search over the user's bandwidths and alphas or, where they are None, our own."""

    spec: Spec
    search: SearchGrids
    data: Survey
    controls: Controls
    is_tight: bool  # whether max_time may well be reached
    timed_out: bool = False

    def run(self) -> Trials:
        started = time.monotonic()
        budget = TIME_SHARE * self.controls.time_left
        if self.data.n_rows < 3:
            raise ValueError(f"A search needs at least 3 rows; got n_samples={self.data.n_rows}.")
        source, n_held, held = self._split()
        n = source[-1].X.stop
        weights = [chunk.weight for chunk in held if chunk.weight]
        self._X = _read([c.X for c in held])
        self._y = _read([c.y for c in held])
        self._weights = _read(weights) if weights else None
        candidates = self._first_candidates()
        rows = []
        first = self.controls.thresholds.first_round_rows
        for number, size in enumerate(_round_sizes(self.data.n_rows, n - n_held, first)):
            if number and (time.monotonic() - started) * GROWTH**2 / 2 > budget:
                self.timed_out = True
                break
            chunks = subsample(source, n_held, n_held + size, self.controls.seed)
            label = f"Trials on {size:,} rows"
            hidden = not is_shown(self.controls.verbose)
            scores: dict[float, dict[float, float]] = {}
            for bandwidth in make_bar(
                iterable=candidates, desc=label, disable=hidden, unit="bandwidth"
            ):
                if (left := started + budget - time.monotonic()) <= 0 and scores:
                    break
                alphas = candidates[bandwidth]
                found = self._trial(chunks, bandwidth, alphas, left)
                scores[bandwidth] = dict(zip(alphas, found, strict=True))
            if time.monotonic() - started > budget:  # its trials were cut short
                self.timed_out = True
                if number:
                    break
            rows += [
                (number, chunks[-1].X.stop, bandwidth, alpha, score)
                for bandwidth, by_alpha in scores.items()
                for alpha, score in by_alpha.items()
            ]
            candidates = self._survivors(scores)
            logger.info("%s favour bandwidth %.3g.", label, next(iter(candidates)))
        names = "iter", "n_resources", "param_bandwidth", "param_alpha", "mean_test_score"
        return dict(zip(names, map(list, zip(*rows, strict=True)), strict=True))

    def _split(self) -> tuple[list[Chunk], int, list[Chunk]]:
        """The rows to draw from, how many of their first are held out, and the held-out rows."""
        data = self.data
        share = self.search.held_out_share
        source = data.chunks
        is_weighted = bool(data.chunks[0].weight)
        count = max(2, round(1 / share))
        if data.row_split and (
            folds := data.row_split.folds(data.drawn, count, MAX_HELD_OUT, share)
        ):
            known, asked = folds[0]
            return [known.as_chunk(is_weighted)], 0, [asked.as_chunk(is_weighted)]
        if self.is_tight and len(data.drawn) >= 3:  # no time for a read in each trial
            source = [data.drawn.as_chunk(is_weighted)]
        n = source[-1].X.stop
        n_held = min(max(2, round(share * n)), n - 1, MAX_HELD_OUT)
        return source, n_held, subsample(source, 0, n_held, self.controls.seed)

    def _first_candidates(self) -> Candidates:
        median = median_bandwidth(self.data, self.spec)
        bandwidths = self._given_bandwidths or [median * 2.0**k for k in range(2, -5, -1)]
        exponents = range(1, math.floor(math.log10(self._least_alpha / self._weight)) - 1, -1)
        alphas = self.search.alphas or [
            max(self._weight * 10.0**k, self._least_alpha) for k in exponents
        ]
        return dict.fromkeys(bandwidths, alphas)

    @property
    def _given_bandwidths(self) -> list[float] | None:
        """The "tanimoto" kernel ignores a bandwidth, and for "linear" it only rescales alpha."""
        is_idle = isinstance(self.spec.kernel, str) and not is_stationary(self.spec.kernel)
        return self.search.bandwidths or ([1.0] if is_idle else None)

    @property
    def _weight(self) -> float:
        return self.data.X.weight / self.data.n_used

    @property
    def _least_alpha(self) -> float:
        """Below this, the final fit would be slow to converge."""
        return self._weight * min(1e-8 * self.data.n_rows, 1e-3)

    def _survivors(self, scores: dict[float, dict[float, float]]) -> Candidates:
        """The better half of the bandwidths, best first, each with alphas around its best."""
        ranked = sorted(scores, key=lambda bandwidth: -max(scores[bandwidth].values()))
        kept: Candidates = {}
        for bandwidth in ranked[: max(2, len(ranked) // 2)]:
            best = max(scores[bandwidth], key=scores[bandwidth].__getitem__)
            if self.search.alphas:
                at = self.search.alphas.index(best)
                kept[bandwidth] = self.search.alphas[max(at - 1, 0) : at + 2]
            else:
                near = {best * ALPHA_STEP, best, max(best / ALPHA_STEP, self._least_alpha)}
                kept[bandwidth] = sorted(near, reverse=True)
        if not self._given_bandwidths:  # more rows resolve finer detail, so look narrower as well
            narrower = NARROWER * min(ranked[:2])
            if not np.isclose(narrower, list(kept)).any():
                kept[narrower] = kept[min(ranked[:2])]
        return kept

    def _trial(
        self, chunks: list[Chunk], bandwidth: float, alphas: list[float], seconds: float
    ) -> list[float]:
        """The held-out R² of each alpha. They are columns of one solve, and share its products."""
        data = replace(self.data, chunks=chunks)
        problem = build_problem(data, replace(self.spec, bandwidth=bandwidth, alpha=0)).with_alphas(
            alphas
        )
        rules = self.controls.thresholds
        engine = self.controls.engine
        tol = max(self.controls.tol, rules.trial_tol)
        limit = None if seconds == math.inf else max(seconds, 1e-3)
        solver = ASkotch(rank="full" if self.is_tight else "auto")
        controls = Controls(
            solver, tol, rules.trial_passes, limit, engine=engine, seed=self.controls.seed
        )
        coefficients = train(problem, controls).coefficients
        model = Submodel([problem.expansion(coefficients)], problem.scaling.intercept)
        predicted = predict(model, self._X, Query(engine)).mean
        parts = np.split(predicted, len(alphas), axis=1)
        return [r_squared(self._y, part, self._weights) for part in parts]


def _peak(results: Trials, number: float) -> float:
    """The log of a round's best bandwidth, from a parabola through it and its two nearest."""
    scores: dict[float, float] = {}
    columns = (results[name] for name in ("iter", "param_bandwidth", "mean_test_score"))
    for at, bandwidth, score in zip(*columns, strict=True):
        if at == number:
            scores[math.log(bandwidth)] = max(score, scores.get(math.log(bandwidth), -math.inf))
    places = sorted(scores)
    best = max(places, key=scores.__getitem__)
    first = max(0, min(places.index(best) - 1, len(places) - 3))
    near = places[first : first + 3]
    if len(near) < 3:
        return best
    curvature, slope, _ = np.polyfit(near, [scores[place] for place in near], 2)
    return float(np.clip(-slope / (2 * curvature), near[0], near[-1])) if curvature < 0 else best


def narrowing(results: Trials, n_rows: int) -> float:
    """The factor by which all the rows should narrow the last round's bandwidth.

    It continues the last rounds' trend, if the best bandwidth fell in each of three or more.
    """
    sizes = sorted(set(results["n_resources"]))
    falls = np.diff([_peak(results, number) for number in sorted(set(results["iter"]))])
    if len(falls) < 2 or (falls >= 0).any():
        return 1.0
    rounds_left = math.log(n_rows / sizes[-1]) / math.log(sizes[-1] / sizes[-2])
    return max(math.exp(falls[-1] * rounds_left), MAX_NARROWING)


def winner(results: Trials) -> tuple[float, float]:
    """The bandwidth and alpha that scored best in the last round."""
    order = list(zip(results["iter"], results["mean_test_score"], strict=True))
    best = order.index(max(order))
    return results["param_bandwidth"][best], results["param_alpha"][best]

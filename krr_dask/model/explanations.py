"""Each column's part in a prediction: its Shapley value, from a few orders of the columns.

A walk starts at a training row, and takes over the query's columns one at a time. Each column is
credited with the change that it makes, so the parts add up. All queries take the same walks, so a
row's parts don't depend on its batch, and an additive model's are exact.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from krr_dask.data.chunks import Piece
from krr_dask.kernels.kernel import terms_of
from krr_dask.model.submodel import Submodel
from krr_dask.parts.base import Query
from krr_dask.parts.neighbours.lookup import take
from krr_dask.sparse_rows import dense

MAX_COLUMNS = 4_096
MIN_WALKS = 4
MAX_WALKS = 32
ROW_WORK = 8e7  # for one explained row: kernel entries, times their dimensions and 12
CORRECTION_WORK = 6e5  # the same for a correction's prediction
REFERENCE_ROWS = 1_024  # at most, over which each part is centred
REFERENCE_STEPS = 2**12  # those rows times the columns
STEP_ENTRIES = 2**22  # of the rows that are predicted at once
FLOAT32_ERROR = 1e-3  # of the predictions' spread, up to which the steps between take float32


def _players(model: Submodel, owners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each of the kernel's features, the player that moves it; and each player's columns.

    A player is a column, or the two of a place, which then share its part.
    """
    mapping = model.mapping
    leaders = np.arange(owners.max() + 1)
    for place in mapping.variables.places if mapping else ():
        leaders[owners[place.features]] = owners[place.features[0]]
    used, players = np.unique(
        leaders[owners if mapping is None else owners[mapping.sources]], return_inverse=True
    )
    return players, (leaders == used[:, None]) / np.bincount(leaders)[used, None]


def _random_rows(model: Submodel) -> list[Piece]:
    """Training rows to centre the parts on. A small budget leaves too few landmarks for that."""
    calibration = model.calibration
    if calibration is not None and calibration.has_landmarks:
        return list(calibration.held_out_X)
    return [chunk.X for chunk in model.kept_chunks]


def _typical(rows: np.ndarray, count: int) -> np.ndarray:
    """Some of the rows, chosen in turn to keep each feature's ranks as even as they can be."""
    from scipy.stats import rankdata

    ranks = 2 * rankdata(rows, axis=0) / (len(rows) + 1) - 1
    marks = np.c_[ranks, ranks**2]
    marks -= marks.mean(axis=0)
    chosen = []
    total = np.zeros(marks.shape[1])
    sizes = (marks**2).sum(axis=1)
    for _ in range(min(count, len(rows))):
        chosen.append(int((2 * marks @ total + sizes).argmin()))
        total = total + marks[chosen[-1]]
        sizes[chosen[-1]] = np.inf
    return rows[chosen]


@dataclass(frozen=True, eq=False)
class Explainer:
    """For one model. Rows are as its kernel takes them."""

    model: Submodel
    query: Query
    players: np.ndarray
    shares: np.ndarray  # (players, columns)
    starts: np.ndarray  # (walks, features)
    turns: np.ndarray  # (walks, players): when each moves
    offsets: np.ndarray | float = 0.0  # (players, targets): the parts' means in the training rows

    @classmethod
    def of(cls, model: Submodel, owners: np.ndarray, engine: str) -> Explainer:
        """`owners` gives the column of each encoded feature."""
        expansion = model.expansion
        rng = np.random.default_rng(0)
        players, shares = _players(model, owners)
        pieces = _random_rows(model)
        n = pieces[-1].stop
        count = int(np.clip(REFERENCE_STEPS // len(shares), MAX_WALKS, REFERENCE_ROWS))
        numbers = np.sort(rng.choice(n, min(n, 2 * count), replace=False))
        rows = dense(take(pieces, numbers)).astype(np.float64)
        rows = _typical(rows, count) if len(rows) > count else rows
        width = sum(12 + np.count_nonzero(term.rates) for term in terms_of(expansion.kernel))
        beside = CORRECTION_WORK if len(model.parts) > 1 else 0
        work = len(shares) * (model.query_entries * width + beside)
        starts = _typical(rows, 2 * int(np.clip(ROW_WORK / work, MIN_WALKS, MAX_WALKS) // 2))
        # Each order is also taken backwards, which halves any pair's joint effect between them.
        turns = np.array([rng.permutation(len(shares)) for _ in starts])
        turns[1::2] = len(shares) - 1 - turns[: len(turns) // 2 * 2 : 2]
        found = cls(model.unmapped(), Query(engine, keeps=True), players, shares, starts, turns)
        single = replace(found, query=Query(engine, "float32", keeps=True))
        exact, rough = (
            each._predict(rows[: 8 * MAX_WALKS], each.query) for each in (found, single)
        )
        if (np.abs(rough - exact).max(axis=0) <= FLOAT32_ERROR * exact.std(axis=0)).all():
            found = single
        # Each reference row takes one walk. Its start's own level is a matter of chance.
        walks = range(len(starts))
        means = [found._walk(rows[k :: len(starts)], k).mean(axis=0) for k in walks]
        return replace(found, offsets=np.mean(means, axis=0))

    def _predict(self, rows: np.ndarray, query: Query) -> np.ndarray:
        fitted = sum(part.at(rows, query) for part in self.model.parts) + self.model.intercept
        return np.asarray(self.model.expected_targets(fitted))

    def _walk(self, rows: np.ndarray, walk: int, ends: np.ndarray | None = None) -> np.ndarray:
        """(rows, players, targets). `ends` are the rows' own predictions."""
        start = self.starts[walk]
        turns = self.turns[walk]
        exact = replace(self.query, precision="float64")
        ends = self._predict(rows, exact) if ends is None else ends
        feature_turns = turns[self.players]
        moves = np.zeros((len(rows), len(turns)), bool)
        differing, features = np.nonzero(rows != start)
        moves[differing, feature_turns[features]] = True
        # Only a move changes the value, and each row's last one leads to its own prediction.
        done = moves.cumsum(axis=1)
        asked, at = np.nonzero(moves & (done < done[:, -1:]))
        values = np.empty((len(rows), len(turns) + 1, ends.shape[1]))
        values[:] = ends[:, None]
        values[:, 0] = self._predict(start[None], exact)
        step = max(1, STEP_ENTRIES // rows.shape[1])
        for run in (slice(i, i + step) for i in range(0, len(asked), step)):
            between = np.where(feature_turns <= at[run, None], rows[asked[run]], start)
            values[asked[run], done[asked[run], at[run]]] = self._predict(between, self.query)
        after = np.take_along_axis(values, done[:, :, None], axis=1)
        return np.diff(after, axis=1, prepend=values[:, :1])[:, turns]

    @property
    def constant(self) -> np.ndarray:
        """For each target: the prediction less the parts, which is about its training mean."""
        at_starts = self._predict(self.starts, replace(self.query, precision="float64"))
        return np.asarray(at_starts.mean(axis=0) + np.sum(self.offsets, axis=0))

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        """With shape (rows, targets, columns)."""
        found = np.empty((len(rows), self.model.n_targets, self.shares.shape[1]))
        step = max(1, STEP_ENTRIES // (len(self.shares) * self.model.n_targets))
        for first in range(0, len(rows), step):
            batch = rows[first : first + step]
            ends = self._predict(batch, replace(self.query, precision="float64"))
            total = sum(self._walk(batch, k, ends) for k in range(len(self.starts)))
            parts = total / len(self.starts) - self.offsets
            found[first : first + step] = np.swapaxes(parts, 1, 2) @ self.shares
        return found

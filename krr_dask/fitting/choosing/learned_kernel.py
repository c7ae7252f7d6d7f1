"""What learning chose, as a fit keeps it for a checkpoint or a warm start."""

from __future__ import annotations

import math
from typing import NamedTuple

from krr_dask.features.feature_map import FeatureMap
from krr_dask.features.link import Link
from krr_dask.fitting.choosing.choice import Notes
from krr_dask.kernels.kernel import Kernel, from_plain, to_plain
from krr_dask.losses import LOSSES, SQUARED_ERROR, Loss


class LearnedKernel(NamedTuple):
    """A kernel of the mapped rows or, with no `mapping`, of the rows as they are."""

    kernel: Kernel
    alpha: float
    n_rows: int | None  # that it was learned on, if that is known
    mapping: FeatureMap | None = None
    link: Link | None = None
    tol: float = math.inf  # the residual that adds nothing to its errors
    loss: Loss = SQUARED_ERROR  # that alpha is for
    has_trend: bool = False  # whether alpha is for what a trend leaves

    @property
    def target_link(self) -> Link | None:
        """That the targets go through before they are fitted."""
        return self.link if self.loss is SQUARED_ERROR else None

    def to_notes(self) -> Notes:
        notes = {"kernel": to_plain(self.kernel), "alpha": self.alpha, "rows": self.n_rows}
        if self.loss is not SQUARED_ERROR or self.has_trend:
            notes |= {"loss": self.loss.name, "has_trend": self.has_trend}
        if self.mapping is None:
            return notes
        link = self.link and self.link.to_plain()
        return notes | {"mapping": self.mapping.to_plain(), "link": link, "tol": self.tol}

    @classmethod
    def from_notes(cls, notes: Notes) -> LearnedKernel:
        learned = cls(from_plain(notes["kernel"]), notes["alpha"], notes.get("rows"))
        if "loss" in notes:
            learned = learned._replace(loss=LOSSES[notes["loss"]], has_trend=notes["has_trend"])
        if "mapping" not in notes:
            return learned
        link = notes["link"] and Link.from_plain(notes["link"])
        mapping = FeatureMap.from_plain(notes["mapping"])
        return learned._replace(mapping=mapping, link=link, tol=notes["tol"])

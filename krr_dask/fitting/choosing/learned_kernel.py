"""What learning chose, as a fit keeps it for a checkpoint or a warm start."""

from __future__ import annotations

import math
from typing import NamedTuple

from krr_dask.features.feature_map import FeatureMap
from krr_dask.features.link import Link
from krr_dask.fitting.choosing.choice import Notes
from krr_dask.kernels.kernel import Kernel, from_plain, to_plain


class LearnedKernel(NamedTuple):
    """A kernel of the mapped rows or, with no `mapping`, of the rows as they are."""

    kernel: Kernel
    alpha: float
    n_rows: int | None  # that it was learned on, if that is known
    mapping: FeatureMap | None = None
    link: Link | None = None
    tol: float = math.inf  # the residual that adds nothing to its errors

    def to_notes(self) -> Notes:
        notes = {"kernel": to_plain(self.kernel), "alpha": self.alpha, "rows": self.n_rows}
        if self.mapping is None:
            return notes
        link = self.link and self.link.to_plain()
        return notes | {"mapping": self.mapping.to_plain(), "link": link, "tol": self.tol}

    @classmethod
    def from_notes(cls, notes: Notes) -> LearnedKernel:
        learned = cls(from_plain(notes["kernel"]), notes["alpha"], notes.get("rows"))
        if "mapping" not in notes:
            return learned
        link = notes["link"] and Link.from_plain(notes["link"])
        mapping = FeatureMap.from_plain(notes["mapping"])
        return learned._replace(mapping=mapping, link=link, tol=notes["tol"])

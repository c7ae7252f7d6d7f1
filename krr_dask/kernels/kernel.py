"""The public kernel: a weighted sum of terms, each with its own metric."""

from __future__ import annotations

import hashlib
import json
import math
from collections.abc import Iterable
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from krr_dask.kernels.shapes import ALL_SHAPES

MAX_TERMS = 64
DENSE_FEATURES = 2048  # a longer diagonal is shown as a sparse matrix
SHOWN_FEATURES = 12


class TermSpec(NamedTuple):
    """One term. `scale` is a number, the diagonal of the metric, or the whole metric."""

    name: str
    weight: float
    scale: np.ndarray
    origin: np.ndarray | None = None  # of a linear term, if a fit has centred the rows for it

    @property
    def rates(self) -> np.ndarray:
        """How fast the distance grows with each feature."""
        if self.scale.ndim < 2:
            return np.abs(self.scale)
        return np.asarray(np.linalg.norm(self.scale, ALL_SHAPES[self.name].norm, axis=1))


def check_bandwidth(bandwidth: object, n_features: int | None = None) -> float | np.ndarray:
    """A positive float, or an array of one for each feature."""
    try:
        values = np.array(bandwidth, dtype=np.float64)
    except (TypeError, ValueError):
        raise ValueError(
            f"bandwidth must be a number or one per feature; got {bandwidth!r}."
        ) from None
    if values.shape not in ((), (n_features or values.size,)) or not values.size:
        wanted = f"X has {n_features} features" if n_features else "needs one entry a feature"
        raise ValueError(f"bandwidth has shape {values.shape}, but {wanted}.")
    if not (np.isfinite(values) & (values > 0)).all():
        raise ValueError(f"bandwidth must be positive and finite; got {bandwidth!r}.")
    return values if values.ndim else float(values)


def _check_metric(metric: ArrayLike) -> np.ndarray:
    """The metric, or only its diagonal if it has nothing else."""
    if scipy.sparse.issparse(metric):
        sparse = scipy.sparse.coo_array(metric)
        is_diagonal = sparse.shape[0] == sparse.shape[1] and (sparse.row == sparse.col).all()
        metric = sparse.diagonal() if is_diagonal else sparse.toarray()
    try:
        values = np.array(metric).astype(np.float64, casting="same_kind")
    except (TypeError, ValueError):
        raise ValueError("metric must be an array of real numbers.") from None
    if values.ndim not in (1, 2) or not values.size:
        raise ValueError(
            f"metric must have one row for each feature, and at least one column; got shape "
            f"{values.shape}."
        )
    if not np.isfinite(values).all():
        row = np.argwhere(~np.isfinite(values))[0, 0]
        raise ValueError(f"metric contains NaN or infinity in row {row}.")
    is_square = values.ndim == 2 and values.shape[0] == values.shape[1]
    if is_square and np.count_nonzero(values) == np.count_nonzero(values.diagonal()):
        return values.diagonal().copy()
    return values


def _check_weight(weight: object) -> float:
    if not (isinstance(weight, Real) and 0 <= float(weight) < math.inf):
        raise ValueError(f"A kernel's weight must be finite and not negative; got {weight!r}.")
    return float(weight)


class Kernel:
    """A sum of terms, k(x, x′) = Σ weight · k_name(‖(x − x′)M‖), each with its own metric M.

    The constructor makes one term. Add kernels with `+`, and weight them with `*`. A `Kernel`
    applies to the rows as you give them, so an estimator does not standardize for it. One that
    knows its features' names, from a pandas index or a fit, is matched to named columns by them.

    Parameters
    ----------
    name : str, default="rbf"
        The term's shape, with σ = 1: "rbf", "laplacian", "matern12", "matern32" or "matern52".
        "tanimoto" and "linear" take the products of the rows xM and x′M, and not their distance.
    bandwidth : float or array of shape (n_features,), optional
        A short way to give the diagonal metric 1/bandwidth.
    metric : array of shape (n_features, n_directions) or (n_features,), optional
        M, or its diagonal. A row of zeros leaves that feature out. By default, the identity.
    weight : float, default=1.0
        The term's factor, which is its value at distance 0 unless it is "linear".

    Attributes
    ----------
    terms : tuple of Kernel
        Each has one term.
    name, weight, metric
        Of a kernel with one term. `metric` is a matrix: a SciPy sparse one for a diagonal of
        more than 2,048 features. Before a fit, a single bandwidth gives the number 1/bandwidth.
    """

    _terms: tuple[TermSpec, ...]
    _features: tuple[str, ...] | None = None  # the names of its metrics' rows, if it knows them

    def __init__(
        self,
        name: str = "rbf",
        bandwidth: ArrayLike | None = None,
        *,
        metric: ArrayLike | None = None,
        weight: float = 1.0,
    ) -> None:
        if not isinstance(name, str) or name not in ALL_SHAPES:
            raise ValueError(
                f"A kernel's name must be one of {', '.join(ALL_SHAPES)}; got {name!r}."
            )
        if metric is None:
            scale = 1 / np.asarray(1.0 if bandwidth is None else check_bandwidth(bandwidth))
        elif bandwidth is None:
            scale = _check_metric(metric)
        else:
            raise ValueError("Give a kernel a bandwidth or a metric, not both.")
        self._terms = (TermSpec(name, _check_weight(weight), np.asarray(scale)),)
        labels = getattr(bandwidth if metric is None else metric, "index", None)
        if isinstance(labels, Iterable) and all(isinstance(label, str) for label in labels):
            self._features = tuple(labels)

    @property
    def terms(self) -> tuple[Kernel, ...]:
        return tuple(of_terms([term], self._features) for term in self._terms)

    def _only(self, attribute: str) -> TermSpec:
        if len(self._terms) > 1:
            raise AttributeError(f"A sum has no {attribute}. Look at each of its terms.")
        return self._terms[0]

    @property
    def name(self) -> str:
        return self._only("name").name

    @property
    def weight(self) -> float:
        return self._only("weight").weight

    @property
    def metric(self) -> np.ndarray | scipy.sparse.csr_array | float:
        scale = self._only("metric").scale
        if scale.ndim != 1:
            return scale.copy() if scale.ndim else float(scale)
        if len(scale) <= DENSE_FEATURES:
            return np.diag(scale)
        return scipy.sparse.diags_array(scale, format="csr")

    def __add__(self, other: Kernel) -> Kernel:
        if not isinstance(other, Kernel):
            return NotImplemented
        other = in_order(other, self._features)
        return of_terms(self._terms + other._terms, self._features or other._features)

    def __radd__(self, other: int) -> Kernel:
        return self if other == 0 else NotImplemented  # the start of `sum`

    def __mul__(self, factor: float) -> Kernel:
        if not isinstance(factor, Real):
            return NotImplemented
        by = _check_weight(factor)
        terms = (term._replace(weight=_check_weight(by * term.weight)) for term in self._terms)
        return of_terms(terms, self._features)

    __rmul__ = __mul__
    __array_ufunc__ = None  # so that a NumPy number times a kernel is a kernel

    def __eq__(self, other: object) -> bool:
        """Features are matched by name if both kernels know theirs, and else by position."""
        if not isinstance(other, Kernel):
            return False
        try:
            return _key(self) == _key(in_order(other, self._features))
        except ValueError:  # they are for different features
            return False

    def __hash__(self) -> int:
        return hash(tuple((term.name, term.weight, term.scale.shape) for term in self._terms))

    def __reduce__(self) -> tuple[object, ...]:
        return from_plain, (to_plain(self), self._features)

    def __repr__(self) -> str:
        def text(term: TermSpec) -> str:
            factor = "" if term.weight == 1 else f"{term.weight:.3g} * "
            if not term.scale.ndim:
                return f"{factor}Kernel({term.name!r}, bandwidth={1 / term.scale:.4g})"
            size = "×".join(map(str, term.scale.shape))
            if term.scale.ndim == 1:
                size += " diagonal"
            if term.origin is not None:
                size += ", centred"
            return f"{factor}Kernel({term.name!r}, metric=<{size}>)"

        return " + ".join(map(text, self._terms))

    def __str__(self) -> str:
        """The sum, and below it each feature's length scale in each term, in its own units."""
        count = max(len(term.scale) if term.scale.ndim else 0 for term in self._terms)
        if not count or any(p.scale.ndim and len(p.scale) != count for p in self._terms):
            return repr(self)
        names = self._features or [f"x{k}" for k in range(count)]
        rates = np.array([np.broadcast_to(term.rates, count) for term in self._terms]).T
        rows = [["length scales", *(term.name for term in self._terms)]]
        for name, of_feature in zip(names[:SHOWN_FEATURES], rates, strict=False):
            rows.append([name, *(f"{1 / rate:.3g}" if rate else "unused" for rate in of_feature)])
        width = max(len(row[0]) for row in rows)
        lines = [row[0].ljust(width) + "".join(cell.rjust(11) for cell in row[1:]) for row in rows]
        if count > SHOWN_FEATURES:
            lines.append(f"and {count - SHOWN_FEATURES:,} more features")
        return "\n  ".join([repr(self), *lines])


def _key(kernel: Kernel) -> tuple[object, ...]:
    return tuple(
        (p.name, p.weight, p.scale.shape, p.scale.tobytes(), np.asarray(p.origin).tolist())
        for p in kernel._terms
    )


def terms_of(kernel: Kernel) -> tuple[TermSpec, ...]:
    return kernel._terms


def of_terms(terms: Iterable[TermSpec], features: Iterable[str] | None = None) -> Kernel:
    kernel = object.__new__(Kernel)
    kernel._terms = tuple(terms)
    kernel._features = None if features is None else tuple(features)
    if len(kernel._terms) > MAX_TERMS:
        raise ValueError(f"A kernel may have up to {MAX_TERMS} terms; got {len(kernel._terms)}.")
    return kernel


def features_of(kernel: Kernel) -> tuple[str, ...] | None:
    return kernel._features


def in_order(kernel: Kernel, names: Iterable[str] | None) -> Kernel:
    """With its metrics' rows in the order of `names`, if both have names."""
    known = kernel._features
    if known is None or names is None:
        return kernel
    wanted = tuple(names)
    if known == wanted:
        return kernel
    if sorted(known) != sorted(wanted) or len(set(known)) < len(known):
        raise ValueError(
            f"The kernel is for the features {list(known[:SHOWN_FEATURES])}, which can't be "
            f"matched to {list(wanted[:SHOWN_FEATURES])}."
        )
    place = {name: row for row, name in enumerate(known)}
    rows = [place[name] for name in wanted]

    def reordered(term: TermSpec) -> TermSpec:
        scale = term.scale[rows] if term.scale.ndim else term.scale
        origin = None if term.origin is None else term.origin[rows]
        return term._replace(scale=scale, origin=origin)

    return of_terms(map(reordered, kernel._terms), wanted)


def is_stationary(kernel: Kernel | str) -> bool:
    """Whether only the differences of rows count. That holds for whatever is learned."""
    names = [kernel] if isinstance(kernel, str) else [term.name for term in kernel._terms]
    return all(ALL_SHAPES[name].is_stationary for name in names if name in ALL_SHAPES)


def for_features(kernel: Kernel | str, n_features: int, widths: float | np.ndarray = 1.0) -> Kernel:
    """The kernel of x / widths, with a row of each metric for every feature."""
    terms = []
    for number, term in enumerate(terms_of(Kernel(kernel) if isinstance(kernel, str) else kernel)):
        if term.scale.ndim and len(term.scale) != n_features:
            raise ValueError(
                f"The metric or bandwidth of the kernel's term {number} ({term.name}) has shape "
                f"{term.scale.shape}, but X has {n_features} features and needs a row for each."
            )
        terms.append(term._replace(scale=(term.scale.T / np.full(n_features, widths)).T))
    if not 0 < sum(term.weight for term in terms) < math.inf:
        raise ValueError("The weights of a kernel's terms must have a positive, finite sum.")
    return of_terms(terms)


def to_plain(kernel: Kernel) -> list[dict[str, Any]]:
    """As JSON values, which files and pickles keep."""
    return [
        {"name": p.name, "weight": p.weight, "metric": p.scale.tolist()}
        | ({} if p.origin is None else {"origin": p.origin.tolist()})
        for p in kernel._terms
    ]


def from_plain(terms: list[dict[str, Any]], features: Iterable[str] | None = None) -> Kernel:
    if unknown := {term["name"] for term in terms} - set(ALL_SHAPES):
        raise ValueError(f"This krr-dask has no {min(unknown)} kernel. Upgrade krr-dask.")
    specs = []
    for term in terms:
        origin = np.array(term["origin"], np.float64) if "origin" in term else None
        scale = np.array(term["metric"], np.float64)
        specs.append(TermSpec(term["name"], term["weight"], scale, origin))
    return of_terms(specs, features)


def digest(kernel: Kernel) -> str:
    """A short text that tells this kernel from any other."""
    return f"Kernel {hashlib.sha256(json.dumps(to_plain(kernel)).encode()).hexdigest()[:16]}"

"""Matching columns by name. A header is a column's name, of whatever type, written as text."""

import warnings
from collections import Counter
from collections.abc import Hashable, Sequence

import numpy as np

from krr_dask.arrays import UserArray
from krr_dask.data.containers import is_arrow_table, is_data_array, library, samples_first

Headers = list[str] | None
SHOWN_HEADERS = 20


def _coordinate(value: UserArray, dim: Hashable) -> Sequence[Hashable] | None:
    return value[dim].to_index() if dim in value.coords else None


def _columns(value: UserArray) -> Sequence[Hashable] | None:
    if is_data_array(value):
        return _coordinate(value, samples_first(value).dims[1]) if value.ndim == 2 else None
    if is_arrow_table(value):
        return list(value.column_names)
    if library(value) == "polars":
        return value.collect_schema().names() if hasattr(value, "collect_schema") else None
    if getattr(value, "ndim", 2) != 2:  # a series answers for its index's entries too
        return None
    return getattr(value, "columns", None)


def _text(name: Hashable) -> str:
    if isinstance(name, tuple):
        return f"({', '.join(map(_text, name))})"
    is_whole = isinstance(name, float | np.floating) and float(name).is_integer()
    return str(int(name) if is_whole else name)  # type: ignore[call-overload]


def _headers(names: UserArray) -> Headers:
    if names is None or not len(names):
        return None
    levels = getattr(names, "names", [None])
    if len(levels) > 1 and None not in levels:  # the levels may come in any order too
        pairs = (zip(levels, name, strict=True) for name in names)
        return [", ".join(sorted(f"{k}={_text(v)}" for k, v in pair)) for pair in pairs]
    return [_text(name) for name in names]


def column_names(value: UserArray) -> list[str] | None:
    """The names of a table's columns or a DataArray's features, if they are all text."""
    names = _columns(value)
    if names is None or not all(isinstance(name, str) for name in names):
        return None
    return _headers(names)


def column_headers(value: UserArray) -> Headers:
    """The headers of a table's columns or a DataArray's features, if it has any."""
    return _headers(_columns(value))


def entry_headers(value: UserArray) -> Headers:
    """The headers of a Series or DataArray that holds one value for each column of a table."""
    if getattr(value, "ndim", 0) != 1:
        return None
    if is_data_array(value):
        return _headers(_coordinate(value, value.dims[0]))
    return _headers(value.index) if hasattr(value, "iloc") else None


def _listed(headers: Sequence[str]) -> str:
    more = len(headers) - SHOWN_HEADERS
    return f"{list(headers[:SHOWN_HEADERS])}" + (f" and {more:,} more" if more > 0 else "")


def differences(given: Sequence[str], wanted: Sequence[str], extra: str = "Unexpected") -> str:
    """Why `given` can't be put in the order of `wanted`. Empty if it can."""
    has = Counter(given)
    needs = Counter(wanted)
    if has != needs:
        return f"Missing: {_listed(list(needs - has))}. {extra}: {_listed(list(has - needs))}."
    if len(has) < len(given) and list(given) != list(wanted):
        return f"Repeated, and in another order: {_listed([k for k in has if has[k] > 1])}."
    return ""


def is_numbering(headers: list[str]) -> bool:
    """Whether these are the 0, 1, 2… that pandas gives to columns without names."""
    return headers == [str(k) for k in range(len(headers))]


def column_order(given: Headers, wanted: Headers, name: str, other: str) -> np.ndarray | None:
    """Where each wanted column is among the given ones, or None to leave them as they are.

    Other headers are refused, unless either side is a mere numbering. That says nothing about the
    order, so the columns are then matched by position.
    """
    if given is None or wanted is None or given == wanted or len(given) == len(wanted) == 1:
        return None
    if not (problem := differences(given, wanted)):
        position = {header: k for k, header in enumerate(given)}
        return np.array([position[header] for header in wanted])
    message = f"The names in {name} do not match the columns of {other}. {problem}"
    if not (is_numbering(given) or is_numbering(wanted)):
        raise ValueError(f"{message} Rename them, or pass a plain array to match by position.")
    if len(given) == len(wanted) and not set(given).isdisjoint(wanted):
        warnings.warn(f"{message} They are matched by position.", stacklevel=2)
    return None


def in_feature_order(value: UserArray, headers: Headers, name: str = "bandwidth") -> UserArray:
    """A parameter with one value for each feature, in the order of X's `headers`."""
    order = column_order(entry_headers(value), headers, name, "X")
    return value if order is None else np.asarray(value)[order]

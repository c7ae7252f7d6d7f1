"""Parameters that may hold credentials, wrapped so that they never print."""

from typing import Any

from krr_dask.storage import redact


class _HiddenOptions(dict[str, Any]):
    """Storage options that print as nothing."""

    def __repr__(self) -> str:
        return "{...}"


class _HiddenUrl(str):
    """A URL that prints without its credentials."""

    def __repr__(self) -> str:
        return repr(redact(self))


def hide(parameters: dict[str, Any]) -> dict[str, Any]:
    """The same values. Wrapping only once keeps `clone`'s identity check true."""
    options = parameters.get("storage_options")
    url = parameters.get("checkpoint")
    if isinstance(options, dict) and not isinstance(options, _HiddenOptions):
        parameters["storage_options"] = _HiddenOptions(options)
    if type(url) is str and redact(url) != url:
        parameters["checkpoint"] = _HiddenUrl(url)
    return parameters


def strip(state: dict[str, Any]) -> dict[str, Any]:
    """The state without credentials, for pickling."""
    url = state.get("checkpoint")
    return state | {
        "storage_options": None,
        "checkpoint": redact(url) if isinstance(url, str) else url,
    }

"""Classes that released pickles name, and the modules that they are in now."""

import importlib
import sys
from types import ModuleType

MOVED: dict[str, tuple[str, tuple[str, ...]]] = {
    "cluster.chunks": ("formats.migrations.pickles", ("Chunk", "Held", "Piece")),
    "data.expansion": ("formats.migrations.pickles", ("Expansion",)),
    "rows": ("data", ()),
    "rows.chunks": ("formats.migrations.pickles", ("Chunk", "Held", "Piece")),
    "model.expansion": ("formats.migrations.pickles", ("Expansion", "Origin")),
    "tables.columns": ("features.columns", ("Column",)),
    "tables.encoding": ("features.encoding", ("Encoding", "Column")),
}


class _Forwarding(ModuleType):
    """Stands for an old module. It imports the new one only when a pickle asks for a class."""

    def __getattr__(self, name: str) -> object:
        home, names = MOVED[self.__name__.removeprefix("krr_dask.")]
        if name not in names:
            raise AttributeError(name)
        return getattr(importlib.import_module(f"krr_dask.{home}"), name)


def install() -> None:
    sys.modules.update({f"krr_dask.{old}": _Forwarding(f"krr_dask.{old}") for old in MOVED})

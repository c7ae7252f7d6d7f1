"""Progress bars."""

from __future__ import annotations

import sys
import warnings

from tqdm import tqdm


def is_shown(verbose: bool | int | str) -> bool:
    if verbose != "auto":
        return bool(verbose)
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())


def make_bar(**options: object) -> tqdm:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "IProgress not found")
        from tqdm import auto
    return auto.tqdm(**options)


def row_bar(label: str, total: int | None = None, *, shown: bool = True) -> tqdm:
    is_hidden = not (shown and is_shown("auto"))
    return make_bar(desc=label, total=total, unit=" rows", unit_scale=True, disable=is_hidden)

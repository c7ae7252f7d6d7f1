"""Showing KeOps a CUDA toolkit, when pip or conda has installed its pieces.

KeOps wants all the headers in `$CUDA_PATH/include`, and libraries with unversioned names where the
compiler looks. Neither installer leaves them so. We lay out a folder of links that does.
"""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

HEADERS = "nvrtc", "cudart", "nvcc", "cccl"  # the third brings crt/, which cuda_fp16.h includes
LIBRARIES = "cuda", "nvrtc", "cudart"  # the first is the driver's


def _find() -> tuple[list[Path], dict[str, str]] | None:
    """The folders of headers, and each library, which is then loaded."""
    try:
        from cuda import pathfinder
    except ImportError:
        return None
    try:
        libraries = {name: pathfinder.load_nvidia_dynamic_lib(name).abs_path for name in LIBRARIES}
    except (RuntimeError, ValueError):  # no such library, or a pathfinder too old to know it
        return None  # KeOps will make its own search
    folders = [pathfinder.find_nvidia_header_directory(name) for name in HEADERS]
    return [Path(each) for each in folders if each], {n: p for n, p in libraries.items() if p}


def _lay_out(root: Path, headers: list[Path], libraries: dict[str, str]) -> None:
    shutil.rmtree(root, ignore_errors=True)
    links = {f"include/{entry.name}": entry for each in headers[::-1] for entry in each.iterdir()}
    links |= {f"lib/lib{name}.so": Path(path) for name, path in libraries.items()}
    for name, target in links.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).symlink_to(target)


@contextmanager
def shown_at(root: Path) -> Iterator[None]:
    """Point the environment at the toolkit, for a while: CuPy reads CUDA_PATH too."""
    before = {name: os.environ.get(name) for name in ("CUDA_PATH", "LIBRARY_PATH")}
    if found := _find():
        _lay_out(root, *found)
        folders = filter(None, [str(root / "lib"), before["LIBRARY_PATH"]])
        os.environ.update(CUDA_PATH=str(root), LIBRARY_PATH=os.pathsep.join(folders))
    try:
        yield
    finally:
        for name, value in before.items():
            os.environ.pop(name, None)
            if value is not None:
                os.environ[name] = value

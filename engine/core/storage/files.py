"""Single output files, written atomically."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from lossmap.core.errors import InputError


def check_free(path: str | Path, taken: bool, overwrite: bool) -> None:
    """Refuse to replace an output unasked."""
    if taken and not overwrite:
        raise InputError(f"{path} exists; pass --overwrite to replace it, or choose another name")


def check_output(path: str | Path, overwrite: bool) -> Path:
    """Refuse, before any work, an output file that cannot or must not be written."""
    target = Path(path)
    if target.is_dir():
        raise InputError(f"{path} is a folder; give the name of a file")
    check_free(path, target.exists(), overwrite)
    if not target.parent.is_dir():
        raise InputError(f"{path}: there is no folder {target.parent}; create it first")
    return target


@contextmanager
def atomic_file(path: str | Path, overwrite: bool = False) -> Iterator[Path]:
    """Yield a path to write, in a scratch folder of its own; it replaces ``path`` only on success."""
    target = check_output(path, overwrite)
    with tempfile.TemporaryDirectory(prefix=f".{target.name}.", dir=target.parent) as folder:
        draft = Path(folder) / target.name
        yield draft
        os.replace(draft, target)


def remove_stale_sidecars(raster: str | Path) -> None:
    """GDAL would prefer the statistics and overviews that it kept beside an earlier file of this name."""
    for suffix in (".aux.xml", ".ovr"):
        Path(f"{raster}{suffix}").unlink(missing_ok=True)

"""Telling a GeoTIFF that was written whole from one that was not."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import rasterio
from rasterio.errors import NotGeoreferencedWarning, RasterioIOError

from lossmap.core.storage.files import atomic_file, remove_stale_sidecars


def _blocks_end(path: Path, **level: int) -> float:
    """The byte at which the last block of one resolution ends; infinite if a block was never written."""
    end = 0.0
    with rasterio.open(path, **level) as file:
        for band in file.indexes if file.profile["interleave"] == "band" else [1]:
            for (row, col), _ in file.block_windows(band):
                place = (
                    file.get_tag_item(f"BLOCK_{part}_{col}_{row}", "TIFF", band)
                    for part in ("OFFSET", "SIZE")
                )
                end = max(end, sum(float(each or "inf") for each in place))
    return end


def check_whole_tiff(path: Path) -> None:
    """Raise if a closed GeoTIFF lacks blocks. GDAL only logs the writes that fail as it closes a file."""
    try:
        with warnings.catch_warnings(action="ignore", category=NotGeoreferencedWarning):
            with rasterio.open(path) as file:
                levels = len(file.overviews(1))
            end = max([_blocks_end(path), *(_blocks_end(path, overview_level=k) for k in range(levels))])
    except RasterioIOError:
        end = float("inf")
    if end > path.stat().st_size:
        raise OSError("the GeoTIFF was cut short; check that the disk has room")


@contextmanager
def atomic_tiff(path: str | Path, overwrite: bool = False) -> Iterator[Path]:
    """Like ``atomic_file``, for a GeoTIFF that is closed inside the block."""
    with atomic_file(path, overwrite) as draft:
        yield draft
        check_whole_tiff(draft)
    remove_stale_sidecars(path)

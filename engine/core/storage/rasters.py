"""Opening raster files, with GDAL's errors put in words."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import rasterio
from rasterio.errors import NotGeoreferencedWarning, RasterioIOError

from lossmap.core.errors import InputError, existing_file


@contextmanager
def open_raster(
    address: str | Path, name: str | None = None, way_out: str = "check the file", **options: Any
) -> Iterator[Any]:
    """An open raster, which need not be georeferenced. It serves one thread.

    ``address`` is a path or one of GDAL's own, such as ``/vsizip/...``; messages call it ``name``, and end
    in ``way_out`` if it does not open. ``options`` go to ``rasterio.open``. Read it inside ``reading``.
    """
    name = name or str(address)
    if not str(address).startswith("/vsi"):
        existing_file(address)
    # GDAL's shortcut for reading a PNG whole does not notice that the file is cut short.
    with rasterio.Env(GDAL_PNG_WHOLE_IMAGE_OPTIM="NO"):
        try:
            with warnings.catch_warnings(action="ignore", category=NotGeoreferencedWarning):
                file = rasterio.open(address, **options)
        except RasterioIOError:
            raise InputError(f"{name} is damaged or is no raster that GDAL reads; {way_out}") from None
        with file:
            if not file.count:
                raise InputError(f"{name} holds several rasters; extract one with gdal_translate")
            yield file


@contextmanager
def reading(name: str | Path, way_out: str = "fetch or export it again") -> Iterator[None]:
    """Report a read that fails inside the block as damage to the raster ``name``."""
    try:
        yield
    except RasterioIOError as error:
        cause: BaseException = error
        while cause.__cause__:
            cause = cause.__cause__
        raise InputError(f"{name} is damaged ({cause}); {way_out}") from None

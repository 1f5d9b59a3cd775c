"""Time GDAL's viewshed once for each line of input. Runs under the system's Python, which has GDAL."""

import sys
import time

import numpy as np
from osgeo import gdal, gdal_array

gdal.UseExceptions()
gdal.SetConfigOption("GDAL_NUM_THREADS", "1")
surface = np.load(sys.argv[1])
row, col, above_m = map(float, sys.argv[2:])
raster = gdal.GetDriverByName("MEM").CreateCopy("", gdal_array.OpenArray(surface))
raster.SetGeoTransform((0, 1, 0, 0, 0, -1))
observer = col + 0.5, -row - 0.5, above_m, 1.5
for _ in sys.stdin:
    started = time.perf_counter()
    seen = gdal.ViewshedGenerate(
        raster.GetRasterBand(1), "MEM", "", [], *observer, 1, 0, 0, -1, 0.75, gdal.GVM_Edge, 0
    )
    seconds = time.perf_counter() - started
    assert (seen.RasterYSize, seen.RasterXSize) == surface.shape
    del seen  # Outside the timing.
    print(seconds, flush=True)

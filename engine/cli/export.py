"""``lossmap export``: a result as a file for a GIS, Google Earth or a spreadsheet."""

import argparse
from importlib import import_module
from pathlib import Path
from typing import NamedTuple

from lossmap.cli import options
from lossmap.cli.plot import add_selection
from lossmap.core.errors import InputError


class _Format(NamedTuple):
    module: str
    writer: str
    options: tuple[str, ...]


_BANDS = ("layer", "site", "thresholds")
_GEOTIFF = _Format("geotiff", "write_geotiff", ("layer", "layers", "crs"))
_FORMATS = {
    ".tif": _GEOTIFF,
    ".tiff": _GEOTIFF,
    ".gpkg": _Format("vectors", "write_geopackage", (*_BANDS, "crs")),
    ".geojson": _Format("vectors", "write_geojson", _BANDS),
    ".kmz": _Format("kmz", "write_kmz", _BANDS),
    ".csv": _Format("statistics", "write_statistics", (*_BANDS, "scene", "zones", "zone_field")),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("result", metavar="RESULT", help="a .zarr or .tif from 'lossmap coverage'")
    options.add_output(parser, "OUT.tif|.gpkg|.geojson|.kmz|.csv")
    add_selection(parser, "the layer to style, draw or threshold (default: received power, else path loss)")
    parser.add_argument("--layers", type=options.names, metavar="A,B", help="bands of a .tif (default: all)")
    parser.add_argument(
        "--thresholds",
        type=options.numbers,
        metavar="A,B",
        help="levels that count as covered, in the layer's unit (default for power: -80,-95,-110)",
    )
    parser.add_argument("--crs", help="reproject a .tif or .gpkg, for example to EPSG:3857")
    parser.add_argument("--zones", metavar="FILE", help="polygons that get rows of their own in a .csv")
    parser.add_argument("--zone-field", metavar="NAME", help="the field that names a zone (default: name)")


def run(args: argparse.Namespace) -> None:
    from lossmap.network.results.reading import read_result
    from lossmap.network.results.selection import clip

    suffix = Path(args.output).suffix.lower()
    if suffix not in _FORMATS:
        raise InputError(f"{args.output}: cannot export this kind of file; end it with {', '.join(_FORMATS)}")
    chosen = _FORMATS[suffix]
    for name in {name for each in _FORMATS.values() for name in each.options} - set(chosen.options):
        if getattr(args, name) is not None:
            takers = ", ".join(ending for ending, each in _FORMATS.items() if name in each.options)
            raise InputError(f"--{name.replace('_', '-')} is for {takers}, not {suffix}; leave it out")
    if args.zone_field is not None and args.zones is None:
        raise InputError("--zone-field needs --zones; give the file of polygons")
    write = getattr(import_module(f"lossmap.outputs.gis.{chosen.module}"), chosen.writer)
    given = {name: getattr(args, name) for name in chosen.options}
    write(clip(read_result(args.result), args.bounds), args.output, overwrite=args.overwrite, **given)
    print(f"Wrote {args.output}")

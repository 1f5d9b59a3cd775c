"""``lossmap scene``."""

import argparse
import sys
from contextlib import nullcontext

from lossmap.cli.options import add_output, add_pairs, pairs

_LAYERS = {
    "landcover": "rasters of land-cover codes",
    "osm": "OpenStreetMap extracts (.osm.pbf, .osm)",
    "buildings": "footprints (GeoPackage, GeoJSON, Shapefile, FlatGeobuf)",
    "building_height": "rasters of building heights above ground",
    "canopy_height": "rasters of tree heights above ground",
    "surface": "rasters of roofs and treetops above sea level; needs --terrain",
    "terrain": "rasters of the ground above sea level",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_output(parser, "SCENE.zarr")
    layers = parser.add_argument_group(
        "layers", "Each takes one or more files, and overrides those above it."
    )
    for name, summary in _LAYERS.items():
        flag = f"--{name.replace('_', '-')}"
        layers.add_argument(flag, nargs="+", action="extend", default=[], metavar="FILE", help=summary)

    grid = parser.add_argument_group("grid")
    grid.add_argument("--resolution", type=float, metavar="M", help="cell size (default: the finest layer's)")
    grid.add_argument("--crs", help="CRS of the scene (default: the layers' if in true metres, else UTM)")
    grid.add_argument(
        "--bounds",
        type=float,
        nargs=4,
        metavar=("WEST", "SOUTH", "EAST", "NORTH"),
        help="extent in degrees (default: that of the layers)",
    )

    reading = parser.add_argument_group("reading the files")
    reading.add_argument(
        "--legend", metavar="NAME|FILE", help="worldcover, nlcd, corine, lossmap, or a table"
    )
    reading.add_argument("--buildings-layer", metavar="NAME", help="layer of --buildings, if it has several")
    reading.add_argument("--height-field", metavar="NAME", help="field of --buildings that holds the height")
    reading.add_argument("--height-unit", choices=["m", "ft"], help="unit of heights in files that name none")
    reading.add_argument("--input-crs", metavar="CRS", help="CRS of files that have none")
    add_pairs(
        parser, "--default-height", "CLASS=M", "height of a building, tree, airy or district that has none"
    )
    parser.add_argument("--credit", metavar="TEXT", help="who made the data; kept with the scene")


def run(args: argparse.Namespace) -> None:
    from dask.diagnostics.progress import ProgressBar

    from lossmap.inputs.geodata.build import build_scene

    with ProgressBar(out=sys.stderr) if sys.stderr.isatty() else nullcontext():
        build_scene(
            **{name: getattr(args, name) for name in _LAYERS},
            legend=args.legend,
            buildings_layer=args.buildings_layer,
            height_field=args.height_field,
            height_unit=args.height_unit,
            default_heights=pairs(args.default_height, "--default-height"),
            resolution_m=args.resolution,
            bounds=args.bounds,
            crs=args.crs,
            input_crs=args.input_crs,
            credit=args.credit,
            output=args.output,
            overwrite=args.overwrite,
            report=print,
        )

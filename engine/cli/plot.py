"""``lossmap plot``: a picture of a scene or of results."""

import argparse
from pathlib import Path

from lossmap.cli import options
from lossmap.core.errors import InputError


def add_selection(parser: argparse.ArgumentParser, layer_help: str) -> None:
    """The options that choose a part of a result, here and in ``lossmap export``."""
    parser.add_argument("--layer", metavar="NAME", help=layer_help)
    parser.add_argument("--site", metavar="NAME", help="the site to take from a per-site layer")
    edges = ("WEST", "SOUTH", "EAST", "NORTH")
    parser.add_argument("--bounds", type=float, nargs=4, metavar=edges, help="only this area, in degrees")
    parser.add_argument("--scene", help="the result's scene, if it has moved: for buildings and land cover")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("inputs", nargs="+", metavar="SCENE|RESULT", help="several are drawn side by side")
    options.add_output(parser, "OUT.png|.pdf|.svg")
    add_selection(parser, "the layer to draw (default: received power, else path loss; a scene's land cover)")
    parser.add_argument("--difference", action="store_true", help="also draw each result minus the first")


def run(args: argparse.Namespace) -> None:
    from lossmap.core.storage.opening import kind_of, open_store
    from lossmap.network.results.reading import read_result
    from lossmap.outputs.plots.figure import check_picture, save
    from lossmap.outputs.plots.maps import describe, draw_maps

    check_picture(args.output, args.overwrite)
    if len(set(args.inputs)) < len(args.inputs):
        raise InputError("an input is given twice; name each once")
    datasets = [
        open_store(path, "scene") if kind_of(path) == "scene" else read_result(path) for path in args.inputs
    ]
    # The first way of naming the maps that tells them all apart.
    stems = [Path(path).stem for path in args.inputs]
    models = [Path(each.attrs.get("model", stem)).name for each, stem in zip(datasets, stems, strict=True)]
    titles = next(each for each in (models, stems, args.inputs) if len(set(each)) == len(datasets))
    if len(datasets) == 1:
        titles = [describe(datasets[0])]
    figure = draw_maps(
        dict(zip(titles, datasets, strict=True)),
        layer=args.layer,
        scene=args.scene,
        site=args.site,
        bounds=args.bounds,
        difference=args.difference,
    )
    save(figure, args.output, args.overwrite)
    print(f"Wrote {args.output}")

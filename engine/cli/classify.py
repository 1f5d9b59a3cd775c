"""``lossmap classify``: fit, score and apply a land-cover classifier."""

import argparse
import json
from pathlib import Path
from typing import TYPE_CHECKING

from lossmap.cli.options import add_output, add_pairs, names, pairs
from lossmap.core.errors import InputError, warn
from lossmap.core.storage.files import atomic_file, check_output
from lossmap.inputs.photos import defaults

if TYPE_CHECKING:
    from lossmap.inputs.photos.labels import Example
    from lossmap.inputs.photos.legend import Legend


def band_numbers(text: str) -> list[int]:
    return [int(part) for part in names(text)]


def _add_reading(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--bands", type=band_numbers, metavar="R,G,B[,NIR]", help="band numbers, if the file does not say")
    add_pairs(parser, "--class", "VALUE=CLASS", "what your own code, word or #rrggbb colour stands for")
    add("--field", default="class", metavar="NAME", help="the polygons' class field (default: %(default)s)")
    add("--layer", metavar="NAME", help="the polygons' layer, in a file that has several")


def _add_examples(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--image", action="append", required=True, metavar="FILE", help="a photograph; repeatable")
    add(
        "--labels",
        action="append",
        required=True,
        metavar="FILE",
        help="its polygons, or a raster of 1 building, 2 road, 3 tree, 4 plain, 5 water, 0 unlabelled",
    )
    add("--unlabelled", default="nodata", metavar="CLASS", help="the class of all that has no label")
    _add_reading(parser)


def _add_filters(parser: argparse.ArgumentParser) -> None:
    for flag, default, summary in (
        ("--majority", defaults.MAJORITY, "side of the majority filter in pixels"),
        ("--min-pixels", defaults.MIN_PIXELS, "remove specks of fewer pixels"),
    ):
        parser.add_argument(
            flag, type=int, default=default, metavar="N", help=f"{summary}; 0 for none (default: {default})"
        )


def _add_fit(parser: argparse.ArgumentParser) -> None:
    _add_examples(parser)
    for flag, default, metavar, summary in (
        ("--features", defaults.FEATURES, "SET", "texture, colour-temperature or rgb"),
        ("--priors", defaults.PRIORS, "KIND", "learned from the labelled areas, or equal"),
        ("--shrinkage", defaults.SHRINKAGE, "S", "0 keeps each class's covariance, 1 makes them the same"),
    ):
        summary = f"{summary} (default: {default})"
        parser.add_argument(flag, type=type(default), default=default, metavar=metavar, help=summary)
    add_output(parser, "CLASSIFIER.json")


def _add_score(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("classifier", metavar="CLASSIFIER.json")
    _add_examples(parser)
    _add_filters(parser)
    add_output(parser, "REPORT.json", required=False)


def _add_apply(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("classifier", metavar="CLASSIFIER.json")
    add("image", metavar="IMAGE")
    add_output(parser, "LANDCOVER.tif")
    add("--confidence", metavar="FILE.tif", help="also write each pixel's confidence, in per cent")
    add("--picture", metavar="FILE.png", help="also draw the image beside its classes")
    _add_filters(parser)
    add(
        "--corrections",
        action="append",
        default=[],
        metavar="FILE",
        help="polygons that overrule; repeatable",
    )
    _add_reading(parser)
    add(
        "--corner", nargs=2, type=float, metavar=("LON", "LAT"), help="a plain picture's top left, in degrees"
    )
    add("--resolution", type=float, metavar="M", help="a plain picture's pixel size in metres")
    add("--input-crs", metavar="CRS", help="the CRS of a world file")
    add("--chunk", type=int, default=defaults.CHUNK, metavar="N", help="chunk side (default: %(default)s)")
    add("--threads", type=int, metavar="N", help="chunks to work on at once")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    actions = parser.add_subparsers(metavar="ACTION", required=True)
    for name, summary, add, action in (
        ("fit", "learn classes from labelled photographs", _add_fit, _fit),
        ("score", "report confusion, accuracy and IoU on held-out labels", _add_score, _score),
        ("apply", "classify a photograph into a land-cover GeoTIFF", _add_apply, _apply),
    ):
        command = actions.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        add(command)
        command.set_defaults(action=action)


def run(args: argparse.Namespace) -> None:
    args.action(args)


def _legend(args: argparse.Namespace) -> "Legend":
    from lossmap.inputs.photos.legend import Legend, cover_named

    classes = Legend.parse(pairs(getattr(args, "class"), "--class"))
    return Legend(classes, args.field, args.layer, cover_named(getattr(args, "unlabelled", "nodata")))


def _examples(args: argparse.Namespace) -> list["Example"]:
    if len(args.image) != len(args.labels):
        raise InputError(f"{len(args.image)} --image but {len(args.labels)} --labels; give them in pairs")
    from lossmap.inputs.photos.labels import Example

    return [Example(*pair) for pair in zip(args.image, args.labels, strict=True)]


def _check_outputs(outputs: list[str | None], inputs: list[str], overwrite: bool) -> None:
    taken = {Path(path).resolve() for path in inputs}
    for path in filter(None, outputs):
        if Path(path).resolve() in taken:
            raise InputError(f"{path} is also an input or another output; choose another name")
        taken.add(check_output(path, overwrite).resolve())


def _fit(args: argparse.Namespace) -> None:
    _check_outputs([args.output], args.image + args.labels, args.overwrite)
    examples = _examples(args)
    from lossmap.inputs.photos.classifier import write_classifier
    from lossmap.inputs.photos.fit import fit_classifier

    classifier = fit_classifier(
        examples,
        _legend(args),
        features=args.features,
        priors=args.priors,
        shrinkage=args.shrinkage,
        bands=args.bands,
    )
    write_classifier(classifier, args.output, args.overwrite)
    for each in classifier.classes:
        print(f"{each.cover.label:<9}{each.pixels:>12} pixels, prior {each.prior:.3f}")
    print(f"Wrote {args.output}")


def _score(args: argparse.Namespace) -> None:
    _check_outputs([args.output], [args.classifier, *args.image, *args.labels], args.overwrite)
    examples = _examples(args)
    from lossmap.inputs.photos.classifier import read_classifier
    from lossmap.inputs.photos.filters import Filters
    from lossmap.inputs.photos.score import score_classifier

    classifier, filters = read_classifier(args.classifier), Filters(args.majority, args.min_pixels)
    confusion = score_classifier(classifier, examples, _legend(args), filters=filters, bands=args.bands)
    print(confusion.table())
    if args.output:
        with atomic_file(args.output, args.overwrite) as draft:
            draft.write_text(json.dumps(confusion.document(), indent=1) + "\n", encoding="utf-8")


def _apply(args: argparse.Namespace) -> None:
    outputs = [args.output, args.confidence, args.picture]
    _check_outputs(outputs, [args.classifier, args.image, *args.corrections], args.overwrite)
    for path in filter(None, outputs[:2]):
        if Path(path).suffix.lower() not in (".tif", ".tiff"):
            raise InputError(f"{path}: this output is a GeoTIFF; end the name with .tif")
    from lossmap.inputs.photos.apply import write_classes
    from lossmap.inputs.photos.classifier import read_classifier
    from lossmap.inputs.photos.filters import Filters
    from lossmap.inputs.photos.photo import open_photo
    from lossmap.inputs.photos.polygons import Polygons, missed
    from lossmap.inputs.photos.stream import Chunking

    if args.picture:
        from lossmap.outputs.plots.figure import check_picture, save
        from lossmap.outputs.plots.photo import draw_classes

        check_picture(args.picture, args.overwrite)
    classifier, legend = read_classifier(args.classifier), _legend(args)
    filters, chunking = Filters(args.majority, args.min_pixels), Chunking(args.chunk, args.threads)
    with open_photo(args.image, args.bands) as photo:
        photo.place = photo.place.completed(args.image, args.corner, args.resolution, args.input_crs)
        corrections = [Polygons(path, photo, legend) for path in args.corrections]
        for path, polygons in zip(args.corrections, corrections, strict=True):
            if not polygons.on_image:
                warn(missed(path, photo))
        counts = write_classes(
            classifier,
            photo,
            args.output,
            confidence=args.confidence,
            corrections=corrections,
            filters=filters,
            chunking=chunking,
            overwrite=args.overwrite,
        )
        if args.picture:
            figure = draw_classes(photo, classifier.imagery.white_for(photo), args.output, counts)
            save(figure, args.picture, args.overwrite)
    shares = (f"{cover.label} {count / sum(counts.values()):.1%}" for cover, count in counts.items() if count)
    print(f"Wrote {args.output}: {', '.join(shares)}")
    if photo.place.wkt is None:
        lacking = "--input-crs" if photo.place.transform else "--corner and --resolution"
        print(f"it is not on the map; to make a scene from it, classify again with {lacking}")

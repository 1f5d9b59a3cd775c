"""``lossmap profile``."""

import argparse
from typing import TYPE_CHECKING

from lossmap.cli.models import aligned
from lossmap.cli.options import add_model, add_output, pairs
from lossmap.cli.table_options import add_table_options, load_sites
from lossmap.core.errors import InputError, finite, some

if TYPE_CHECKING:
    from lossmap.network.profile import Profile


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("scene", metavar="SCENE", help="a store made by 'lossmap scene'")
    parser.add_argument("sites", metavar="SITES", help="the site table, one row per sector")
    parser.add_argument("--site", metavar="NAME", help="the sector, if the table has several")
    place = parser.add_mutually_exclusive_group(required=True)
    place.add_argument("--to", nargs=2, type=float, metavar=("LAT", "LON"), help="the receiver, in degrees")
    place.add_argument("--to-xy", nargs=2, type=float, metavar=("X", "Y"), help="or in the scene's CRS")
    add_output(parser, "OUT.png", required=False)
    add_model(parser)
    add_table_options(parser)


def _report(link: "Profile") -> str:
    from lossmap.analysis.statistics.summary import CAUTIONS
    from lossmap.kernels.models.basic import break_point_m, fresnel_radius_m

    site, distance_m = link.site, link.features["distance_m"]
    lengths = ("distance", "building", "road", "tree", "plain", "water", "nodata", "canopy_depth")
    metres = {name.replace("_", " "): link.features[f"{name}_m"] for name in lengths} | {
        "break point": break_point_m(site.frequency_mhz, site.height_m, link.rx_height_m),
        "Fresnel radius at mid-path": fresnel_radius_m(distance_m / 2, distance_m / 2, site.frequency_mhz),
    }
    parts = {f"{name.removesuffix('_loss_db')} part alone": value for name, value in link.parts_db.items()}
    decibels = link.terms_db | {f"path loss ({link.model})": link.loss_db} | parts
    rows = [
        ["line of sight", f"{'yes' if link.features['line_of_sight'] else 'no':>9}", ""],
        ["buildings crossed", f"{link.features['buildings_crossed']:9.0f}", ""],
        *([name, f"{value:9.1f}", "m"] for name, value in metres.items()),
        ["", "", ""],
        *([name, f"{value:9.1f}", "dB"] for name, value in decibels.items()),
        ["received power", f"{link.eirp_dbm - link.loss_db:9.1f}", "dBm"],
    ]
    cautions = ", ".join(text for flag, text in CAUTIONS.items() if link.flags & flag)
    return aligned(rows) + (f"\nFlagged: {cautions}" if cautions else "")


def run(args: argparse.Namespace) -> None:
    from lossmap.inputs.scene.store import open_scene
    from lossmap.network.job import Network
    from lossmap.network.points import locate_points, sector_numbers
    from lossmap.network.profile import profile_of
    from lossmap.outputs.plots.figure import check_picture
    from lossmap.outputs.plots.link import plot_link
    from lossmap.propagation.models.choose import choose_model

    if args.output:
        check_picture(args.output, args.overwrite)
    setup, scene = choose_model(args.model, pairs(args.param, "--param")), open_scene(args.scene)
    sites = load_sites(args, args.sites)
    if not args.site and len(sites) > 1:
        raise InputError(
            f"{args.sites} has several sectors; name one with --site: {some(s.name for s in sites)}"
        )
    site = sites[sector_numbers(sites, [args.site], lambda _: "--site")[0] if args.site else 0]
    network, flag = Network.of(scene, site, setup, None, args.rx_height), "--to" if args.to else "--to-xy"
    given = [finite(flag, value) for value in args.to or args.to_xy]
    place = (*given, None, None) if args.to else (None, None, *given)
    x, y, _ = locate_points(network.reader.grid, place, lambda _: flag)
    link = profile_of(network, x.item(), y.item())
    print(_report(link))
    if args.output:
        plot_link(link, args.output, scene.attrs.get("credit"), args.overwrite)
        print(f"Wrote {args.output}")

"""``lossmap view``."""

import argparse

from lossmap.cli.options import add_model, pairs
from lossmap.cli.radio_options import add_radio, radio_options
from lossmap.cli.table_options import add_table_options, load_sites, table_options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("scene", metavar="SCENE|RESULT", help="a scene to plan on, or a result to browse")
    parser.add_argument("sites", nargs="?", metavar="SITES", help="the site table to start from")
    parser.add_argument(
        "--port", type=int, default=0, metavar="N", help="where to listen (default: any free port)"
    )
    parser.add_argument("--no-browser", action="store_true", help="only print the address")
    add_model(parser)
    parser.add_argument(
        "--radius",
        type=float,
        metavar="M",
        help="range of each site (default: the whole scene, unless it is large)",
    )
    add_radio(parser)
    add_table_options(parser)


def run(args: argparse.Namespace) -> None:
    from lossmap.outputs.viewer.serving import view

    view(
        args.scene,
        load_sites(args, args.sites) if args.sites else None,
        port=args.port,
        browser=not args.no_browser,
        model=args.model,
        params=pairs(args.param, "--param"),
        radius_m=args.radius,
        rx_height_m=args.rx_height,
        table={"like": args.sites, **table_options(args, "sites")} if args.sites else None,
        **radio_options(args),
    )

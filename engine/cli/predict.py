"""``lossmap predict``."""

import argparse

from lossmap.cli.options import add_model, add_output, pairs
from lossmap.cli.table_options import add_table_options, load_points, load_sites


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("scene", metavar="SCENE", help="a store made by 'lossmap scene'")
    parser.add_argument("sites", metavar="SITES", help="the site table, one row per sector")
    parser.add_argument("points", metavar="POINTS", help="receivers; one without a site gets its best server")
    add_output(parser, "OUT.csv")
    add_model(parser)
    parser.add_argument("--radius", type=float, metavar="M", help="how far to look for a best server")
    add_table_options(parser)


def run(args: argparse.Namespace) -> None:
    import numpy as np

    from lossmap.core.layers import Flag
    from lossmap.core.storage.files import check_output
    from lossmap.inputs.scene.store import open_scene
    from lossmap.inputs.tables.points import write_points
    from lossmap.network.job import Network
    from lossmap.network.points import predict_points
    from lossmap.propagation.models.choose import choose_model

    check_output(args.output, args.overwrite)
    setup, scene = choose_model(args.model, pairs(args.param, "--param")), open_scene(args.scene)
    network = Network.of(scene, load_sites(args, args.sites), setup, args.radius, args.rx_height)
    points = load_points(args, args.points)
    heights = (
        args.rx_height
        if points.rx_height_m is None
        else np.nan_to_num(points.rx_height_m, nan=args.rx_height)
    )
    found = predict_points(
        network, (points.lat, points.lon, points.x, points.y), points.site, heights, points.origin
    )
    added = {name: found[name] for name in ("path_loss_db", "rx_power_dbm", "flags")}
    if len(network.sites) > 1 and (points.site is None or (points.site == "").any()):
        added["server"] = np.array([*(site.name for site in network.sites), ""], object)[found["best_server"]]
    write_points(points, added, args.output, args.overwrite)
    outside = np.count_nonzero(found["flags"] & Flag.OUTSIDE_MODEL_RANGE)
    print(f"Wrote {args.output}: {len(points):,} points, {outside:,} of them outside the model's range")

"""What ``compare``, ``tune`` and ``train`` share."""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from lossmap.cli.models import aligned
from lossmap.cli.options import add_rx_height, names
from lossmap.cli.table_options import add_table_options, load_measurements, load_sites
from lossmap.core.errors import InputError

if TYPE_CHECKING:
    from lossmap.analysis.calibration.folds import Split
    from lossmap.analysis.calibration.sensitivity import Sweep
    from lossmap.analysis.calibration.validate import Outcome


def add_survey(parser: argparse.ArgumentParser) -> None:
    """The inputs, and how measurements are grouped, averaged, held out and drawn."""
    add = parser.add_argument
    add("scene", nargs="?", metavar="SCENE", help="a store made by 'lossmap scene'; - or nothing for none")
    add("sites", metavar="SITES", help="the site table, one row per sector")
    add("measurements", metavar="MEASUREMENTS", help="path loss or received level, by position or distance")
    add(
        "--offset-by", type=names, default=[], metavar="A,B", help="fit a constant per group of these columns"
    )
    held = parser.add_mutually_exclusive_group().add_argument
    held("--fold-column", metavar="C", help="hold out the folds or routes in this column, in place of blocks")
    held("--block", type=float, metavar="M", help="side of the held-out blocks (default: 100 in a town)")
    add("--average", metavar="M|40wl", help="average in squares of so many metres, or of 40 wavelengths")
    add("--seed", type=int, default=0, metavar="N", help="for folds and learners (default: 0)")
    add("--plot", metavar="OUT.png", help="draw the measurements and the held-out predictions")
    add_rx_height(parser)
    add_table_options(parser)


def has_scene(args: argparse.Namespace) -> bool:
    """Whether the command was given geodata."""
    return args.scene not in (None, "-")


def check_options(args: argparse.Namespace) -> None:
    """Refuse, before any work, outputs that cannot be written and options that cannot be used."""
    from lossmap.core.storage.files import check_output

    if args.seed < 0:
        raise InputError(f"--seed must not be negative, got {args.seed}")
    if not has_scene(args) and Path(args.sites).suffix == ".zarr":
        raise InputError("give SCENE SITES MEASUREMENTS; one of the two tables is missing")
    outputs = [Path(path).resolve() for path in (args.output, args.plot) if path]
    if len({*outputs} - {Path(args.sites).resolve(), Path(args.measurements).resolve()}) < len(outputs):
        raise InputError("-o and --plot must each name a file of its own, and no input")
    if args.output and check_output(args.output, args.overwrite).suffix.lower() != ".json":
        raise InputError(f"{args.output}: this command writes JSON; end the name with .json")
    if args.plot:
        from lossmap.outputs.plots.figure import check_picture

        check_picture(args.plot, args.overwrite)


def load_split(args: argparse.Namespace) -> "Split":
    """Read the inputs, and split the measurements into folds."""
    from lossmap.analysis.calibration.folds import split
    from lossmap.analysis.calibration.gather import average, gather
    from lossmap.inputs.scene.store import open_scene

    survey = gather(
        open_scene(args.scene) if has_scene(args) else None,
        load_sites(args, args.sites),
        load_measurements(args, args.measurements),
        offset_by=args.offset_by,
        fold_column=args.fold_column,
        rx_height_m=args.rx_height,
    )
    if args.average is not None:
        count, survey = len(survey), average(survey, args.average)
        print(f"Averaged {count:,} rows into {len(survey):,} local means")
    return split(survey, args.block, args.seed)


def print_errors(split: "Split", outcomes: "Sequence[Outcome]") -> None:
    """The table of errors."""
    from lossmap.analysis.calibration.report import error_rows

    groups = len(split.survey.group_names)
    offsets = f", with offsets for {groups:,} groups" if groups else ""
    print(f"\n{len(split.survey):,} measurements{offsets}; held out in {split.summary}.")
    print(f"Errors are predicted minus measured loss, in dB.\n\n{aligned(error_rows(outcomes))}")


def print_caveats(split: "Split", outcomes: "Sequence[Outcome]", reference: str) -> None:
    """Say if the first model does worse than the last, the baseline, and where its level comes from."""
    outcome, line = outcomes[0], outcomes[-1]
    if outcome.held_out.rmse_db > line.held_out.rmse_db + 0.5:
        print("\nOn held-out measurements this model does worse than a line against distance.")
    if offsets := list(outcome.offsets_db.values()):
        source = (
            "the measured losses" if split.survey.absolute else f"{reference}, as the powers may be unknown"
        )
        print(
            f"\nThe model's mean level is that of {source}. The groups measure {min(offsets):+.1f} to "
            f"{max(offsets):+.1f} dB more loss; maps leave these offsets out."
        )


def write_outputs(
    args: argparse.Namespace,
    document: dict[str, Any],
    split: "Split",
    outcomes: "Sequence[Outcome]",
    sweep: "Sweep | None" = None,
) -> None:
    """Write the JSON file and the plot that were asked for; if the plot fails, neither."""
    from contextlib import ExitStack

    from lossmap.analysis.calibration.report import write_json
    from lossmap.core.storage.files import atomic_file

    with ExitStack() as files:
        if args.output:
            write_json(document, files.enter_context(atomic_file(args.output, args.overwrite)))
        if args.plot:
            from lossmap.outputs.plots.calibration import draw_calibration
            from lossmap.outputs.plots.figure import save

            save(draw_calibration(split, outcomes, sweep), args.plot, args.overwrite)
    if written := [path for path in (args.output, args.plot) if path]:
        print(f"\nWrote {' and '.join(written)}")

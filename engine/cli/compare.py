"""``lossmap compare``."""

import argparse

from lossmap.cli.calibration import (
    add_survey,
    check_options,
    has_scene,
    load_split,
    print_errors,
    write_outputs,
)
from lossmap.cli.options import add_output, add_pairs, pairs


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--model",
        action="append",
        default=[],
        metavar="NAME",
        help="a model, a fitted .json file or a learner; repeatable (default: every model)",
    )
    add_pairs(parser, "--param", "K=V", "a parameter, for each model that has it")
    parser.add_argument(
        "--fitted", action="store_true", help="also list each model tuned and, without --model, every learner"
    )
    add_output(parser, "REPORT.json", required=False)
    add_survey(parser)


def run(args: argparse.Namespace) -> None:
    from lossmap.analysis.calibration.compare import compare, entries
    from lossmap.analysis.calibration.report import report_of

    check_options(args)
    rows = entries(args.model, pairs(args.param, "--param"), args.fitted, has_scene(args), args.seed)
    split = load_split(args)
    outcomes, failed = compare(rows, split)
    print_errors(split, outcomes)
    for name, why in failed.items():
        print(f"{name} did not run: {why}")
    write_outputs(args, report_of(split, outcomes, args.seed) | {"not_run": failed}, split, outcomes)

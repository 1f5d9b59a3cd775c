"""``lossmap tune``."""

import argparse

from lossmap.cli.calibration import (
    add_survey,
    check_options,
    load_split,
    print_caveats,
    print_errors,
    write_outputs,
)
from lossmap.cli.models import aligned
from lossmap.cli.options import add_output, add_pairs, names, pairs


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--model", required=True, metavar="NAME", help="see 'lossmap models', or a tuned .json file")
    add_pairs(parser, "--param", "K=V", "a parameter's value, or where its fit starts")
    add("--fit", type=names, metavar="A,B", help="the parameters to fit (default: a few for each model)")
    add("--robust", type=float, metavar="DB", help="larger errors count only linearly (default: 16)")
    add(
        "--sweep",
        action="append",
        default=[],
        metavar="NAME[=LOW:HIGH]",
        help="show how the error depends on a parameter; once or twice",
    )
    add_output(parser, "MODEL.json")
    add_survey(parser)


def run(args: argparse.Namespace) -> None:
    from dataclasses import replace
    from functools import partial

    from lossmap.analysis.calibration.compare import start_of, tuned_predictor, tuner
    from lossmap.analysis.calibration.report import estimate_rows, report_of, sweep_rows
    from lossmap.analysis.calibration.sensitivity import sweep, sweep_axes
    from lossmap.analysis.calibration.tune import ROBUST_DB
    from lossmap.analysis.calibration.validate import BASELINE, baseline, predictor, validate
    from lossmap.core.errors import positive, warn

    check_options(args)
    robust_db = ROBUST_DB if args.robust is None else positive("--robust", args.robust)
    params = pairs(args.param, "--param")
    (kind, start), fit = start_of(args.model, params), tuner(args.model, params, args.fit, robust_db)
    split = load_split(args)
    sweep_axes(start(split.survey), args.sweep)
    tuning, untuned = fit(split.survey), predictor(start(split.survey))
    swept = sweep(tuning.setup, split.survey, args.sweep) if args.sweep else None
    outcomes = [
        validate(f"{kind}, tuned", partial(tuned_predictor, fit), split, predictor(tuning.setup)),
        validate(f"{kind}, at the start", lambda _survey: untuned, split),
        validate(BASELINE, baseline, split),
    ]
    if tuning.estimates:
        print(f"\n{aligned(estimate_rows(tuning.estimates))}")
    for name, why in tuning.held.items():
        print(f"Not fitted: {name} {why}")
    if doubts := [f"{each.name} {each.problem}" for each in tuning.estimates if each.problem]:
        warn(f"the measurements do not determine every parameter: {'; '.join(doubts)}; --fit chooses others")
    print_errors(split, outcomes)
    print_caveats(split, outcomes, "auto" if kind == "perez_vega" else f"{kind} before tuning")
    report = report_of(split, outcomes, args.seed)
    report |= {"estimates": [each._asdict() for each in tuning.estimates], "not_fitted": tuning.held}
    if swept:
        print(f"\nTraining RMSE in dB, with the other parameters as tuned:\n{aligned(sweep_rows(swept))}")
        report["sweep"] = swept.record()
    write_outputs(args, replace(tuning.fitted, report=report).document(), split, outcomes, swept)

"""``lossmap train``."""

import argparse

from lossmap.cli.calibration import (
    add_survey,
    check_options,
    load_split,
    print_caveats,
    print_errors,
    write_outputs,
)
from lossmap.cli.options import add_output
from lossmap.core.errors import InputError, unknown


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--learner", required=True, metavar="fcm|mlp|anfis|boosted", help="what to train")
    parser.add_argument(
        "--no-land-cover",
        dest="land_cover",
        action="store_false",
        help="fcm, mlp and anfis: leave out the five shares of land cover around the receiver",
    )
    add_output(parser, "MODEL.json")
    add_survey(parser)


def run(args: argparse.Namespace) -> None:
    from dataclasses import replace
    from functools import partial

    from lossmap.analysis.calibration.compare import trained_predictor
    from lossmap.analysis.calibration.report import report_of
    from lossmap.analysis.calibration.train import train
    from lossmap.analysis.calibration.validate import BASELINE, baseline, predictor, validate
    from lossmap.propagation.models.fitted_weights import LEARNERS, RAYLESS_INPUTS

    check_options(args)
    if args.learner not in LEARNERS:
        raise unknown("learner", args.learner, LEARNERS)
    if args.learner == "boosted" and not args.land_cover:
        raise InputError("boosted reads path features, land cover among them; drop --no-land-cover")
    split = load_split(args)
    fitted = train(args.learner, split.survey, args.land_cover, args.seed)
    fit = partial(trained_predictor, args.learner, args.land_cover, args.seed)
    outcomes = [
        validate(args.learner, fit, split, predictor(fitted.setup())),
        validate(BASELINE, baseline, split),
    ]
    learned = fitted.learned or {}
    inputs = [each["name"] for each in learned["inputs"]]
    units = {"boosted": "trees", "mlp": "hidden units"}.get(args.learner, "rules")
    print(f"\n{args.learner} has {len(learned['units'])} {units} on {', '.join(inputs)}.")
    if not split.survey.has_scene:
        missing = (name for name in RAYLESS_INPUTS if name not in inputs)
        print(f"Left out, as there is no scene and no full column: {', '.join(missing)}.")
    print_errors(split, outcomes)
    print_caveats(split, outcomes, "auto")
    write_outputs(
        args, replace(fitted, report=report_of(split, outcomes, args.seed)).document(), split, outcomes
    )

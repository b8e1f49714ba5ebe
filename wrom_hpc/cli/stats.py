"""`wrom stats`: the statistics of a model's outputs, as JSON."""

import argparse
import json
from pathlib import Path

from wrom_hpc.cli.options import repeat_warnings


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "Each option defaults to its value in the study's [statistics] table."
    parser.add_argument("model", metavar="ROM", type=Path, help="a rom.h5, or a run's folder")
    parser.add_argument("--samples", type=int, metavar="M", help="the number of points")
    parser.add_argument("--seed", type=int, help="the seed of the points")
    parser.add_argument("--method", choices=("sobol", "monte-carlo"), help="the kind of points")
    parser.add_argument(
        "--quantile", type=float, action="append", metavar="P", help="a probability; repeatable"
    )
    parser.add_argument(
        "--threshold",
        type=_threshold,
        action="append",
        metavar="OUTPUT=VALUE",
        help="report the probability that OUTPUT exceeds VALUE; repeatable",
    )


def _threshold(text: str) -> tuple[str, float]:
    name, _, value = text.rpartition("=")
    try:
        if name:
            return name, float(value)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not OUTPUT=VALUE, such as integral=0.02")


def execute(arguments: argparse.Namespace) -> None:
    from wrom_hpc.online.model import load

    thresholds: dict[str, list[float]] = {}
    for name, value in arguments.threshold or ():
        thresholds.setdefault(name, []).append(value)
    model = load(arguments.model)
    statistics = model.statistics(
        arguments.samples,
        seed=arguments.seed,
        method=arguments.method,
        quantiles=arguments.quantile,
        thresholds=thresholds or None,
    )
    print(json.dumps(statistics, indent=2, allow_nan=False))
    repeat_warnings(statistics["warnings"])

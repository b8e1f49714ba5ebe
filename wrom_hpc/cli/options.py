"""Arguments that several commands share."""

import argparse


def add_study_arguments(parser: argparse.ArgumentParser) -> None:
    """Add STUDY and --set, which give `arguments.study` (or None) and `arguments.overrides`."""
    parser.add_argument(
        "study",
        nargs="?",
        metavar="STUDY",
        help="a study file in TOML (default: the built-in thermal block)",
    )
    parser.add_argument(
        "--set",
        dest="overrides",
        action="append",
        default=[],
        metavar="TABLE.KEY=VALUE",
        help="change one key of the study, such as reduction.size=30; may be repeated",
    )

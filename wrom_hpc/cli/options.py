"""What several commands share."""

import argparse
import sys
from collections.abc import Iterable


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


def repeat_warnings(sentences: Iterable[str]) -> None:
    """Print a model's warnings on standard error, after all that went to standard output."""
    from wrom_hpc.report.words import printable

    sys.stdout.flush()
    for sentence in dict.fromkeys(sentences):
        print(f"wrom: warning: {printable(sentence)}", file=sys.stderr, flush=True)

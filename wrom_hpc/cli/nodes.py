"""`wrom nodes`: a study's training set as CSV."""

import argparse
import sys

from wrom_hpc.cli.options import add_study_arguments


def configure(parser: argparse.ArgumentParser) -> None:
    add_study_arguments(parser)


def execute(arguments: argparse.Namespace) -> None:
    import numpy as np

    from wrom_hpc.reading.tables import write_csv
    from wrom_hpc.study import load_study

    study = load_study(arguments.study, arguments.overrides)
    space = study.parameter_space()
    training_set = study.training_set(space)
    rows = np.column_stack([training_set.nodes, training_set.weights])
    write_csv(sys.stdout, [*space.names, "weight"], rows)

"""Dispatch to the module of one command, and turn its errors into an exit status.

A command's module has `configure(parser)` and `execute(arguments)`. Only the chosen one is
imported, and it imports its heavy libraries inside `execute`, so `--help` starts no PETSc.
"""

import argparse
import importlib
import sys
import warnings
from collections.abc import Sequence

from wrom_hpc.cli.failures import report_failure
from wrom_hpc.cli.parallel import speak_once, split_petsc_arguments
from wrom_hpc.cli.streams import checked_streams
from wrom_hpc.runtime.startup import use_one_thread
from wrom_hpc.version import __version__

COMMANDS = {
    "run": "build a reduced model, alone or under mpiexec",
    "init": "write an example study",
    "nodes": "print a study's training set as CSV",
    "evaluate": "evaluate a model at the points of a CSV file",
    "stats": "print the statistics of a model's outputs as JSON",
    "serve": "serve a model to other programs, by UM-Bridge",
    "info": "describe a model or a mesh",
    "convert": "write a mesh as a file that all ranks read together",
    "field": "write the full field at a parameter point for ParaView",
    "reproduce": "run the paper's experiments",
    "job": "write a SLURM job file",
    "doctor": "check the installation",
    "install-stack": "install Firedrake, PETSc and SLEPc into this Python environment",
}
# The commands that run under mpiexec, where one rank speaks for all.
_PARALLEL = ("run", "field", "reproduce")


def _parse(argv: Sequence[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="wrom",
        description="Weighted reduced order models for elliptic PDEs with random inputs.",
        epilog="Exit status: 0 done, 1 failed, 2 bad input, 75 stopped early with a checkpoint.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"wrom-hpc {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for name, purpose in COMMANDS.items():
        command = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        if argv and argv[0] == name:
            module = importlib.import_module(f"wrom_hpc.cli.{name.replace('-', '_')}")
            module.configure(command)
            command.set_defaults(execute=module.execute)
    petsc_arguments: list[str] = []
    if argv and argv[0] in _PARALLEL:
        argv, petsc_arguments = split_petsc_arguments(argv)
    try:
        return parser.parse_args(argv, argparse.Namespace(petsc_arguments=petsc_arguments))
    finally:
        sys.stdout.flush()  # of --help and --version, which exit


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    print(f"wrom: warning: {message}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status."""
    argv = sys.argv[1:] if argv is None else argv
    with checked_streams() as errors:
        if argv and argv[0] in _PARALLEL:
            use_one_thread()
            status = speak_once(lambda: _parse(argv), _execute)
        else:
            status = report_failure(lambda: _execute(_parse(argv)))
    return status or int(errors.has_failed)  # a warning may have been lost


def _execute(arguments: argparse.Namespace) -> int:
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        return arguments.execute(arguments) or 0

"""`wrom serve`: a model for other programs, by the UM-Bridge protocol."""

import argparse
import signal
import sys
from contextlib import suppress
from pathlib import Path

from wrom_hpc.cli.options import repeat_warnings
from wrom_hpc.errors import InputError


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="ROM", type=Path, help="a rom.h5, or a run's folder")
    parser.add_argument(
        "--host", default="127.0.0.1", help="the address to listen on (default: %(default)s)"
    )
    parser.add_argument(
        "--port", type=int, default=4242, help="0 takes a free one (default: %(default)s)"
    )
    parser.add_argument(
        "--strict",
        action="store_true",
        help="keep to UM-Bridge's schema: send warnings in a header, not beside the output",
    )


def execute(arguments: argparse.Namespace) -> None:
    from wrom_hpc.online.model import load
    from wrom_hpc.report.words import printable
    from wrom_hpc.serving.protocol import NAME
    from wrom_hpc.serving.server import Server

    if not 0 <= arguments.port < 2**16:
        raise InputError(f"--port {arguments.port}: give a number from 0 to 65535")
    model = load(arguments.model)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    address = arguments.host, arguments.port
    with suppress(KeyboardInterrupt), Server(model, *address, arguments.strict) as server:
        repeat_warnings(model.warnings)
        if not server.is_local:
            repeat_warnings(
                ["this server has no authentication: anyone who can reach it can use the model"]
            )
        for line in (
            f"input: {', '.join(model.parameter_names)}",
            f"output: {', '.join(model.output_names)}",
            f'serving "{NAME}" at {server.url}',
        ):
            print(f"wrom: {printable(line)}", file=sys.stderr, flush=True)
        server.serve_forever()

"""`wrom install-stack`: run the shipped installer for this interpreter."""

import argparse
import subprocess
import sys
import sysconfig
from importlib.util import find_spec
from pathlib import Path

from wrom_hpc.errors import WromError
from wrom_hpc.stack import require_stack


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = (
        "The first build takes about 15 minutes and needs Debian's packages. It is kept in "
        "~/.cache/wrom-hpc, or in WROM_CACHE, and other environments reuse it."
    )
    parser.add_argument(
        "--force", action="store_true", help="install even if this Python has a Firedrake"
    )


def _check_environment() -> None:
    """Refuse now what pip would refuse after the whole build."""
    managed = Path(sysconfig.get_path("stdlib"), "EXTERNALLY-MANAGED").exists()
    if managed and sys.prefix == sys.base_prefix:
        raise WromError(
            f"{sys.executable} belongs to the system; make an environment with "
            "`python3 -m venv`, install wrom-hpc there and run this command from it"
        )
    if find_spec("pip") is None:
        raise WromError(f"this Python has no pip; add it with `{sys.executable} -m ensurepip`")


def execute(arguments: argparse.Namespace) -> int:
    if find_spec("firedrake") and not arguments.force:
        if not find_spec("slepc4py"):
            raise WromError(
                "this Python has a Firedrake without SLEPc. Install the slepc4py that matches its "
                "PETSc, or replace that Firedrake with `wrom install-stack --force`."
            )
        require_stack()
        print("This Python already has Firedrake and SLEPc; `wrom doctor` checks them.")
        return 0
    _check_environment()
    installer = Path(__file__).parents[1] / "cluster" / "install_stack.sh"
    try:
        ended = subprocess.run(["bash", str(installer), sys.executable], check=False)
    except FileNotFoundError as error:
        raise WromError("the installer needs bash, on Debian or a system like it") from error
    except KeyboardInterrupt:
        raise WromError("stopped; the same command carries on from here") from None
    return 1 if ended.returncode else 0

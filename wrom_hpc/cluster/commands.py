"""Asking other programs, which may be missing, fail or hang."""

import re
import subprocess
from collections.abc import Sequence

PROBE_PREFIX = "wrom-probe "


def ask(command: Sequence[str], timeout: float) -> tuple[str, str]:
    """The command's output, and what went wrong if anything did."""
    try:
        process = subprocess.Popen(
            command,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            errors="replace",
        )
    except OSError as error:
        return "", f"cannot start {command[0]}: {error.strerror}"
    trouble = ""
    # Terminating comes before killing, so that a launcher can take its ranks along.
    for seconds, stop in ((timeout, process.terminate), (10, process.kill), (1, process.kill)):
        try:
            output = process.communicate(timeout=seconds)[0]
        except subprocess.TimeoutExpired as expired:
            output = (expired.output or b"").decode(errors="replace")
            trouble = f"no end after {timeout:g} s"
            stop()
        else:
            break
    if process.returncode and not trouble:
        said = [line.strip() for line in output.splitlines() if re.search("[a-z]", line)]
        said = [line for line in said if not line.startswith(PROBE_PREFIX)]
        errors = [line for line in said if re.search(r"\w(Error|Exception): ", line)]
        trouble = (errors[-1:] or said or [f"exit status {process.returncode}"])[0][:300]
    return output, trouble

"""The lock that keeps two runs out of one folder. It ends with its process."""

import fcntl
import os
import re
import socket
import warnings
from contextlib import suppress
from pathlib import Path

from wrom_hpc.errors import InputError, WromWarning
from wrom_hpc.files import writable_folder

_HOLDER = re.compile(rb"(process \d+ on \S*\n)?")


def take_lock(folder: Path) -> int:
    """Make the folder if need be, and lock it until the returned descriptor is closed."""
    writable_folder(folder)
    try:
        descriptor = os.open(folder / ".lock", os.O_RDWR | os.O_CREAT, 0o666)
    except OSError as error:
        raise InputError(f"cannot write to {folder}: {error.strerror}") from None
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        holder = os.read(descriptor, 200).decode(errors="replace").strip()
        os.close(descriptor)
        raise InputError(
            f"{folder} is in use by another run ({holder}); wait for it to end, "
            "or choose another folder"
        ) from None
    except OSError:  # ENOLCK on NFS, ENOSYS on Lustre, 524 on Cray's DVS, and others elsewhere
        message = f"{folder} is on a file system without locks; start one run at a time"
        warnings.warn(message, WromWarning, stacklevel=2)
    # The name is a courtesy. A full disk is met later, and another program's file keeps its text.
    with suppress(OSError):
        if _HOLDER.fullmatch(os.read(descriptor, 1000)):
            os.ftruncate(descriptor, 0)
            os.pwrite(descriptor, f"process {os.getpid()} on {socket.gethostname()}\n".encode(), 0)
            os.fsync(descriptor)  # so that another node can name this one
    return descriptor

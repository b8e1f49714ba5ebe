"""The rom.h5 format: arrays, one JSON text, a version and a checksum. See docs/formats.md."""

import hashlib
import io
import json
from pathlib import Path
from typing import Any, BinaryIO

import h5py
import numpy as np

from wrom_hpc.errors import InputError, refuse_newer
from wrom_hpc.files import atomic
from wrom_hpc.online.data import ModelData
from wrom_hpc.online.layout import Arrays, Contents, contents_of, model_of

FORMAT = "wrom-hpc reduced model"
FORMAT_VERSION = 4

_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"


def write_model(path: Path, data: ModelData) -> None:
    """Write a model atomically."""
    contents = contents_of(data)
    text = json.dumps(contents.description).encode("ascii")
    arrays = contents.arrays | {"description": np.array(text)}
    image = io.BytesIO()
    # From its 1.8 format on, HDF5 checksums its own structure, except for strings of variable
    # length. With fixed strings, and our checksum of the contents, no byte in use is unguarded.
    with h5py.File(image, "w", libver=("v108", "v108")) as file:
        file.attrs["format"] = np.bytes_(FORMAT)
        file.attrs["format_version"] = contents.version
        file.attrs["sha256"] = np.bytes_(_checksum(arrays))
        for name, array in arrays.items():
            file.create_dataset(name, data=array)
    with atomic(Path(path)) as partial:
        partial.write_bytes(image.getbuffer())


def read_model(path: Path) -> ModelData:
    """Read a model, or raise an InputError that says whether it is foreign, newer or damaged."""
    try:
        # Given a stream, HDF5 takes no file lock, which many cluster file systems lack.
        with open(path, "rb") as stream:
            arrays = _read_arrays(path, stream)
    except OSError as error:
        raise InputError(
            f"{path}: cannot read it: {error.strerror}; give the rom.h5 that `wrom run` wrote"
        ) from error
    try:
        return model_of(Contents(json.loads(arrays["description"].item()), arrays))
    except (LookupError, TypeError, ValueError) as error:
        raise _damaged(path, f"its contents do not make a model: {error}") from error


def _damaged(path: Path, cause: str) -> InputError:
    return InputError(f"{path}: the file is damaged ({cause}); copy it again, or rerun the study")


def _read_arrays(path: Path, stream: BinaryIO) -> Arrays:
    start = stream.read(len(_HDF5_SIGNATURE))
    if not start:
        raise _damaged(path, "it is empty")
    if not _HDF5_SIGNATURE.startswith(start):
        raise InputError(
            f"{path}: not an HDF5 file, so either not a reduced model or a damaged one; "
            "give the rom.h5 that `wrom run` wrote"
        )
    arrays: Arrays = {}

    def collect(name: str, item: h5py.HLObject) -> None:
        if isinstance(item, h5py.Dataset):
            if item.external or item.is_virtual or item.dtype.kind not in "fiubS":
                raise _damaged(path, f"{name} is not plain data")
            arrays[name] = np.asarray(item[()])

    try:
        with h5py.File(stream, "r") as file:
            _check_format(path, dict(file.attrs))
            file.visititems(collect)
            checksum = _text(file.attrs["sha256"])
    except InputError:
        raise
    except Exception as error:  # h5py maps HDF5's failures to half a dozen built-in exceptions.
        cause = "it is truncated" if "truncated" in str(error) else f"HDF5 says: {error}"
        raise _damaged(path, cause) from error
    if checksum != _checksum(arrays):
        raise _damaged(path, "its checksum does not match")
    return arrays


def _check_format(path: Path, attributes: dict[str, Any]) -> None:
    if _text(attributes.get("format")) != FORMAT:
        raise InputError(
            f"{path}: an HDF5 file, but not a reduced model of wrom-hpc; "
            "give the rom.h5 that `wrom run` wrote"
        )
    version = attributes.get("format_version")
    if not isinstance(version, np.integer) or version < 1:
        raise _damaged(path, f"its format version is {version}")
    refuse_newer(path, int(version), FORMAT_VERSION)


def _text(value: object) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _checksum(arrays: Arrays) -> str:
    digest = hashlib.sha256()
    for name, array in sorted(arrays.items()):
        digest.update(f"{name} {array.dtype.str} {list(array.shape)}\n".encode())
        digest.update(array.tobytes())
    return digest.hexdigest()

"""The rom.h5 format: arrays, one JSON text, a version and a checksum. See docs/formats.md."""

import hashlib
import io
import json
from pathlib import Path
from typing import Any, BinaryIO

import h5py
import numpy as np

from wrom_hpc.errors import InputError
from wrom_hpc.files import atomic
from wrom_hpc.online.certificate import Certificate, Coercivity
from wrom_hpc.online.coefficients import AffineCoefficients, Coefficients, Interpolated
from wrom_hpc.online.data import Checks, Fluxes, ModelData, Validation
from wrom_hpc.online.duals import Dual
from wrom_hpc.online.quadrature.terms import Quadrature
from wrom_hpc.reading.expressions import Expression
from wrom_hpc.sampling import ParameterSpace
from wrom_hpc.version import __version__

FORMAT = "wrom-hpc reduced model"
# Version 2 adds fluxes, and 3 all that `_version` asks about. A model is written in the lowest
# version that holds it, so that older releases read what they can.
FORMAT_VERSION = 3

_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_ROLES = ("operator", "source", "lifting")
_MEASURES = ("resolution", "scales", "mesh_outputs", "mesh_extremes")
_MODEL = ("operator", "load", "outputs", "lifting_outputs", *_MEASURES)
_CERTIFICATE = ("table", "slack", "output_norms", "compliance", "rounding", "flux_norms")
_COERCIVITY = ("reference", "lower", "upper", "regions", "constraints", "signs")
_VALIDATION = ("points", "outputs", "errors", "energy_errors", "floors")
_FLUXES = ("indices", "operator", "load")
_CHECKS = ("points", "outputs", "shares")
_OPTIONAL = (*_MEASURES, "rounding", "regions", "flux_norms", "constraints", "signs")
_DUAL = ("operator", "load", "coupling", "coupled_load")

Arrays = dict[str, np.ndarray]


def _version(data: ModelData) -> int:
    if data.quadrature or data.duals or data.parameters.copula.pairs or not data.symmetric:
        return 3
    return 2 if data.fluxes else 1


def write_model(path: Path, data: ModelData) -> None:
    """Write a model atomically."""
    arrays = _to_arrays(data)
    image = io.BytesIO()
    # From its 1.8 format on, HDF5 checksums its own structure, except for strings of variable
    # length. With fixed strings, and our checksum of the contents, no byte in use is unguarded.
    with h5py.File(image, "w", libver=("v108", "v108")) as file:
        file.attrs["format"] = np.bytes_(FORMAT)
        file.attrs["format_version"] = _version(data)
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
        return _from_arrays(arrays)
    except (KeyError, TypeError, ValueError) as error:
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
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path}: written by a newer release, in format version {version}; wrom-hpc "
            f"{__version__} reads up to version {FORMAT_VERSION}, so upgrade wrom-hpc"
        )


def _text(value: object) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _checksum(arrays: Arrays) -> str:
    digest = hashlib.sha256()
    for name, array in sorted(arrays.items()):
        digest.update(f"{name} {array.dtype.str} {list(array.shape)}\n".encode())
        digest.update(array.tobytes())
    return digest.hexdigest()


def _to_arrays(data: ModelData) -> Arrays:
    arrays: Arrays = {}

    def add(prefix: str, owner: object, names: tuple[str, ...]) -> None:
        for name in names:
            if (value := getattr(owner, name)) is not None:
                arrays[prefix + name] = np.asarray(value, "<f8")

    description: dict[str, Any] = {
        "parameters": data.parameters.to_data(),
        "output_names": data.output_names,
        "approximate": bool(data.approximate),
        "metadata": data.metadata,
        "warnings": data.warnings,
        "coefficients": {
            role: [
                _describe_block(block, f"coefficients/{role}/{index}/", arrays)
                for index, block in enumerate(getattr(data.coefficients, role).blocks)
            ]
            for role in _ROLES
        },
    }
    add("", data, _MODEL)
    if data.certificate:
        coercivity = data.certificate.coercivity
        add("certificate/", data.certificate, _CERTIFICATE)
        add("coercivity/", coercivity, _COERCIVITY)
        description["coercivity"] = {
            "constant": float(coercivity.constant),
            "rigorous": bool(coercivity.rigorous),
        }
    if data.fluxes:
        add("fluxes/", data.fluxes, _FLUXES)
        arrays["fluxes/indices"] = np.asarray(data.fluxes.indices, "<i8")
    if data.parameters.copula.pairs:
        description["correlation"] = data.parameters.copula.pairs
    if not data.symmetric:
        description["symmetric"] = False
    for number, dual in enumerate(data.duals):
        description.setdefault("duals", []).append({"index": dual.index, "is_flux": dual.is_flux})
        add(f"duals/{number}/", dual, _DUAL)
        if dual.certificate:
            add(f"duals/{number}/certificate/", dual.certificate, _CERTIFICATE)
    if data.quadrature:
        description["quadrature"], own = data.quadrature.to_data()
        arrays |= {f"quadrature/{name}": np.asarray(each, "<f8") for name, each in own.items()}
    if data.validation:
        add("validation/", data.validation, _VALIDATION)
    if data.checks:
        add("checks/", data.checks, _CHECKS)
    arrays["description"] = np.array(json.dumps(description).encode("ascii"))
    return arrays


def _describe_block(block: Expression | Interpolated, prefix: str, arrays: Arrays) -> Any:
    """A block's JSON: an expression's text, or the texts of a block whose arrays join `arrays`."""
    if isinstance(block, Expression):
        return block.text
    parts = block.to_data()
    arrays.update({prefix + k: np.asarray(v) for k, v in parts.items() if not isinstance(v, str)})
    return {key: value for key, value in parts.items() if isinstance(value, str)}


def _from_arrays(arrays: Arrays) -> ModelData:
    def take(prefix: str, names: tuple[str, ...]) -> dict[str, Any]:
        present = (name for name in names if name not in _OPTIONAL or prefix + name in arrays)
        return {name: arrays[prefix + name] for name in present}

    def below(prefix: str) -> Arrays:
        return {k.removeprefix(prefix): v for k, v in arrays.items() if k.startswith(prefix)}

    def block(described: Any, prefix: str) -> Expression | Interpolated:
        if isinstance(described, str):
            return Expression(described)
        return Interpolated.from_data(described | below(prefix))

    def coefficients(role: str) -> Coefficients:
        blocks = enumerate(description["coefficients"][role])
        return Coefficients(
            space.names, tuple(block(item, f"coefficients/{role}/{i}/") for i, item in blocks)
        )

    description = json.loads(arrays["description"].item())
    space = ParameterSpace.from_data(description["parameters"], description.get("correlation", ()))
    certificate = validation = quadrature = None
    if "quadrature" in description:
        quadrature = Quadrature.from_data(description["quadrature"], below("quadrature/"))
    if "coercivity" in description:
        coercivity = Coercivity(**take("coercivity/", _COERCIVITY), **description["coercivity"])
        certificate = Certificate(coercivity=coercivity, **take("certificate/", _CERTIFICATE))
    duals = []
    for number, facts in enumerate(description.get("duals", ())):
        own = certificate and Certificate(
            coercivity=coercivity, **take(f"duals/{number}/certificate/", _CERTIFICATE)
        )
        duals.append(Dual(**facts, **take(f"duals/{number}/", _DUAL), certificate=own))
    if "validation/points" in arrays:
        validation = Validation(**take("validation/", _VALIDATION))
    return ModelData(
        parameters=space,
        coefficients=AffineCoefficients(*map(coefficients, _ROLES)),
        output_names=tuple(description["output_names"]),
        certificate=certificate,
        validation=validation,
        checks=Checks(**take("checks/", _CHECKS)) if "checks/points" in arrays else None,
        quadrature=quadrature,
        symmetric=description.get("symmetric", True),
        duals=tuple(duals),
        fluxes=Fluxes(**take("fluxes/", _FLUXES)) if "fluxes/indices" in arrays else None,
        approximate=description["approximate"],
        metadata=description["metadata"],
        warnings=tuple(map(str, description.get("warnings", ()))),
        **take("", _MODEL),
    )

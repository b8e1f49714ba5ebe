"""Which format a mesh file has, by its content, and one kind of refusal for all of them."""

import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import h5py

from wrom_hpc.errors import InputError
from wrom_hpc.meshfiles.access import PACKED_SUFFIXES, opened, packer_of, unpacked_name
from wrom_hpc.meshfiles.contents import Contents, MeshSource
from wrom_hpc.meshfiles.readers.abaqus import included_files, read_abaqus
from wrom_hpc.meshfiles.readers.dolfin import read_dolfin, region_files
from wrom_hpc.meshfiles.readers.exodus import read_exodus
from wrom_hpc.meshfiles.readers.gmsh import read_gmsh
from wrom_hpc.meshfiles.readers.med import read_med
from wrom_hpc.meshfiles.readers.medit import read_binary_medit, read_medit
from wrom_hpc.meshfiles.readers.vtk import piece_files, read_legacy_vtk, read_xml_vtk
from wrom_hpc.meshfiles.readers.xdmf import read_xdmf, xdmf_companions

_HEAD = 65_536
_ARRAYS = ("cell_tags", "facet_tags")
_GEOMETRIES = (".geo", ".step", ".stp", ".brep", ".iges", ".igs", ".stl")


@dataclass(frozen=True)
class Format:
    """A format. `sign` is a pattern in its first bytes, or an entry of its HDF5 file.

    `keys` are those of `MeshSource` that it takes, and `companions` the other files that it reads.
    """

    name: str
    sign: str
    read: Callable[[MeshSource], Contents] | None
    keys: tuple[str, ...] = ()
    companions: Callable[[MeshSource], list[Path]] = lambda _: []

    def contents(self, source: MeshSource) -> Contents:
        """What a file holds, unless it is a Firedrake checkpoint or converted."""
        assert self.read is not None
        with refusing(self.name):
            contents = self.read(source)
        if not contents.points or not contents.elements:
            lacking = "elements" if contents.points else "nodes"
            raise InputError(f"it has no {lacking}: it was saved before meshing, or only in part")
        return contents


CHECKPOINT = Format("Firedrake checkpoint", "topologies", None)
CONVERTED = Format("wrom-hpc mesh", "wrom_mesh", None)
_ABAQUS = Format(
    "Abaqus", r"(?i)^[ \t]*\*[ \t]*(node|heading|part|include)\b", read_abaqus, (), included_files
)
_IN_HDF5 = (
    CHECKPOINT,
    CONVERTED,
    Format("MED", "ENS_MAA", read_med),
    Format("Exodus", "connect1", read_exodus),
    Format("Exodus", "eb_prop1", read_exodus),
)
_OTHERS = (
    Format("Gmsh", r"\$MeshFormat|\A\s*\$NOD", read_gmsh),
    Format("Exodus", r"\ACDF[\x01\x02\x05]", read_exodus),
    Format("XDMF", r"<Xdmf\b", read_xdmf, (*_ARRAYS, "facet_file"), xdmf_companions),
    Format("VTU", r"<VTKFile\b", read_xml_vtk, _ARRAYS, piece_files),
    Format("VTK", r"(?i)\A\s*# vtk DataFile", read_legacy_vtk, _ARRAYS),
    Format("DOLFIN XML", r"<dolfin\b", read_dolfin, ("facet_file",), region_files),
    Format("Medit", r"(?i)^[ \t]*MeshVersionFormatted", read_medit),
    Format(
        "Medit", r"\A(\x01\0\0\0[\x01-\x04]\0\0\0|\0\0\0\x01\0\0\0[\x01-\x04])", read_binary_medit
    ),
    _ABAQUS,
)
SUFFIXES = (
    ".msh", ".xdmf", ".xmf", ".e", ".exo", ".ex2", ".g", ".gen", ".inp", ".med", ".vtu", ".vtk",
    ".pvtu", ".vtp", ".mesh", ".meshb", ".xml", *PACKED_SUFFIXES, *_GEOMETRIES,
)  # fmt: skip


@contextmanager
def refusing(kind: str) -> Iterator[None]:
    """Whatever fails within the block is damage to a file of this kind."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except InputError:
        raise
    except MemoryError:
        raise InputError(f"this {kind} file announces more than fits into memory") from None
    except PermissionError as error:
        raise InputError(f"cannot read {error.filename or 'it'}: {error.strerror}") from None
    except Exception as error:  # a parser may stumble over damage in any way
        cause = " ".join(str(error).split())[:160] or type(error).__name__
        if re.search(r"bad (\w+ )*version number", cause):  # HDF5's words
            raise InputError(
                f"this {kind} file needs a newer HDF5 library than {h5py.version.hdf5_version}, "
                "or is damaged; `wrom convert` reads it where h5py comes from pip, and needs no "
                "Firedrake"
            ) from None
        cause = f"it lacks {cause}" if isinstance(error, KeyError) else cause
        raise InputError(
            f"this {kind} file is truncated or damaged ({cause}); copy or write it again"
        ) from None


def format_of(path: Path) -> Format:
    """An InputError, here and below without the file's name, says what the file is instead."""
    try:
        packer = packer_of(path)
    except OSError as error:
        raise InputError(f"cannot read it: {error.strerror}") from None
    with refusing(packer.__name__ if packer else "mesh"), opened(path) as stream:
        head = stream.read(_HEAD)
    if head.startswith(b"PK\x03\x04") or head[257:262] == b"ustar":
        raise InputError("this is an archive; unpack it, and name the mesh that it holds")
    if head.startswith(b"\x89HDF\r\n\x1a\n"):
        if packer:
            raise InputError("this HDF5 file is compressed as a whole; unpack it")
        with refusing("HDF5"), h5py.File(path, "r", locking=False) as file:
            for each in _IN_HDF5:
                if each.sign in file:
                    return each
        beside = path.with_suffix(".xdmf")
        raise InputError(
            f"this HDF5 file holds only data; name {beside.name}, which describes it"
            if beside.is_file()
            else "this HDF5 file holds no Firedrake mesh, and is neither MED nor Exodus; write "
            "one mesh, not extruded, to a new file with CheckpointFile.save_mesh"
        )
    text = head.removeprefix(b"\xef\xbb\xbf").decode("latin-1")
    for each in _OTHERS:
        if re.search(each.sign, text, re.MULTILINE):
            return each
    suffix = unpacked_name(path).suffix.lower()
    if suffix == ".inp" and re.match(r"\s*\*", text):  # after a long preamble
        return _ABAQUS
    if suffix in _GEOMETRIES:
        raise InputError("this is a geometry, not a mesh; mesh it with `gmsh -3 FILE` (-2 in 2-D)")
    if head[:2] in (b"\xff\xfe", b"\xfe\xff"):
        raise InputError("it is text in UTF-16, which no mesh format has; save it as UTF-8")
    if not head.strip():
        raise InputError("the file is empty; copy or write it again")
    names = ", ".join(dict.fromkeys(each.name for each in (*_OTHERS, *_IN_HDF5[2:])))
    raise InputError(
        f"this is neither a Firedrake checkpoint nor a mesh in one of the formats {names}; if "
        "Gmsh reads it, convert it with `gmsh FILE -save -format msh41 -o NEW.msh`"
    )


def checked_format(source: MeshSource) -> Format:
    """The file's format, which must have a use for the keys that are given."""
    found = format_of(source.path)
    for key in (*_ARRAYS, "facet_file"):
        if getattr(source, key) is not None and key not in found.keys:
            takers = ", ".join(each.name for each in _OTHERS if key in each.keys)
            raise InputError(f"problem.{key} is for {takers}, and this is {found.name}; remove it")
    return found


def companions(source: MeshSource) -> list[Path]:
    """The further files that the mesh is read from; none if it cannot be read at all."""
    with suppress(InputError), refusing(""):
        return [path for path in format_of(source.path).companions(source) if path.is_file()]
    return []

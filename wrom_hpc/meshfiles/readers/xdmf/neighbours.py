"""Which file beside an XDMF mesh holds its facets."""

import re
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from xml.etree.ElementTree import ParseError

from wrom_hpc.meshfiles.access import unpacked_name
from wrom_hpc.meshfiles.readers.xdmf.grids import XdmfFile
from wrom_hpc.reading.text import listing, show

_HINTS = r"facets?|boundar(y|ies)|faces?|lines?|edges?|surfaces?|mf|mt|ft"
_ANY_FACETS = rf"({_HINTS})(_regions?|_mesh|_tags)?"
# A file that is not named as the mesh's facets is looked into only up to this size.
_LARGEST_NEIGHBOUR = 200e6
UNREADABLE = (OSError, ValueError, KeyError, EOFError, ParseError)


@dataclass(frozen=True)
class Choice:
    """The file of facets, if there is one; or else why none is taken, with the way out."""

    path: Path | None = None
    doubt: str = ""


def _stem(path: Path) -> str:
    return unpacked_name(path).stem


def _closeness(mesh: Path, facets: Path) -> int:
    """How well a name says that a file has a mesh's facets: 0 for not at all, up to 3."""
    short = re.sub(r"[_-](mesh|domains?|cells|volumes?)$", "", _stem(mesh), flags=re.I)

    def fits(stem: str, case: str) -> bool:
        stem = f"(?{case}:{re.escape(stem)})"
        pattern = rf"{stem}(_mesh)?[_.-]?({_HINTS})(_regions?|_mesh|_tags)?|({_HINTS})[_-]{stem}"
        return bool(re.fullmatch(pattern, _stem(facets), re.I))

    return 3 if fits(_stem(mesh), "-i") else 2 if fits(short, "-i") else int(fits(short, "i"))


def facet_file(main: XdmfFile) -> Choice:
    """A neighbour that is named for it; or else one that has only facets, on the same points."""
    top = max(main.dimensions, default=0)
    if top - 1 in main.dimensions:
        return Choice()
    files, broken = _neighbours(main.path)
    meshes = [each for each in files if not each.dimensions or max(each.dimensions) >= top]
    fitting = [
        each for each in files if not top or not each.dimensions or top - 1 in each.dimensions
    ]

    def owners(path: Path) -> list[XdmfFile]:
        """The other meshes that a file is named for, more closely than for this one."""
        own = _closeness(main.path, path)
        return [each for each in meshes if _closeness(each.path, path) > own]

    def same_points(other: XdmfFile, if_unreadable: bool = False) -> bool:
        with suppress(*UNREADABLE):
            return main.has_points_of(other)
        return if_unreadable

    # A name that differs in case counts only if no mesh has it exactly.
    named = [each for each in fitting if _closeness(main.path, each.path) > bool(owners(each.path))]
    named = [each for each in named if all(map(same_points, owners(each.path)))]
    # DOLFINx writes the mesh again beside its facets.
    if named := [each for each in named if each not in meshes] or named:
        return _only(named)
    broken = [path for path in broken if not owners(path)]  # reading one will tell what is wrong
    if own := [path for path in broken if _closeness(main.path, path)]:
        return Choice(own[0])
    bare = [each for each in fitting if each not in meshes and top]
    fit = [each for each in bare if each.first_geometry is None or same_points(each, True)]
    has_rival = any(not same_points(each) for each in meshes) if fit else False
    free = [each for each in fit if not owners(each.path)]
    if certain := [each for each in free if each.first_geometry is not None or not has_rival]:
        return _only(certain)
    if free := free or [each for each in fit if all(map(same_points, owners(each.path)))]:
        return _open(free, ", which may be another mesh's; if not, name it")
    return Choice(broken[0] if broken else None)


def _neighbours(mesh: Path) -> tuple[list[XdmfFile], list[Path]]:
    """The XDMF files beside a mesh, and those that are unreadable but named like its facets."""
    files, broken = [], []
    for path in sorted(mesh.parent.iterdir()):
        if unpacked_name(path).suffix.lower() not in (".xdmf", ".xmf") or path == mesh:
            continue
        is_named = _closeness(mesh, path) > 0
        try:
            if is_named or path.stat().st_size <= _LARGEST_NEIGHBOUR:
                file = XdmfFile(path)
                files += [file] * bool(file.grids and (file.dimensions or is_named))
        except UNREADABLE:
            broken += [path] * bool(is_named or re.fullmatch(_ANY_FACETS, _stem(path), re.I))
    return files, broken


def _only(files: list[XdmfFile]) -> Choice:
    return Choice(files[0].path) if len(files) == 1 else _open(files, "; choose one")


def _open(files: list[XdmfFile], advice: str) -> Choice:
    names = [each.path.name for each in files]
    key = f"problem.facet_file = {show(names[0])}"
    return Choice(doubt=f"its facets could be in {listing(names)}{advice}, as in {key}")

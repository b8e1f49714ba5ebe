"""VTK's files: the legacy format and the XML formats, after "File Formats" in VTK's manual."""

from wrom_hpc.meshfiles.readers.vtk.legacy import read_legacy_vtk
from wrom_hpc.meshfiles.readers.vtk.xml_files import piece_files, read_xml_vtk

__all__ = ["piece_files", "read_legacy_vtk", "read_xml_vtk"]

"""Abaqus input files, flat or with parts and instances, after "Input Syntax Rules" and the
Keywords Guide of its manual."""

from wrom_hpc.meshfiles.readers.abaqus.cards import included_files
from wrom_hpc.meshfiles.readers.abaqus.groups import read_abaqus

__all__ = ["included_files", "read_abaqus"]

"""XDMF files as DOLFIN, DOLFINx and meshio write them, with tags in further grids or files."""

from wrom_hpc.meshfiles.readers.xdmf.mesh import read_xdmf, xdmf_companions

__all__ = ["read_xdmf", "xdmf_companions"]

"""basis.h5: the modes with their mesh, in a Firedrake checkpoint for any number of ranks."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import firedrake
import h5py
import numpy as np
from numpy.typing import ArrayLike
from petsc4py import PETSc

from wrom_hpc.errors import InputError, refuse_newer
from wrom_hpc.files import partial_path, require_space, sync, writing
from wrom_hpc.online.data import ModelData
from wrom_hpc.online.model import data_of, load
from wrom_hpc.online.outputs import Functional
from wrom_hpc.runtime.collective import on_root
from wrom_hpc.runtime.garbage import secure_exit
from wrom_hpc.runtime.internals import agree_on_distribution, file_for_one_mesh

FORMAT_VERSION = 1
_GROUP = "/wrom"
# A little above what a checkpoint takes: for each vertex, edge, face and cell, where 75 to 92 bytes
# were measured with 32-bit indices; and for HDF5's own structure, where 135 kB were.
_BYTES_PER_ENTITY, _FIXED_BYTES = 25 * PETSc.IntType().itemsize, 200_000


def as_function(space: Any, values: np.ndarray, name: str) -> Any:
    """A Firedrake function with these values at this rank's dofs."""
    function = firedrake.Function(space, name=name)
    function.dat.data_wo.reshape(-1)[:] = values
    return function


def _mark(model: ModelData) -> float:
    """A number that ties a basis to its model."""
    terms = model.system.affine
    rows = [each.modes for each in model.outputs.values() if isinstance(each, Functional)]
    # A model with a quadrature may have no affine terms.
    return float(np.abs(terms.operator).sum() + np.abs(terms.load).sum() or np.abs(rows).sum())


def write_basis(
    path: Path, space: Any, lifting: np.ndarray, modes: np.ndarray, model: ModelData
) -> None:
    """Write the file, whole or not at all. Collective over the space's communicator."""
    mesh, comm = space.mesh(), space.comm
    needed = 8 * space.dim() * (len(lifting) + len(modes) + 4)
    needed += _FIXED_BYTES + _BYTES_PER_ENTITY * comm.allreduce(mesh.topology_dm.getChart()[1])
    # Parallel HDF5 may hang or crash when a write fails on some ranks only, so look first.
    on_root(comm, lambda: require_space(path, needed))
    agree_on_distribution(mesh)
    with file_for_one_mesh(str(partial_path(path)), comm) as file:
        file.save_mesh(mesh)
        # A zero function stores the space even where there is nothing else to store.
        for name, rows in ("lifting", lifting), ("mode", modes):
            function = firedrake.Function(space, name=name)
            for index in range(max(len(rows), name == "mode")):
                function.dat.data_wo.reshape(-1)[:] = rows[index] if len(rows) else 0.0
                file.save_function(function, idx=index)
        file.require_group(_GROUP)
        attributes = {"format_version": FORMAT_VERSION, "mesh": mesh.name, "model": _mark(model)}
        for key, value in attributes.items():
            file.set_attr(_GROUP, key, value)

    def commit() -> None:
        with writing(path):
            sync(partial_path(path))
            partial_path(path).replace(path)

    on_root(comm, commit)


def _mesh_name(path: Path, model: ModelData) -> str:
    try:
        with h5py.File(path, "r", locking=False) as file:
            attributes = dict(file[_GROUP].attrs)
    except FileNotFoundError:
        raise InputError(f"{path} is missing; `wrom run` writes it beside rom.h5") from None
    except (OSError, KeyError) as error:
        raise InputError(f"{path} is damaged, or no basis of wrom-hpc: {error}") from None
    refuse_newer(path, attributes["format_version"], FORMAT_VERSION)
    if not np.isclose(attributes["model"], _mark(model), rtol=1e-13, atol=0.0):
        raise InputError(f"{path} does not belong to the rom.h5 beside it")
    return str(attributes["mesh"])


class Basis:
    """The modes of a finished run on their mesh. Get one from `wrom_hpc.load_basis`.

    Attributes:
        model: the run's `ReducedModel`.
        space: the Firedrake function space.
        modes: the N modes, as Firedrake functions.
    """

    def __init__(self, directory: Path, comm: Any) -> None:
        secure_exit(comm)
        self.model = load(directory / "rom.h5")
        data, path = data_of(self.model), directory / "basis.h5"
        name = on_root(comm, lambda: _mesh_name(path, data))
        try:
            with firedrake.CheckpointFile(str(path), "r", comm=comm) as file:
                mesh = file.load_mesh(name)
                modes = [file.load_function(mesh, "mode", n) for n in range(self.model.size or 1)]
                count = data.system.affine.coefficients.lifting.count
                self._lifting = [file.load_function(mesh, "lifting", n) for n in range(count)]
        except (PETSc.Error, OSError, KeyError) as error:
            raise InputError(f"{path} is damaged: {error}") from None
        self.space = modes[0].function_space()
        self.modes = modes[: self.model.size]

    def field(self, point: ArrayLike | Mapping[str, float], size: int | None = None) -> Any:
        """The reduced solution at one point, as a Firedrake function. Collective.

        `point` has a value per parameter, or values by name with the others at their means.
        """
        data = data_of(self.model)
        if isinstance(point, Mapping):
            point = complete_point(data, point)
        if np.ndim(point) != 1:
            raise InputError(f"a field needs one point, of shape (K,), not {np.shape(point)}")
        coordinates = self.model.solve(point, size)
        lifting = data.liftings(np.asarray(point, dtype=float)[None])[0]
        field = firedrake.Function(self.space, name="u")
        for weight, part in zip([*lifting, *coordinates], self._lifting + self.modes, strict=False):
            field.dat.data[...] += weight * part.dat.data_ro
        return field


def complete_point(model: ModelData, values: Mapping[str, float]) -> np.ndarray:
    """The point with these values by name, and the mean of each other parameter."""
    names = model.parameters.names
    for name in values:
        if name not in names:
            raise InputError(f'the model has no parameter "{name}"; it has {", ".join(names)}')
    return np.array([values.get(n, m) for n, m in zip(names, model.parameters.mean, strict=True)])

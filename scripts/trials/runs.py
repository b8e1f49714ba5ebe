"""What a finished run's folder holds, in the case's own scales."""

import json
from dataclasses import dataclass

import h5py
import numpy as np

import wrom_hpc
from scripts.trials.laws import draws


@dataclass(frozen=True)
class Solves:
    """A run's own full solves: points (M, K), outputs (M, S), and the probability of each."""

    points: np.ndarray
    outputs: np.ndarray
    shares: np.ndarray


class Run:
    """Outputs are arrays (M, S), less the level and in units of the swing; NaN in a runaway.

    They are those that the case names, in its order. `meshes` (2 or 3, M, S) has those of the
    first `typical` solves on the study's mesh and on finer ones, and `far_meshes` those of others.
    """

    def __init__(self, folder, case, volume, strength=None):
        """`strength`: the size of the fluxes, in units of the case's conductance and swing."""
        self.case, self.volume, self.model = case, volume, wrom_hpc.load(folder)
        self.names, self.labels = self.model.parameter_names, [*case.tables["problem"]["outputs"]]
        self.summary = json.loads((folder / "summary.json").read_text())
        path = folder / "statistics.json"
        self.statistics = json.loads(path.read_text()) if path.exists() else None
        self.is_flux = np.char.startswith(self.labels, "flux")
        if strength is None:
            values = abs(self._raw(draws(case, self.names, 16, seed=4))[:, self.is_flux])
            strength = (np.nanmedian if case.grows else np.nanmax)(values.max(axis=1))
            strength /= case.conductance * case.swing
        if strength < 1e-6:  # then what enters a side leaves it by convection, or nothing flows
            strength = case.traits.get("biot", 0.0)
        self.strength = max(strength, 1.0 if case.traits["extra"] == "unjoined" else 1e-6)
        sizes = np.where(self.is_flux, self.strength * case.conductance, 1.0)
        sizes[self.labels.index("total")] = volume
        self.units, self.origins = sizes * case.swing, sizes * case.level * ~self.is_flux
        with h5py.File(folder / "rom.h5") as file:
            self._read(file)

    def _read(self, file):
        columns = [self.model.output_names.index(name) for name in self.labels]

        def outputs(key):
            return self.plain(file[key][:][..., columns]) if key in file else None

        def solves(key):
            if key not in file:
                return Solves(np.zeros((0, len(self.names))), np.zeros((0, len(columns))), [])
            points = file[f"{key}/points"][:]
            shares = file[key].get("shares", np.ones(len(points)) / len(points))[:]
            return Solves(points, outputs(f"{key}/outputs"), shares)

        self.typical, self.extreme = solves("validation"), solves("checks")
        self.meshes, self.far_meshes = outputs("mesh_outputs"), outputs("mesh_extremes")
        self.resolution = file["resolution"][:][columns] / self.units

    def _columns(self, by_name):
        return np.column_stack([by_name[name] for name in self.labels])

    def _raw(self, points):
        return self._columns(self.model.outputs(points, failures="nan"))

    def plain(self, values):
        return (values - self.origins) / self.units

    def outputs(self, points):
        return self.plain(self._raw(points))

    def bounds(self, points):
        return self._columns(self.model.output_bounds(points)) / self.units

    def truths(self, reference, points):
        return reference.outputs(self.names, points) / self.units

    def errors(self, solves):
        """The model's, at some of the run's own full solves."""
        return self.outputs(solves.points) - solves.outputs

    def stated(self, s):
        """An output's entry in statistics.json."""
        return self.statistics["outputs"][self.labels[s]]

    def scaled(self, s, value):
        """A value of that output."""
        return (float(value) - self.origins[s]) / self.units[s]

    def thresholds(self, s):
        """The study's own for that output, by their keys in statistics.json."""
        asked = self.case.tables["statistics"].get("thresholds", {}).get(self.labels[s], ())
        return {repr(each): self.scaled(s, each) for each in asked}

    @property
    def levels(self):
        return self.case.tables["statistics"]["quantiles"]

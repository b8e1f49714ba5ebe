"""From a study file to a validated, immutable `Study`."""

from wrom_hpc.study.loading import load_study
from wrom_hpc.study.schema import Study
from wrom_hpc.study.settings import PythonProblem, ThermalBlock

__all__ = ["PythonProblem", "Study", "ThermalBlock", "load_study"]

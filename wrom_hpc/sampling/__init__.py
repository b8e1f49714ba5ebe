"""Distributions of the parameters, and the rules that turn them into training sets."""

from wrom_hpc.sampling.distributions import Distribution
from wrom_hpc.sampling.families import distribution_from_data
from wrom_hpc.sampling.space import ParameterSpace, TrainingSet

__all__ = ["Distribution", "ParameterSpace", "TrainingSet", "distribution_from_data"]

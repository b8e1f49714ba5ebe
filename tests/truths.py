"""Small truth problems, and dense algebra on them as the independent check."""

import functools
import tempfile
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from wrom_hpc.study import load_study

BETA = {"distribution": "beta", "alpha": 10, "beta": 10, "bounds": [1, 3]}


def world():
    from mpi4py import MPI

    return MPI.COMM_WORLD


def study_of(blocks=(3, 3), cells=36, degree=1, default=BETA, **tables):
    problem = {"kind": "thermal-block", "blocks": list(blocks), "cells": cells, "degree": degree}
    return load_study({"problem": problem, "parameters": {"default": default}, **tables})


def truth_of(study, groups=1):
    from wrom_hpc.problems.assembly import assemble
    from wrom_hpc.problems.build import build_problem
    from wrom_hpc.runtime.team import Team
    from wrom_hpc.solvers.truth import Truth

    team = Team(world(), groups)
    problem, parameters = build_problem(study, team.comm)
    return Truth(assemble(problem, parameters.names), parameters, team)


@functools.cache
def thermal_truth(side, cells):
    return truth_of(study_of((side, side), cells))


def gathered(truth, rows):
    """Distributed rows made whole, on the free dofs."""
    return np.hstack(truth.comm.allgather(rows[:, truth.terms.free]))


class Dense:
    """The truth problem in dense matrices."""

    def __init__(self, truth):
        self.truth = truth
        self.free = np.concatenate(truth.comm.allgather(truth.terms.free))
        units = np.eye(truth.terms.count)
        self.terms = np.array([self.whole(truth.terms.matrix(unit)) for unit in units])
        self.norm = self.whole(truth.norm)
        self.loads = gathered(truth, truth.loads)

    def whole(self, matrix):
        starts, columns, values = matrix.getValuesCSR()
        rows = np.zeros((len(starts) - 1, matrix.getSize()[1]))
        rows[np.repeat(np.arange(len(rows)), np.diff(starts)), columns] = values
        return np.vstack(self.truth.comm.allgather(rows))[np.ix_(self.free, self.free)]

    def matrix(self, point):
        return np.tensordot(self.truth.coefficients.operator(point[None])[0], self.terms, 1)

    def solve(self, points):
        """Collective: the ranks share the points."""
        comm, loads = self.truth.comm, self.truth.coefficients.load(points) @ self.loads
        own = np.array_split(np.arange(len(points)), comm.size)[comm.rank]
        solutions = [np.linalg.solve(self.matrix(points[i]), loads[i]) for i in own]
        return np.array([each for share in comm.allgather(solutions) for each in share])

    def energies(self, points, rows):
        """The squared energy norm of each row, at its own point."""
        thetas = self.truth.coefficients.operator(points)
        return np.einsum("iq,qin,in->i", thetas, rows @ self.terms, rows)

    def norms(self, rows):
        return np.sqrt(np.einsum("in,in->i", rows @ self.norm, rows))


def solved(truth, points, tolerance, label="a test point"):
    """Full solutions, less their lifting, at points (B, K)."""
    solutions = np.zeros((len(points), truth.size))
    truth.solve(truth.systems(points), solutions, tolerance, [label] * len(points), points)
    return solutions


def pod_of(truth, study):
    """The snapshots and the modes of a study."""
    from wrom_hpc.reduction.pod import weighted_pod
    from wrom_hpc.reduction.snapshots import Snapshots
    from wrom_hpc.runtime.work import finish

    solver = study.solver
    training_set = study.training_set(truth.parameters)
    finish(snapshots := Snapshots(truth, training_set, solver.tolerance, solver.recycle))
    span = snapshots.span.vectors
    return snapshots, weighted_pod(
        truth, span, snapshots.operator, solver.tolerance, study.reduction
    )


@contextmanager
def shared_folder():
    """A scratch folder with the same name on all ranks."""
    with tempfile.TemporaryDirectory() as own:
        yield Path(world().bcast(own))
        world().Barrier()

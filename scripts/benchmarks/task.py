"""What a baseline is told and what it answers. Runs in every peer's environment.

A task is a JSON file with `blocks`, `cells`, `size`, `tolerance`, `nodes`, `weights`,
`test_points` and `solver`. The answer goes to result.json beside it.
"""

import json
import sys
import time
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace

import numpy as np


def read_task():
    task = SimpleNamespace(**json.loads(Path(sys.argv[1]).read_text()))
    for name in ("nodes", "weights", "test_points"):
        setattr(task, name, np.array(getattr(task, name)))
    return task


def block_of(points, blocks):
    """The block that holds each of the points (n, d), with the x index fastest."""
    indices = np.floor(points * blocks).astype(int)
    return np.ravel_multi_index(tuple(indices.T), blocks, order="F")


def gramian(form, rows):
    """The products of all `rows` in a bilinear form of Firedrake's. Collective."""
    import firedrake as fd

    matrix = fd.assemble(form).petscmat
    vector, image = matrix.createVecs()
    images = np.empty_like(rows)
    for index, row in enumerate(rows):
        vector.array[:] = row
        matrix.mult(vector, image)
        images[index] = image.array_r
    return matrix.comm.tompi4py().allreduce(rows @ images.T)


class Clock:
    """Times the part that grows with the number of nodes, and notes when timing ends."""

    def __init__(self):
        self.per_node_seconds = 0.0
        self.stopped_at = None

    @contextmanager
    def per_node(self):
        start = time.perf_counter()
        yield
        self.per_node_seconds += time.perf_counter() - start

    def snapshots(self, solve, nodes, prepare=lambda first: None):
        """`solve` at all nodes, as rows. The first sets the solver up, and is not scaled."""
        snapshots = np.empty((len(nodes), len(first := solve(nodes[0]))))
        snapshots[0] = first
        prepare(first)
        with self.per_node():
            for node, snapshot in zip(nodes[1:], snapshots[1:], strict=True):
                snapshot[:] = solve(node)
        return snapshots

    def stop(self):
        self.stopped_at = time.time()


def write_result(**values):
    text = json.dumps(values, default=lambda array: array.tolist())
    Path(sys.argv[1]).with_name("result.json").write_text(text)

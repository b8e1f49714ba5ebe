"""The paper's algorithms: snapshots, POD, greedy, the error bound and validation."""

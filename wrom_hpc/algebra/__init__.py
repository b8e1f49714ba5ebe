"""Distributed affine terms and vectors, and the keys that name their dofs."""

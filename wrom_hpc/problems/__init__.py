"""Firedrake forms and meshes, and their assembly into affine terms."""

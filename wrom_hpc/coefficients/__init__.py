"""Formulas on a mesh: affine splitting, ranges, interpolation and random fields."""

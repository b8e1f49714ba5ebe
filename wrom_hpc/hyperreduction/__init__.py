"""Reducing problems with pointwise terms: true snapshots, and an empirical quadrature."""

"""Models whose terms are not affine, or not linear, and are summed over a few points."""

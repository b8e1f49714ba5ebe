"""The experiments of the paper, its figures, and a check of its conclusions."""
